"""Find hot, dead and salt-and-pepper pixels."""

from typing import Any

import numpy as np

_STRIP = 1 << 20  # pixels that are examined at a time
_RING = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
_LEAST = 0.02  # of the range: a smaller deviation is left to the denoiser


def find_outliers(plane: np.ndarray) -> np.ndarray:
    """Where a pixel of ``(H, W)``, on about [0, 1], is unlike all of its neighbours but one.

    Where many such pixels have the plane's least or greatest value, that value is salt or pepper,
    and counts wherever it is not what the neighbourhood has.
    """
    finite = np.isfinite(plane)
    if min(plane.shape) < 3 or not finite.any():
        return np.zeros(plane.shape, bool)
    plane = plane if finite.all() else np.where(finite, plane, np.median(plane[finite]))
    padded, rows = np.pad(plane, 1, mode="reflect"), max(1, _STRIP // plane.shape[1])
    sigma = _rough_sigma(plane)
    parts = [_isolated(padded[top : top + rows + 2], sigma) for top in range(0, len(plane), rows)]
    found = np.concatenate(parts)
    for extreme in (plane.min(), plane.max()):
        stuck = plane == extreme
        if np.count_nonzero(found & stuck) > max(10, 1e-3 * plane.size):
            found |= stuck & ~_is_area(stuck, np.mean(found & stuck))
    return found & finite


def despeckled(values: np.ndarray) -> np.ndarray:
    """``(..., H, W, C)`` through a median of three along each axis, to take a range from."""
    for axis in (-3, -2):
        if values.shape[axis] > 2:
            x = np.moveaxis(values, axis, 0)
            low, high = np.minimum(x[:-2], x[2:]), np.maximum(x[:-2], x[2:])
            medians = np.concatenate([low[:1], x[1:-1].clip(low, high), low[-1:]])
            values = np.moveaxis(medians, 0, axis)
    return values


def _rough_sigma(plane: np.ndarray) -> float:
    """From the median of the diagonal details, which a few outliers hardly move."""
    step = 2 * (plane.size // (4 * _STRIP) + 1)
    details = np.diff(plane[1::step] - plane[:-1:step], axis=1)
    return float(np.median(np.abs(details))) / (2 * 0.6745)


def _isolated(padded: np.ndarray, sigma: float) -> np.ndarray:
    height, width = (side - 2 for side in padded.shape)
    around = [padded[1 + y : 1 + y + height, 1 + x : 1 + x + width] for y, x in _RING]
    ring, here = np.sort(np.stack(around, axis=-1)), padded[1:-1, 1:-1]
    # One neighbour may be an outlier too. A thin line has two, and so stays.
    beyond = np.maximum(here - ring[..., -2], ring[..., 1] - here)
    return beyond > 1.5 * (ring[..., -3] - ring[..., 2]) + 3 * sigma + _LEAST


def _is_area(stuck: np.ndarray, share: float) -> np.ndarray:
    """Where too much of a 5×5 square has the value for it to be chance: a highlight or a shadow."""
    padded = np.pad(stuck, 2, mode="reflect").astype(np.uint8)
    rows: Any = np.sum([padded[y : y + len(stuck)] for y in range(5)], axis=0, dtype=np.uint8)
    count: Any = np.sum([rows[:, x : x + stuck.shape[1]] for x in range(5)], axis=0, dtype=np.uint8)
    return count > 7 + 50 * share
