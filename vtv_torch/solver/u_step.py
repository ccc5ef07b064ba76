"""Equation (13), for the data term ``½ ‖M(Au - f)‖²`` of a blur ``A`` and a mask ``M``."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend, Parameters, groups, row_at
from ..backends.filtering import from_spectrum, to_spectrum
from ..common.tracing import is_traced
from .fourier import bank_response, laplacian, power, transfer
from .problem import Problem

# Denominators of up to so many values in all are made before the loop. On a CPU they should fit
# the cache; on another device it matters more to launch few kernels.
_AT_ONCE_ON_CPU, _AT_ONCE = 1 << 19, 1 << 26


class Regulariser(NamedTuple):
    """The multiplier of ``Σ γᵢ Fᵢᵀ∇ᵀ∇Fᵢ`` is ``curvature · (left[k] @ right)`` in iteration k."""

    curvature: Tensor
    left: Tensor
    right: Tensor

    @classmethod
    def of(cls, schedule: Parameters, u: Tensor, exact: bool) -> "Regulariser":
        size = tuple(u.shape[2:])
        if exact:
            left, right = bank_response(schedule.bank[:, None], schedule.gamma, size)
            left = groups.merge(left, u.shape[1], axis=2)
        else:  # (17): as if every band of a tight frame had γ₂
            left = schedule.gamma[..., :2][..., -1, *[None] * len(size)]
            right = left.new_ones(1, 1)
        return cls(laplacian(size, u, schedule.inverse_spacing), left, right)

    def inverses(self, gain: Callable[[Tensor], Tensor], mu: Tensor) -> Callable[[int], Tensor]:
        """For each iteration, one over the sum of this multiplier and the data's ``gain(mu)``."""

        def inverse(left: Tensor, mu: Tensor) -> Tensor:
            return torch.addcmul(gain(mu), self.curvature, left @ self.right).reciprocal_()

        rows, most = max(len(self.left), len(mu)), _AT_ONCE_ON_CPU if mu.is_cpu else _AT_ONCE
        planes = rows * math.prod(self.left.shape[1:3])
        if rows == 1 or (not is_traced() and planes * self.curvature.numel() <= most):
            return functools.partial(row_at, inverse(self.left, mu).unbind())
        lefts, mus = self.left.unbind(), mu.unbind()
        return lambda k: inverse(row_at(lefts, k), row_at(mus, k))


class FourierStep:
    """The u-step as a division between two FFTs.

    A mask is no convolution, so with one the data term gets a split ``y = Au`` of its own, with
    the penalty ``μ`` and the scaled dual ``c`` (Almeida and Figueiredo, 2013). The outside of an
    open boundary is such a mask.
    """

    def __init__(
        self, data: Problem, schedule: Parameters, regulariser: Regulariser, backend: Backend
    ) -> None:
        self.f, self.observed, self.correction = data.image, data.mask, data.correction
        self.size, self.filtered = tuple(self.f.shape[2:]), backend.filtered
        self.blur = self.blur_adjoint = self.target = None
        gain, mu, weights = self.f.new_ones(()), schedule.mu, schedule.correction_weight
        assert mu is not None
        if data.kernel is not None:
            self.blur = transfer(data.kernel, self.size)
            self.blur_adjoint, gain = self.blur.conj().resolve_conj(), power(self.blur)
            if self.observed is None:
                self.target = to_spectrum(self.f, self.size) * self.blur_adjoint
        if self.observed is not None:
            self.mu, self.share = mu.unbind(), (1 + mu).reciprocal().unbind()
        self.weights = () if weights is None or self.correction is None else weights.unbind()
        self.inverse = regulariser.inverses(lambda x: gain if data.mask is None else x * gain, mu)

    def __call__(self, rhs: Tensor, u: Tensor, state: Any, k: int) -> tuple[Tensor, Any]:
        """It overwrites ``rhs``. The state is the spectrum of ``u``, if known, and ``c``."""
        (spectrum, c), y = state or (None, None), self.f
        if self.correction is not None:
            rhs = torch.addcmul(rhs, row_at(self.weights, k), self.correction)
        if self.observed is not None:
            if self.blur is not None:
                spectrum = to_spectrum(u, self.size) if spectrum is None else spectrum
                u = from_spectrum(spectrum * self.blur, self.size)
            p = u if c is None else u + c
            c = (p - self.f) * self.observed * row_at(self.share, k)  # p less its proximal point
            y = p.sub(c, alpha=2) * row_at(self.mu, k)
        if self.blur_adjoint is None:
            return self.filtered(rhs.add_(y), self.inverse(k)), (None, c)
        target = self.target
        target = to_spectrum(y, self.size) * self.blur_adjoint if target is None else target
        spectrum = to_spectrum(rhs, self.size).add_(target).mul_(self.inverse(k))
        return from_spectrum(spectrum, self.size), (spectrum, c)
