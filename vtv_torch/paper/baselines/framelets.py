"""ℓ0-WF and EDWF: sparsity in a framelet, on a periodic frame."""

import itertools
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends.filtering import convolved
from ...model.filters import bank_like
from ...solver.fourier import power, transfer
from .planes import by_plane

_MOST_STEPS = 500  # of ℓ0-WF, which on the paper's pictures takes under 100
_ROUNDS, _IMAGE_STEPS, _EDGE_STEPS = 4, 10, 3  # of EDWF
_IMAGE_PENALTY, _EDGE_PENALTY = 0.05, 1.0  # the paper's 1 for the first converges too slowly


class Framelet:
    """A tight frame of one level: ``adjoint(W(u)) = u``. The low-pass band comes first."""

    def __init__(self, name: str, like: Tensor) -> None:
        self.bank = bank_like(name, like)[:, None]

    def _filtered(self, x: Tensor, weights: Tensor) -> Tensor:
        return F.conv2d(F.pad(x, [weights.shape[-1] // 2] * 4, "circular"), weights)

    def __call__(self, u: Tensor) -> Tensor:
        return self._filtered(u[None], self.bank)

    def adjoint(self, bands: Tensor) -> Tensor:
        return self._filtered(bands, self.bank.flip(2, 3).transpose(0, 1))[0]


class _DataStep:
    """``(AᵀA + penalty)⁻¹ (Aᵀf + x)``, for a periodic blur ``A``."""

    def __init__(self, f: Tensor, kernel: Tensor | None, penalty: float) -> None:
        self.size, self.back, self.inverse = f.shape, f, f.new_tensor(1 / (1 + penalty))
        if kernel is not None:
            blur = transfer(kernel.to(f), f.shape)
            self.back, self.inverse = (
                convolved(f, blur.conj(), f.shape),
                1 / (power(blur) + penalty),
            )

    def __call__(self, x: Tensor) -> Tensor:
        rhs = self.back + x
        return convolved(rhs, self.inverse, self.size) if self.inverse.ndim else rhs * self.inverse


def length(bands: Tensor) -> Tensor:
    """Over each pixel's high-pass bands."""
    return bands[1:].square().sum(0).sqrt()


def _shrunk(bands: Tensor, threshold: Tensor | float) -> Tensor:
    kept = (1 - threshold / length(bands).clamp_min(1e-12)).clamp_min(0)
    return torch.cat([bands[:1], bands[1:] * kept])


def l0_steps(
    f: Tensor, kernel: Tensor | None, lam: float, mu: float, gamma: float
) -> Iterator[Tensor]:
    """The mean of the iterates so far, of the doubly augmented Lagrangian method."""
    W, solve = Framelet("linear", f), _DataStep(f, kernel, mu + gamma)
    u, a, b, mean = f, W(f), torch.zeros_like(W(f)), f
    for k in itertools.count(1):
        u = solve(gamma * u + mu * W.adjoint(a - b))
        b = b + W(u)
        a = (mu * b + gamma * a) / (mu + gamma)
        a[1:] *= a[1:].square() >= 2 * lam / (mu + gamma)
        b = b - a
        yield (mean := mean + (u - mean) / k)


def l0_wavelet_frame(
    image: Tensor,
    kernel: Tensor | None = None,
    *,
    lam: float | None = None,
    mu: float | None = None,
    gamma: float | None = None,
    tol: float = 5e-4,
) -> Tensor:
    """Lower ``½ ‖Au - f‖² + λ ‖Wu‖₀`` in the linear framelet, after Dong and Zhang (2013).

    λ and the penalties μ and γ are 350, 1 and 0.2, or with a ``kernel`` 30, 0.01 and 0.003.
    """
    usual = (350.0, 1.0, 0.2) if kernel is None else (30.0, 0.01, 0.003)
    chosen = [x if own is None else own for x, own in zip(usual, (lam, mu, gamma), strict=True)]

    def restore(f: Tensor) -> Tensor:
        # In denoising the first step returns f, so the test begins with the third.
        means = itertools.islice(l0_steps(f, kernel, *chosen), 1, _MOST_STEPS)
        for before, mean in itertools.pairwise(means):
            if (mean - before).norm() <= tol * f.norm():
                break
        return mean

    return by_plane(restore, image)


def edge_rounds(
    f: Tensor, kernel: Tensor | None, lam: float, gamma: float, rho: float, edge: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """The image and the edge map, after each round of split Bregman steps in one and the other."""
    W, W1 = Framelet("cubic", f), Framelet("linear", f)
    solve, u = _DataStep(f, kernel, 2 * _IMAGE_PENALTY), f
    v = (length(W(f)) >= edge * length(W(f)).max()).to(f)
    (d, d1, e), (b, b1, c) = (x := (W(f), W1(f), W1(v))), map(torch.zeros_like, x)
    for _ in range(_ROUNDS):
        for _ in range(_IMAGE_STEPS):
            u = solve(_IMAGE_PENALTY * (W.adjoint(d - b) + W1.adjoint(d1 - b1)))
            b, b1 = b + W(u), b1 + W1(u)
            d, d1 = (
                _shrunk(b, (1 - v) * lam / _IMAGE_PENALTY),
                _shrunk(b1, v * gamma / _IMAGE_PENALTY),
            )
            b, b1 = b - d, b1 - d1
        slope = gamma * length(W1(u)) - lam * length(W(u))
        for _ in range(_EDGE_STEPS):
            v = (W1.adjoint(e - c) - slope / _EDGE_PENALTY).clamp(0, 1)
            e = _shrunk(c := c + W1(v), rho / _EDGE_PENALTY)
            c = c - e
        yield u, v


def edge_driven_wavelet_frame(
    image: Tensor,
    kernel: Tensor,
    *,
    lam: float = 1.0,
    gamma: float = 1.5,
    rho: float = 0.2,
    edge: float = 0.15,
) -> Tensor:
    """Deblur after Choi, Dong and Zhang (arXiv:1701.07158), with an edge map ``0 ≤ v ≤ 1``:

        Σ (1 - v) λ |Wu| + Σ v γ |W₁u| + ρ Σ |W₁v| + ½ ‖Au - f‖²

    ``W`` is the cubic framelet and ``W₁`` the linear one. ``v`` starts at 1 where ``|Wf|`` reaches
    the share ``edge`` of its greatest value.
    """
    return by_plane(lambda f: [*edge_rounds(f, kernel, lam, gamma, rho, edge)][-1][0], image)
