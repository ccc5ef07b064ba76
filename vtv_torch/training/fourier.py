"""Operators for MRI that a config can name, where a mask cannot be written out."""

import math
from pathlib import Path

import torch

from ..common.checks import check_count
from ..io import read_image
from ..operators import Fourier


def radial_fourier(size: int, share: float, real: bool = True) -> Fourier:
    """`Fourier` on ``size²``, with as few evenly turned spokes as cover this ``share`` of k-space.

    Example:
        >>> round(radial_fourier(96, 0.2).mask.float().mean().item(), 1)
        0.2
    """
    check_count(size, "size", least=8)
    if not 0 < share < 1:
        raise ValueError(f"share must be in (0, 1); got {share}")
    along, mask, spokes = torch.linspace(-0.75, 0.75, 3 * size + 1), torch.zeros(size, size), 0
    while mask.mean() < share:
        spokes += 1
        turns = torch.arange(spokes)[:, None] * (math.pi / spokes)
        y, x = (
            (size * along * wave).round().long() + size // 2 for wave in (turns.sin(), turns.cos())
        )
        inside = (y.minimum(x) >= 0) & (y.maximum(x) < size)
        mask.zero_()[y[inside], x[inside]] = 1
    return Fourier(mask.bool(), real=real)


def stored_fourier(mask: str | Path, real: bool = True) -> Fourier:
    """`Fourier` with the centred mask in a picture or ``.npy`` file, where white is sampled."""
    values = read_image(mask)[0]
    return Fourier(values > values.max() / 2, real=real)
