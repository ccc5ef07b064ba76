"""Data terms ``D(y, f)``, which tie the prediction ``y = Au`` to the data ``f``.

Any object will serve that has ``prox(p, f, step)``: the ``y`` that minimises
``step · D(y, f) + ½ ‖y - p‖²``, where ``step`` is a tensor that broadcasts over ``p``. For
`functional.energy` it must also give its value when it is called as ``term(y, f)``.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .common.checks import as_real, check_number, check_sign, require

__all__ = ["L1", "DataTerm", "Gaussian", "Huber", "Poisson"]

_FAR_BELOW, _BELOW, _SHARE_BELOW = -30.0, -5.0, 0.05  # photons: more than read noise explains


class DataTerm:
    """The base of the terms here. A subclass defines `__call__` and `prox`."""

    def __call__(self, y: Tensor, f: Tensor) -> Tensor:
        """The term's value at each element. Their sum is ``D(y, f)``."""
        raise NotImplementedError

    def prox(self, p: Tensor, f: Tensor, step: Any) -> Tensor:
        """The ``y`` that minimises ``step · D(y, f) + ½ ‖y - p‖²``."""
        raise NotImplementedError

    def rescaled(self, factor: Any) -> "DataTerm":
        """The same term for data that were divided by ``factor``."""
        return self

    def check(self, f: Tensor, observed: Tensor | None) -> Tensor | None:
        """Refuse data that it cannot take. Returns which of them it reads, if not all."""
        return observed

    def signal(self, f: Tensor) -> Tensor:
        """The prediction that fits ``f`` exactly."""
        return f

    def variance(self, f: Tensor) -> Tensor | None:
        """That of the noise at each element, if the term itself states it."""
        return None

    def curvature(self, sigma: Tensor) -> Tensor | None:
        """For a term with no unit, the ``c`` that makes it ``½ c ‖y - f‖²`` at noise σ."""
        return None


class Gaussian(DataTerm):
    """``½ Σ w |y - f|²``, for white noise. It is the default.

    Args:
        weights: They broadcast over the data. Where one is 0, the data are not read. A call's
            ``sigma`` is that of the data whose weight is 1.
    """

    def __init__(self, weights: Any = None) -> None:
        self.weights = (
            weights
            if weights is None or isinstance(weights, Tensor)
            else as_real(weights, "weights")
        )
        if self.weights is not None:
            check_sign(as_real(self.weights, "weights"), "weights", zero=True)

    def weights_for(self, f: Tensor) -> Tensor:
        return f.real.new_ones(()) if self.weights is None else self.weights.to(f.real)

    def __call__(self, y: Tensor, f: Tensor) -> Tensor:
        return 0.5 * self.weights_for(f) * ((y - f) * (y - f).conj()).real

    def prox(self, p: Tensor, f: Tensor, step: Any) -> Tensor:
        return f + (p - f) / (1 + step * self.weights_for(f))

    def check(self, f: Tensor, observed: Tensor | None) -> Tensor | None:
        if self.weights is None:
            return observed
        try:
            used = (self.weights_for(f) > 0).expand(f.shape)
        except RuntimeError:
            shapes = f"{tuple(f.shape)}; got {tuple(self.weights.shape)}"
            raise ValueError(f"weights must broadcast over the data {shapes}") from None
        require(used.any(), "weights must not all be 0")
        return used if observed is None else used & observed


class Poisson(DataTerm):
    """``Σ p - q + q log(q / p)``, for photon counts ``q = (f - offset) / gain``, ``p = y / gain``.

    The result is in the data's units, less the offset. Counts a little below zero are taken as 0.

    Args:
        gain: The data's units for one photon.
        offset: The data's value for no photon.
    """

    def __init__(self, gain: Any = 1.0, offset: Any = 0.0) -> None:
        self.gain, self.offset = (
            x if isinstance(x, Tensor) else as_real(x, name)
            for x, name in ((gain, "gain"), (offset, "offset"))
        )
        check_sign(self.gain, "gain", zero=False)
        require(self.offset.isfinite(), "offset must be finite")

    def _counts(self, f: Tensor) -> Tensor:
        return (f - self.offset.to(f)) / self.gain.to(f)

    def __call__(self, y: Tensor, f: Tensor) -> Tensor:
        p, q = y / self.gain.to(f), self._counts(f).clamp_min(0)
        ratio = q.where(q > 0, 1) / p.where(p > 0, 1)
        return (p.abs() - q + q * ratio.log()).where((p > 0) | (q == 0), math.inf)

    def prox(self, p: Tensor, f: Tensor, step: Any) -> Tensor:
        """The positive root of a quadratic, in the form that does not cancel."""
        half, product = (p - step / self.gain.to(f)) / 2, step * self._counts(f).clamp_min(0)
        larger = half.abs() + (half.square() + product + torch.finfo(p.dtype).tiny).sqrt()
        return torch.where(half > 0, larger, product / larger)

    def rescaled(self, factor: Any) -> "Poisson":
        return Poisson(self.gain / factor, self.offset / factor)

    def check(self, f: Tensor, observed: Tensor | None) -> Tensor | None:
        if f.is_complex():
            raise TypeError("a Poisson data_term needs real counts, and the data are complex")
        q = self._counts(f) if observed is None else self._counts(f).where(observed, 0)
        rare = ~(q < _FAR_BELOW).any() & ((q < _BELOW).to(q.dtype).mean() <= _SHARE_BELOW)
        require(rare & ~(q.mean() < -0.5), "the counts lie far below the Poisson term's offset")
        return observed

    def signal(self, f: Tensor) -> Tensor:
        return (f - self.offset.to(f)).clamp_min(0)

    def variance(self, f: Tensor) -> Tensor:
        return self.gain.to(f) * (self.signal(f) + 1e-3 * self.gain.to(f))

    def curvature(self, sigma: Tensor) -> Tensor:
        return sigma**-2


class Huber(DataTerm):
    """The smooth form of `L1`: ``r² / 2δ`` where ``r = |y - f|`` is under δ, and else ``r - δ/2``.

    Args:
        delta: δ, in the data's units.
    """

    def __init__(self, delta: float) -> None:
        check_number(delta, "delta")
        self.delta = float(delta)

    def __call__(self, y: Tensor, f: Tensor) -> Tensor:
        distance = (y - f).abs()
        inner = distance.clamp_max(self.delta)
        return distance - inner + inner.square() / (2 * self.delta or 1)

    def prox(self, p: Tensor, f: Tensor, step: Any) -> Tensor:
        return p - (p - f) * step / (p - f).abs().clamp_min(self.delta + step)

    def rescaled(self, factor: Any) -> "Huber":
        return Huber(self.delta / factor) if self.delta else self

    def curvature(self, sigma: Tensor) -> Tensor:
        return sigma.clamp_min(self.delta).reciprocal()


class L1(Huber):
    """``Σ |y - f|``, for outliers and salt-and-pepper noise."""

    def __init__(self) -> None:
        self.delta = 0.0


class _Foreign(DataTerm):
    def __init__(self, term: Any) -> None:
        self.term = term

    def __call__(self, y: Tensor, f: Tensor) -> Tensor:
        if not callable(self.term):
            raise TypeError("for the energy, data_term must give its value as data_term(y, f)")
        return self.term(y, f)

    def prox(self, p: Tensor, f: Tensor, step: Any) -> Tensor:
        y = self.term.prox(p, f, step)
        if not isinstance(y, Tensor) or y.shape != p.shape:
            raise ValueError(f"data_term.prox must return a tensor of shape {tuple(p.shape)}")
        return y


def resolve(term: Any) -> DataTerm | None:
    """A call's ``data_term``, or ``None`` for the plain square."""
    if term is None or (type(term) is Gaussian and term.weights is None):
        return None
    if isinstance(term, type) or not callable(getattr(term, "prox", None)):
        raise TypeError(
            "data_term must be one of vtv_torch.data_terms, such as Poisson(), or have a method"
            f" prox(p, f, step); got {term!r:.60}"
        )
    return term if isinstance(term, DataTerm) else _Foreign(term)
