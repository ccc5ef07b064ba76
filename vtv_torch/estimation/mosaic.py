"""Recognise a raw colour mosaic, whose pattern a denoiser would wipe out, and measure its noise."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .flat_blocks import Tones, by_tone
from .noise_curve import NoiseCurve
from .white_noise import cosines

SITES = tuple(np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1))
_BLOCK = 16
_SIDE, _STRONG, _LAST = 3, 20, 3  # of a patch in each plane; and two counts of its 32 components
_LEAST_PATCHES, _MOST_PATCHES, _FLATTEST = 300, 70_000, 0.2
_NOTHING = 1e-14  # a variance that rounding leaves
LOW_LINE = 0.1  # what is left of the scene only adds to the noise, so the line lies low
_DROWNING = 0.08  # a σ beside which that is nothing, and the line goes through the middle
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

    In one plane, aliased texture looks like white noise. But the four see one scene, so that has
    next to nothing in the last principal components of their patches, where noise has its share.
    """
    if min(planes.shape[1:]) < 2 * _BLOCK:
        return None
    patches, sides = _patches(planes)
    if len(patches) < _LEAST_PATCHES:
        return None
    means, basis = patches.mean(2), cosines(_SIDE**2, patches)[1:]
    details = (patches @ basis.T).flatten(1)
    axes = torch.linalg.eigh(details.T @ details)[1]
    # The first components pick the flat patches, and so do not bias what the others measure.
    axes, strong = axes[:, :-_STRONG], axes[:, -_STRONG:]
    roughness, details = (details @ strong).square().sum(1), details @ axes
    found = []
    for members in map(torch.from_numpy, by_tone(means.mean(1).numpy(), _LEAST_PATCHES)):
        count = max(_LEAST_PATCHES, int(_FLATTEST * len(members)))
        flat, rows = members[roughness[members].argsort()[:count]], []
        # Each half is measured in the other's components: its own would follow its noise.
        for own, other in itertools.permutations((flat[sides[flat]], flat[~sides[flat]])):
            last = torch.linalg.eigh(details[other].T @ details[other])[1][:, :_LAST]
            shares = (axes @ last).square().reshape(4, -1).sum(1) / _LAST  # of each plane
            rows.append(torch.stack([means[own] @ shares, (details[own] @ last).square().mean(1)]))
        brightness, variance = torch.cat(rows, 1).mean(1).tolist()
        found.append((brightness, len(members), [variance] * 4))
    if not (found := sorted(x for x in found if x[2][0] > _NOTHING)):
        return None
    points = Tones(*map(np.array, zip(*found, strict=True)))
    return points.curve(np.clip(points.median(points.variance) / _DROWNING**2, LOW_LINE, 1))


def _patches(planes: Tensor) -> tuple[Tensor, Tensor]:
    """``(patches, 4, values)`` that are read and not clipped, and a chessboard's colour at each."""
    step = math.ceil((planes[0].numel() / _MOST_PATCHES) ** 0.5)
    patches = planes.unfold(1, _SIDE, step).unfold(2, _SIDE, step).permute(1, 2, 0, 3, 4)
    rows, columns = (torch.arange(n, device="cpu") * step // _BLOCK for n in patches.shape[:2])
    patches = patches.reshape(-1, 4, _SIDE**2).double()
    usable = patches.isfinite().flatten(1).all(1)
    if usable.any():
        low, high = patches[usable].aminmax()
        intact = usable & (((patches == low) | (patches == high)).sum((1, 2)) < 2)
        usable = intact if 4 * intact.sum() > usable.sum() else usable
    return patches[usable], ((rows[:, None] + columns) % 2 == 0).flatten()[usable]
