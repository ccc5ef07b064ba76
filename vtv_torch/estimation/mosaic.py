"""Recognise a raw colour mosaic, whose pattern a denoiser would otherwise wipe out."""

import numpy as np

SITES = tuple(np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1))
_BLOCK = 16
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
