"""Offsets of whole rows or columns, as line sensors and read-out amplifiers leave them."""

import numpy as np

_PARTS = 6  # of a row. Stripes are the same in all of them, and a scene is not.
_LEAST = 8  # rows, and pixels in each part
_SIGNIFICANT = 1.6  # the steps between rows, over what chance and the scene give
_ROUNDS = 8
_MAD = 1.4826


def find_stripes(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the rows and of the columns of ``(H, W)``, where NaN is not read."""
    rows = _row_offsets(plane)
    columns = _row_offsets(plane.T - rows)
    return (_row_offsets(plane - columns) if columns.any() else rows), columns


def _middle_mean(x: np.ndarray) -> np.ndarray:
    """Of the middle half of each row. A median would stick to whole numbers."""
    x, count = np.sort(x), np.isfinite(x).sum(-1, keepdims=True)
    place = np.arange(x.shape[-1])
    inside = (place >= count // 4) & (place < count - count // 4)
    with np.errstate(invalid="ignore"):
        return np.sum(x, -1, where=inside) / inside.sum(-1)


def _row_offsets(plane: np.ndarray) -> np.ndarray:
    if len(plane) < _LEAST or plane.shape[1] < 2 * _PARTS:
        return np.zeros(len(plane))
    differences = np.diff(plane[:, :: plane.shape[1] // 2048 + 1], axis=0)
    parts = np.stack([_middle_mean(x) for x in np.array_split(differences, _PARTS, 1)])
    steps = np.nan_to_num(_middle_mean(differences))
    known = np.isfinite(parts).sum(0) > 1
    if known.sum() < _LEAST - 1:
        return np.zeros(len(plane))
    parts[:, ~known] = 0
    doubt = np.nanstd(parts, 0, ddof=1) / np.sqrt(np.isfinite(parts).sum(0))
    usual = max(np.median(doubt[known]), 1e-6 * abs(steps).max(), 1e-300)
    doubt = np.where(known, np.maximum(doubt / usual, 0.7), 1e6)
    steps = (steps - _middle_mean(steps[known])) / usual
    # A scene's own steps change slowly from one row to the next.
    spread = _MAD * np.median(abs(np.diff(steps[known]))) / 3**0.5
    is_striped = spread > _SIGNIFICANT
    size = ((spread**2 - 1) / 2) ** 0.5 if is_striped else 0.0
    single = _single_lines(steps, np.hypot(doubt, spread))
    offsets = single + (_fit(steps - np.diff(single), doubt, size) if is_striped else 0)
    return usual * offsets


def _single_lines(steps: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Rows that stand far out from both of their neighbours, by about as much."""
    into, out = steps[:-1], -steps[1:]
    alone = (np.minimum(abs(into) / doubt[:-1], abs(out) / doubt[1:]) > 5) & (
        abs(into - out) < 0.4 * abs(into + out)
    )
    return np.pad(np.where(alone, (into + out) / 2, 0), 1)


def _fit(steps: np.ndarray, doubt: np.ndarray, size: float) -> np.ndarray:
    """Offsets of about this size with these steps. A horizon is a step that none explain."""
    # Slow shading is the same along a row, so it shows in no doubt.
    doubt = np.hypot(doubt, 0.12 * size)
    misfit = np.maximum(abs(steps) - 4 * size, 0)
    for _ in range(_ROUNDS):
        weights = size**2 / (doubt**2 + misfit**2 / 2)
        offsets = _tridiagonal(weights, -np.diff(weights * steps, prepend=0, append=0))
        misfit = steps - np.diff(offsets)
    return offsets


def _tridiagonal(weights: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve ``(I + DᵀWD) x = rhs``."""
    from scipy.linalg import solveh_banded  # which takes long to import

    before, after = np.pad(weights, (1, 0)), np.pad(weights, (0, 1))
    return solveh_banded([-before, 1 + before + after], rhs)
