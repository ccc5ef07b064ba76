"""What a caller gives, in the solver's units; and the result, in the caller's."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import data_terms
from ..common.checks import require
from ..common.ranges import Range
from ..common.tracing import is_readable
from .batch import Batch, working_precision
from .data import Data
from .problem import Problem, Result, Solution

Bounds = tuple[Any, Any]
Callback = Callable[[int, Tensor], object]


class Arguments(NamedTuple):
    """`VTVSplitBregman.forward` describes them."""

    kernel: Any = None
    mask: Any = None
    data_range: Any = None
    spacing: Sequence[float] | None = None
    operator: Any = None
    data_term: Any = None
    bounds: Bounds | None = None
    initial: Tensor | None = None
    callback: Callback | None = None


class Call:
    """The solver gets the data on [0, 1], and with ``unit_kernel`` a kernel of sum 1.

    Their range is ``data_range``. Without that it is [0, 1], or with ``measures`` each sample's
    own.
    """

    exact: Tensor | None = None  # true where the noise is zero, so that what was observed is known
    reach: Tensor | None = None  # how far denoising may move a pixel, in the solver's units

    def __init__(
        self,
        f: Tensor,
        dims: int,
        given: Arguments,
        unit_kernel: bool = False,
        measures: bool = False,
    ) -> None:
        if given.callback is not None and not callable(given.callback):
            raise TypeError(f"callback must be a function of (k, u); got {given.callback!r:.60}")
        self.given, self.range = given, Range.of(given.data_range)
        self.kernel, self.total, term = None, None, data_terms.resolve(given.data_term)
        if (given.operator is not None or term is not None) and self.range.black != 0:
            raise ValueError("with an operator or a data_term, data_range must begin at 0")
        if given.operator is None:
            batch = Batch(f, True, dims)
            self.kernel, mask = batch.kernel(given.kernel), batch.mask(given.mask)
            if measures and given.data_range is None:
                self.range = Range.measured(batch.image, mask)
            self.data = Data.of_pixels(batch, mask, term, self.range)
        elif given.kernel is None and given.mask is None:
            self.data = Data.of_operator(
                working_precision(f), given.operator, term, self.range.span, dims
            )
        else:
            raise ValueError("operator rules out kernel and mask; make them a part of it")
        self.batch, self.bounds = self.data.batch, self.data.batch.bounds(given.bounds)
        self.dtype = f.dtype if f.is_complex() == self.batch.dtype.is_complex else self.batch.dtype
        self.gain = None  # the sum of the solver's kernel, unless that is 1
        if self.kernel is not None:
            total = self.kernel.sum(tuple(range(2, 2 + dims)), keepdim=True)
            if unit_kernel:
                self.total, self.kernel = total, self.kernel / total
                if self.bounds is not None:
                    require(total > 0, "with bounds, kernel must have a positive sum")
            else:
                self.gain = total

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's problem, or that with a mask."""
        return self.data.term is None and self.data.measurement is None and self.bounds is None

    def span(self, data: Data | None = None) -> Tensor:
        """`Data.span`, which is 1 if the caller has stated the range."""
        data = data or self.data
        return data.span() if self.given.data_range is None else data.image.new_ones(data.groups)

    def _to_solver(self, x: Tensor | None) -> Tensor | None:
        if x is None:
            return None
        return self.range.to_unit(x if self.total is None else x * self.total, self.gain)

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
        f, mask, exact = self.data.image, self.data.mask, self.exact
        if self.reach is not None and mask is self.kernel is None:
            u = f + (u - f).clamp(-self.reach, self.reach)
        u = self.range.from_unit(u, self.gain)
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
