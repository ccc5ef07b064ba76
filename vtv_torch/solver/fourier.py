"""Periodic convolutions as multipliers on the half spectrum of `torch.fft.rfftn`."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.filtering import to_spectrum
from ..backends.step_3d import factors
from ..common.tracing import is_onnx_export, shape_constant

Size = tuple[int, ...]  # of a plane or a volume
_OCTAVES = 16


def fast_size(n: int, step: int = 16) -> int:
    """Round up to at most 16 times a power of two: an FFT of a prime size is far slower."""
    if torch.jit.is_tracing() or (is_onnx_export() and not isinstance(n, int)):
        return _recorded_size(n, step)
    while n > 16 * step:  # a compiled graph with dynamic shapes therefore serves one octave
        step *= 2
    return (n + step - 1) // step * step


def _recorded_size(n: Any, step: int) -> Any:
    """The same in tensors, which serves every size."""
    n, steps = torch.full((), n, dtype=torch.int64), step * 2 ** torch.arange(_OCTAVES)
    own = (steps * ((n > 8 * steps) | (steps == step))).max()
    count = (n + own - 1) // own * own // step
    if torch.jit.is_tracing():
        return step * count
    count = count.item()  # a new symbol: an exporter would take minutes over the formula
    torch._check(count >= 2)
    return step * count


def power(spectrum: Tensor) -> Tensor:
    """``|spectrum|²``, which unlike `abs` is smooth at zero."""
    real, imaginary = torch.view_as_real(spectrum).unbind(-1)
    return real.square() + imaginary.square()


def transfer(kernel: Tensor, size: Size) -> Tensor:
    """The multiplier of convolution with ``kernel``, whose origin is ``[h // 2, w // 2]``."""
    axes = tuple(range(-len(size), 0))
    padded = F.pad(kernel, [n for i in axes[::-1] for n in (0, size[i] - kernel.shape[i])])
    return to_spectrum(padded.roll([-(kernel.shape[i] // 2) for i in axes], axes), size)


def _angles(count: int, period: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) * (2 * math.pi) / period


def _frequencies(size: Size, like: Tensor) -> list[Tensor]:
    return [*(_angles(n, n, like) for n in size[:-1]), _angles(size[-1] // 2 + 1, size[-1], like)]


@shape_constant
def _curvatures(like: Tensor, size: Size, inverse_spacing: tuple[float, ...]) -> list[Tensor]:
    sines = (2 * inverse_spacing[i] * (x / 2).sin() for i, x in enumerate(_frequencies(size, like)))
    return [x.square().reshape(-1, *[1] * (len(size) - 1 - i)) for i, x in enumerate(sines)]


def laplacian(size: Size, like: Tensor, inverse_spacing: tuple[float, ...] | None = None) -> Tensor:
    """The multiplier of ``∇ᵀ∇``, with these factors on the differences along each axis."""
    first, *others = _curvatures(like, size, inverse_spacing or (1.0,) * len(size))
    return sum(others, first)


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
        gamma: ``(..., m)``; for a volume ``(..., h · m)``, as `backends.step_3d` orders its bands.
        size: The image's.
    """
    if len(size) == 3:
        taps = factors(bank)
        left, right = bank_response(
            bank[..., None, :, :, :], gamma.unflatten(-1, (taps.shape[-1], -1)), size[1:]
        )
        phases = _angles(taps.shape[-1], size[0], taps)[:, None] * torch.arange(
            size[0], device=taps.device
        )
        through = (taps @ phases.cos()).square() + (taps @ phases.sin()).square()
        return (through.mT @ left.flatten(-2)).unflatten(-1, left.shape[-2:]), right
    h, w = bank.shape[-2:]
    waves, rows, columns = _sampling(bank, size, h, w)
    samples = (gamma[..., None] * (bank.flatten(-2) @ waves).square()).sum(-2)
    return rows @ samples.unflatten(-1, (-1, 2 * w - 1)), columns
