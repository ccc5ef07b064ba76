"""The proximal step of a data term ``D(Au, f)``, for any operator and any term."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.checks import along_first_axis
from .batch import Batch
from .measurement import Measurement

_PENALTY = 0.3  # of the split y = Az, beside a data term of curvature 1


class _Inner(NamedTuple):
    change: Tensor | None  # the last z - v, from which conjugate gradients start
    y: Tensor  # the split y = Az
    dual: Any = 0


class Fit(NamedTuple):
    """``D(Au, f) / curvature``, on images as the caller has them.

    With an operator, ``f`` is as it was given and ``curvature`` is that of ``D`` alone; the solver
    sees the operator at a norm of 1. A blur is left to the u-step, so ``u`` is then the blurred
    image. ``term`` is ``None`` for the plain square.
    """

    batch: Batch  # of the image
    f: Tensor
    observed: Tensor | None
    term: Any
    curvature: Tensor  # (groups,)
    measurement: Measurement | None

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
        change, y, dual = state or _Inner(
            None, self.f if self.term is None else self.term.signal(self.f)
        )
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
