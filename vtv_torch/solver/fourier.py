"""Periodic convolutions as multipliers on the half spectrum of `torch.fft.rfft2`."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.tracing import shape_constant

Size = tuple[int, int]


def fast_size(n: int) -> int:
    """Round up to at most 16 times a power of two: an FFT of a prime size is far slower."""
    step = 16
    while n > 16 * step:  # a compiled graph with dynamic shapes therefore serves one octave
        step *= 2
    return (n + step - 1) // step * step


def power(spectrum: Tensor) -> Tensor:
    """``|spectrum|²``, which unlike `abs` is smooth at zero."""
    real, imaginary = torch.view_as_real(spectrum).unbind(-1)
    return real.square() + imaginary.square()


def transfer(kernel: Tensor, size: Size) -> Tensor:
    """The multiplier of convolution with ``kernel``, whose origin is ``[h // 2, w // 2]``."""
    h, w = kernel.shape[-2:]
    padded = F.pad(kernel, (0, size[1] - w, 0, size[0] - h))
    return torch.fft.rfft2(padded.roll((-(h // 2), -(w // 2)), (-2, -1)))


def _angles(count: int, period: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) * (2 * math.pi) / period


def _frequencies(size: Size, like: Tensor) -> tuple[Tensor, Tensor]:
    return _angles(size[0], size[0], like), _angles(size[1] // 2 + 1, size[1], like)


@shape_constant
def _curvatures(like: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    rows, columns = ((2 * (angle / 2).sin()).square() for angle in _frequencies(size, like))
    return rows[:, None], columns


def laplacian(size: Size, like: Tensor) -> Tensor:
    """The multiplier of ``∇ᵀ∇``."""
    return torch.add(*_curvatures(like, size))


def _interpolation(angles: Tensor, points: int) -> Tensor:
    """The Dirichlet kernel, from ``points`` even samples of a period to ``angles``."""
    offsets = angles[:, None] - _angles(points, points, angles)
    harmonics = torch.arange(points, dtype=angles.dtype, device=angles.device) - points // 2
    return (offsets[..., None] * harmonics).cos().mean(-1)


@shape_constant
def _sampling(like: Tensor, size: Size, h: int, w: int) -> tuple[Tensor, Tensor, Tensor]:
    """From a filter's taps to the real and imaginary parts of its samples, and on to each axis."""
    down, across = (
        _angles(n, 2 * n - 1, like)[:, None] * torch.arange(2 * n - 1, device=like.device)
        for n in (h, w)
    )
    phases = (down[:, None, :, None] + across[:, None]).reshape(h * w, -1)
    rows, columns = _frequencies(size, like)
    waves = torch.cat([phases.cos(), phases.sin()], dim=1)
    return (
        waves,
        _interpolation(rows, 2 * h - 1).repeat(1, 2),
        _interpolation(columns, 2 * w - 1).mT,
    )


def bank_response(bank: Tensor, gamma: Tensor, size: Size) -> tuple[Tensor, Tensor]:
    """Two thin matrices whose product is the multiplier of ``Σ γᵢ FᵢᵀFᵢ``.

    That multiplier is a trigonometric polynomial, which ``(2h - 1) × (2w - 1)`` samples fix. So it
    costs a few multiplications per frequency, and not one FFT per filter.

    Args:
        bank: ``(..., m, h, w)``.
        gamma: ``(..., m)``.
        size: The image's.
    """
    h, w = bank.shape[-2:]
    waves, rows, columns = _sampling(bank, size, h, w)
    samples = (gamma[..., None] * (bank.flatten(-2) @ waves).square()).sum(-2)
    return rows @ samples.unflatten(-1, (-1, 2 * w - 1)), columns
