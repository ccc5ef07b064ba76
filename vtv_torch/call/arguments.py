"""What a caller gives, in the solver's units; and the result, in the caller's."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import data_terms
from ..common.checks import check_number, require
from ..common.tracing import is_readable
from ..solver import Problem, Result, Solution
from ..solver.batch import Batch, working_precision
from .data import Data

Bounds = tuple[Any, Any]
Callback = Callable[[int, Tensor], object]


class Arguments(NamedTuple):
    """`VTVSplitBregman.forward` describes them."""

    kernel: Any = None
    mask: Any = None
    data_range: float | None = None
    spacing: Sequence[float] | None = None
    operator: Any = None
    data_term: Any = None
    bounds: Bounds | None = None
    initial: Tensor | None = None
    callback: Callback | None = None


class Call:
    """The solver gets the data over ``data_range``, and with ``unit_kernel`` a kernel of sum 1."""

    exact: Tensor | None = None  # true where the noise is zero, so that what was observed is known

    def __init__(self, f: Tensor, dims: int, given: Arguments, unit_kernel: bool = False) -> None:
        if given.data_range is not None:
            check_number(given.data_range, "data_range")
        if given.callback is not None and not callable(given.callback):
            raise TypeError(f"callback must be a function of (k, u); got {given.callback!r:.60}")
        self.given, self.white = given, float(given.data_range or 1)
        self.kernel, self.total, term = None, None, data_terms.resolve(given.data_term)
        if given.operator is None:
            batch = Batch(f, True, dims)
            self.kernel = batch.kernel(given.kernel)
            self.data = Data.of_pixels(batch, batch.mask(given.mask), term, self.white)
        elif given.kernel is None and given.mask is None:
            self.data = Data.of_operator(
                working_precision(f), given.operator, term, self.white, dims
            )
        else:
            raise ValueError("operator rules out kernel and mask; make them a part of it")
        self.batch, self.bounds = self.data.batch, self.data.batch.bounds(given.bounds)
        self.dtype = f.dtype if f.is_complex() == self.batch.dtype.is_complex else self.batch.dtype
        if self.kernel is not None and unit_kernel:
            self.total = self.kernel.sum(tuple(range(2, 2 + dims)), keepdim=True)
            self.kernel = self.kernel / self.total
            if self.bounds is not None:
                require(self.total > 0, "with bounds, kernel must have a positive sum")

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's problem, or that with a mask."""
        return self.data.term is None and self.data.measurement is None and self.bounds is None

    def span(self, data: Data | None = None) -> Tensor:
        """`Data.span`, which is 1 if the caller has stated the range."""
        data = data or self.data
        return data.span() if self.given.data_range is None else data.image.new_ones(data.groups)

    def _to_solver(self, x: Tensor | None) -> Tensor | None:
        return None if x is None else (x if self.total is None else x * self.total) / self.white

    def problem(self) -> Problem:
        """Without the `fit` and the `balance`, which `pose` adds."""
        given, batch, bounds, callback = self.given, self.batch, self.bounds, self.given.callback
        return Problem(
            self.data.image,
            self.kernel,
            self.data.mask,
            batch.inverse_spacing(given.spacing),
            bounds=bounds and (self._to_solver(bounds[0]), self._to_solver(bounds[1])),
            initial=self._to_solver(batch.initial(given.initial)),
            callback=callback and (lambda k, u: callback(k, self.to_caller(u))),
        )

    def to_caller(self, u: Tensor) -> Tensor:
        """In the caller's units, shape and type, and within the bounds."""
        u, mask, exact = u if self.white == 1 else u * self.white, self.data.mask, self.exact
        if self.data.f is not None:
            message = "the result is not finite: the operator or the data_term gave NaN"
            require(u.isfinite() | ~self.data.f.isfinite().all(), message)
        elif exact is not None and self.kernel is None and (not is_readable(exact) or exact.any()):
            u = torch.where(exact if mask is None else mask & exact, self.batch.image, u)
        u = u if self.total is None else u / self.total
        u = u if self.bounds is None else torch.clamp(u, *self.bounds)
        return self.batch.to_caller(u).to(self.dtype)

    def result(self, solution: Solution) -> Result:
        monitor, report = solution.monitor, self.batch.report
        assert monitor is not None
        counts, residuals = report(monitor.iterations), report(monitor.history())
        return Result(
            self.to_caller(solution.image), counts, residuals, ~report(~monitor.converged)
        )


def warn_unless_converged(solution: Solution) -> None:
    """For a call that returns only the image."""
    monitor = solution.monitor
    if monitor is None or monitor.tol is None or monitor.split is None or monitor.converged.all():
        return
    cause = "it was met far from the minimum; try another gamma"
    if monitor.running.any():
        cause = f"it was not met in {len(monitor.residuals)} iterations"
    text = f"tol={monitor.tol:g} did not give convergence: {cause}"
    warnings.warn(text, RuntimeWarning, stacklevel=3)
