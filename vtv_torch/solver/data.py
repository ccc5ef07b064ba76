"""The data term ``D(Au, f)`` of a call: its scale, its noise and its proximal step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.checks import along_first_axis
from ..common.ranges import Range
from ..data_terms import Gaussian
from .batch import Batch
from .measurement import Measurement, contrast

_PENALTY = 0.3  # of the split y = Az, beside a data term of curvature 1


class _Inner(NamedTuple):
    change: Tensor | None  # the last z - v, from which conjugate gradients start
    y: Tensor  # the split y = Az
    dual: Any = 0


class Data(NamedTuple):
    """In the solver's units. Each index of a batch's first axis is a group, solved by itself.

    The solver sees an operator at a norm of 1, and the term divided by its ``curvature``. A blur is
    left to the u-step, so ``u`` is then the blurred image.
    """

    batch: Batch  # of the image
    image: Tensor  # the first guess, in the batch's layout
    mask: Tensor | None  # where that is observed
    f: Any = None  # in the caller's layout, with zeros for what is not read
    observed: Tensor | None = None
    term: Any = None  # a `DataTerm`; None is the plain square
    measurement: Measurement | None = None
    curvature: Any = None  # of the term alone, for each group; `fit` sets it

    @classmethod
    def of_pixels(cls, batch: Batch, mask: Tensor | None, term: Any, ends: Range) -> "Data":
        if term is None:
            read = batch.image if mask is None or ends.is_unit else batch.image.where(mask, 0)
            return cls(batch, ends.to_unit(read), mask)
        seen = None if mask is None else batch.spread(mask)
        f, observed, term = _read(batch.unflatten(batch.image), seen, term, ends.span)
        mask = None if observed is None else batch.flatten(observed)
        return cls(batch, batch.flatten(term.signal(f)), mask, f, observed, term)

    @classmethod
    def of_operator(cls, f: Tensor, operator: Any, term: Any, white: float, dims: int) -> "Data":
        return cls.measured(*_read(f, None, term, white), operator, dims)

    @classmethod
    def measured(
        cls, f: Tensor, observed: Tensor | None, term: Any, operator: Any, dims: int
    ) -> "Data":
        A = Measurement(operator, f, dims)
        f = f.to(torch.promote_types(f.dtype, A.data_dtype))
        signal = A.normalised(f if term is None else term.signal(f))
        batch = Batch(A.first_guess(signal, observed), True, dims, planes_apart=A.is_batch)
        return cls(batch, batch.image, None, f, observed, term, A)

    @property
    def groups(self) -> int:
        return self.batch.groups if self.measurement is None else self.measurement.groups

    def norm(self) -> Tensor:
        """Each group's, of the operator."""
        A = self.measurement
        return self.image.new_ones(self.groups) if A is None else A.norm

    def span(self) -> Tensor:
        """Each group's distance from black to white, as the first guess suggests it."""
        image, axes = self.image, tuple(range(2, self.image.ndim))
        if self.mask is not None:  # the mean of the others stands for what was not observed
            count = self.mask.expand_as(image).sum(axes, keepdim=True).clamp_min(1)
            mean = image.where(self.mask, 0).sum(axes, keepdim=True) / count
            image = torch.where(self.mask, image, mean)
        return contrast(self.batch.unflatten(image), self.groups)

    def _mean(self, x: Tensor) -> Tensor:
        """Of each group, over the data that are read. It is 1 if there are none."""
        seen = x.new_ones(()) if self.observed is None else self.observed.to(x.dtype)
        both = (y.expand(self.f.shape).reshape(self.groups, -1) for y in (x * seen, seen))
        total, count = (y.sum(1) for y in both)
        return (total + (count == 0)) / count.clamp_min(1)

    def stated_noise(self) -> Tensor | None:
        """Each group's σ in the data, if the term states it."""
        variance = None if self.term is None else self.term.variance(self.f)
        return None if variance is None else self._mean(variance).sqrt()

    def mean_weight(self) -> Tensor:
        weighted = isinstance(term := self.term, Gaussian) and term.weights_for(self.f)
        return self.image.new_ones(self.groups) if weighted is False else self._mean(weighted)

    def fit(self, sigma: Tensor) -> "Data":
        """With the term's curvature for noise of this level in each group."""
        curvature = None if self.term is None else self.term.curvature(sigma)
        return self._replace(curvature=self.mean_weight() if curvature is None else curvature)

    def _prox_of_term(self, p: Tensor, step: Tensor) -> Tensor:
        y = self.term.prox(p, self.f, along_first_axis(step / self.curvature, p))
        return y if self.observed is None else torch.where(self.observed, y, p)

    def prox(self, v: Tensor, mu: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The ``z`` that minimises this term plus ``½ μ ‖z - v‖²``, and a state for the next call.

        Unless the operator has a closed form and the term is the plain square, this is one step
        towards ``z``, which is reached as the outer iterations settle.
        """
        if (A := self.measurement) is None:
            return self._prox_of_term(v, mu.reciprocal()), None
        if state is None:
            state = _Inner(None, self.f if self.term is None else self.term.signal(self.f))
        change, y, dual = state
        if self.term is None:
            change = A.tikhonov(A.normalised(y) - A.forward(v), mu, change)
            return v + change, _Inner(change, y)
        change = A.tikhonov(A.normalised(y - dual) - A.forward(v), mu / _PENALTY, change)
        p = A.apply(v + change) + dual
        y = self._prox_of_term(p, torch.full_like(mu, 1 / _PENALTY))
        return v + change, _Inner(change, y, p - y)

    def value(self, u: Tensor) -> Tensor:
        """``D(Au, f)``."""
        y = u if self.measurement is None else self.measurement.apply(u)
        if self.term is None:
            return 0.5 * ((y - self.f) * (y - self.f).conj()).real.sum()
        exact = self.term.signal(self.f)
        return self.term(
            y if self.observed is None else torch.where(self.observed, y, exact), self.f
        ).sum()


def _read(f: Tensor, observed: Tensor | None, term: Any, white: float) -> tuple[Tensor, Any, Any]:
    observed = observed if term is None else term.check(f, observed)
    f = f if observed is None else torch.where(observed, f, 0)
    return (
        (f, observed, term) if white == 1 else (f / white, observed, term and term.rescaled(white))
    )
