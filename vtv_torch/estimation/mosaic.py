"""Recognise a raw colour mosaic, whose pattern a denoiser would wipe out, and measure its noise."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .flat_blocks import Tones, tones
from .noise_curve import NoiseCurve

SITES = tuple(np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1))
_BLOCK = 16
LOW_LINE = 0.1  # what aliasing is left only adds to the noise, so the line lies low
_LEAST_BLOCKS = 6
_MOST_PIXELS = 1_000_000


def is_mosaic(plane: np.ndarray) -> bool:
    """Whether a 2×2 pattern runs through the plane, in step over whole blocks.

    Colour modulates a mosaic at the highest frequency: along both diagonals by green against red
    and blue, and along each axis alike by red against blue. Stripes use one axis, and do not count.
    """
    step = plane.size // _MOST_PIXELS + 1
    bands = [plane[top : top + _BLOCK + 2] for top in range(0, len(plane), _BLOCK * step)]
    parts = [plane] if step == 1 else bands
    blocks = np.concatenate([_carriers(np.asarray(part, np.float64)) for part in parts])
    blocks = blocks[np.isfinite(blocks).all((1, 2))]
    if len(blocks) < _LEAST_BLOCKS:
        return False
    # No few blocks may decide: a patch of fine texture, or the edge of an area with no data.
    power, control = np.minimum(blocks, np.quantile(blocks, 0.9, axis=0)).mean(0).T
    across, down, diagonal = power > (5 + 60 / len(blocks)) * control + 1e-20 * power.max()
    return bool(diagonal or (across and down and 0.25 < power[0] / power[1] < 4))


def _carriers(pixels: np.ndarray) -> np.ndarray:
    """``(blocks, 3, 2)``: the power at each carrier, and that right beside it."""
    rows, columns = (max(side - 2, 0) // _BLOCK for side in pixels.shape)
    x = pixels[: rows * _BLOCK + 2, : columns * _BLOCK + 2]
    if not rows * columns:
        return np.empty((0, 3, 2))
    half, signs, found = _BLOCK // 2, (-1.0) ** np.arange(_BLOCK // 2), []
    with np.errstate(all="ignore"):
        across = np.diff(x, 2, axis=1)
        down, diagonal = np.diff(x[:, 1:-1], 2, axis=0), np.diff(across, 2, axis=0)
        for detail, by_row, by_column in (
            (across[1:-1], abs(signs), signs),
            (down, signs, abs(signs)),
            (diagonal / 4, signs, signs),
        ):
            sums = by_row @ (detail.reshape(-1, half) @ by_column).reshape(2 * rows, half, -1)
            a, b, c, d = (sums[site].ravel() for site in SITES)
            beside = ((a + b - c - d) ** 2 + (a - b + c - d) ** 2) / 2
            found.append(np.stack([(a + b + c + d) ** 2, beside], axis=-1))
    return np.stack(found, axis=1)


def mosaic_noise(planes: Tensor) -> NoiseCurve | None:
    """That of the sensor behind the four planes ``(4, H, W)``, where NaN is not read.

    In one plane, aliased texture looks like white noise. But the two green planes see the same
    scene, so once they are brought to one place, their slow difference is noise alone.
    """
    if min(planes.shape[1:]) < 2 * _BLOCK:
        return None
    pairs = (planes[0], planes[3]), (planes[1].flip(-1), planes[2].flip(-1))
    found = [x for pair in pairs if (x := _between(*pair)) is not None and x.variance.any()]
    return min(found, key=lambda x: x.mean(x.variance)).curve(LOW_LINE) if found else None


def _between(first: Tensor, second: Tensor) -> Tones | None:
    """``second`` lies half a pixel further down and across."""
    # Cubic interpolation by a quarter of a pixel, and then the mean of two.
    taps = first.new_tensor([-9, 102, 140, 26, -3]) / 256
    kernel = torch.outer(taps, taps)[None, None]
    here, there = (
        F.conv2d(x[None, None], weights, stride=2)[0, 0]
        for x, weights in ((first, kernel.flip(2, 3)), (second, kernel))
    )
    return tones((here - there) / (2**0.5 * kernel.norm()), (here + there) / 2)
