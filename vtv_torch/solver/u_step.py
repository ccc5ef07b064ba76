"""Equation (13): the linear solve for the next image."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend, Parameters, groups, row_at
from ..backends.filtering import from_spectrum, plain, to_spectrum
from ..common.tracing import is_traced
from .fourier import bank_response, laplacian, power, transfer
from .problem import Problem
from .splits import Split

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

    def apply(self, u: Tensor, k: int) -> Tensor:
        return plain(u, self.curvature * (row_at(self.left, k) @ self.right))

    def inverses(self, gain: Tensor, mu: Tensor, rho: Tensor | None) -> Callable[[int], Tensor]:
        """For each iteration, one over the sum of this multiplier, ``μ · gain`` and ``ρ``."""

        def inverse(left: Tensor, mu: Tensor, rho: Tensor | None = None) -> Tensor:
            others = mu * gain if rho is None else mu * gain + rho
            return torch.addcmul(others, self.curvature, left @ self.right).reciprocal_()

        tables = [x for x in (self.left, mu, rho) if x is not None]
        rows, most = max(x.shape[0] for x in tables), _AT_ONCE_ON_CPU if mu.is_cpu else _AT_ONCE
        planes = rows * math.prod(self.left.shape[1:3])
        if rows == 1 or (not is_traced() and planes * self.curvature.numel() <= most):
            return functools.partial(row_at, inverse(*tables).unbind())
        each = [x.unbind() for x in tables]
        return lambda k: inverse(*(row_at(x, k) for x in each))


class _Kept(NamedTuple):
    spectrum: Tensor | None = None  # of u, if it is known
    data: Any = None  # of each split: its scaled dual, and its own state
    bounds: Any = None


def _advance(split: Split, penalties: Any, x: Tensor, kept: Any, k: int) -> tuple[Tensor, Any]:
    """One ADMM step of the split ``y = x``. Returns its part of the right-hand side."""
    c, state = kept or (None, None)
    p = x if c is None else x + c
    c, state = split.dual(p, state, k)
    return p.sub(c, alpha=2) * row_at(penalties, k), (c, state)  # μ (y - c), where y = p - c


class FourierStep:
    """The u-step as a division between two FFTs.

    A blur enters the division as it is. Whatever else the data term holds is in the split ``data``,
    and ``bounds`` are in another.
    """

    def __init__(
        self,
        problem: Problem,
        schedule: Parameters,
        regulariser: Regulariser,
        backend: Backend,
        data: Split | None,
        bounds: Split | None,
    ) -> None:
        self.f, self.correction, self.data, self.bounds = (
            problem.image,
            problem.correction,
            data,
            bounds,
        )
        self.size, self.filtered = tuple(self.f.shape[2:]), backend.filtered
        self.blur = self.blur_adjoint = self.target = None
        gain, weights = self.f.new_ones(()), schedule.correction_weight
        if problem.kernel is not None:
            self.blur = transfer(problem.kernel, self.size)
            self.blur_adjoint, gain = self.blur.conj().resolve_conj(), power(self.blur)
            if data is None:
                self.target = to_spectrum(self.f, self.size) * self.blur_adjoint
        self.mu, self.rho = (() if x is None else x.penalty.unbind() for x in (data, bounds))
        self.weights = () if weights is None or self.correction is None else weights.unbind()
        mu = self.f.new_ones([1] * (self.f.ndim + 1)) if data is None else data.penalty
        self.inverse = regulariser.inverses(gain, mu, None if bounds is None else bounds.penalty)

    def __call__(self, rhs: Tensor, u: Tensor, state: _Kept | None, k: int) -> tuple[Tensor, _Kept]:
        """It overwrites ``rhs``."""
        (spectrum, data, bounds), y = state or _Kept(), self.f
        if self.correction is not None:
            rhs = torch.addcmul(rhs, row_at(self.weights, k), self.correction)
        if self.bounds is not None:
            part, bounds = _advance(self.bounds, self.rho, u, bounds, k)
            rhs = rhs + part
        if self.data is not None:
            if self.blur is not None:
                spectrum = to_spectrum(u, self.size) if spectrum is None else spectrum
                u = from_spectrum(spectrum * self.blur, self.size)
            y, data = _advance(self.data, self.mu, u, data, k)
        if self.blur_adjoint is None:
            return self.filtered(rhs.add_(y), self.inverse(k)), _Kept(None, data, bounds)
        target = self.target
        target = to_spectrum(y, self.size) * self.blur_adjoint if target is None else target
        spectrum = to_spectrum(rhs, self.size).add_(target).mul_(self.inverse(k))
        return from_spectrum(spectrum, self.size), _Kept(spectrum, data, bounds)
