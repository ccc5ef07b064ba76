"""Pixels that hold no measurement: padding, and in a blurred image whatever is too sharp."""

from typing import Any

import numpy as np

from .noise_curve import NoiseCurve

_SUDDEN = 0.4  # the share of its height that the picture has at the first pixel after a fill
_LEAST_PADDING = 0.002  # of the pixels
_FEW = 8  # counts: so few beside zeros are photons, or a clipped shadow
_SCATTERED = 0.15  # the most of the pixels beside a fill that may have its value
_RAMP = 4  # pixels in which it may reach that height
_HOT = 6.0  # standard deviations
_LEAST_HOT = 0.02  # of the range
_TOO_SHARP = 12.0  # along an axis with a blur this sharp, a star looks like a hot pixel
_STUCK = 0.9  # of a dead line's pixels repeat their neighbour
_MOST_DEAD = 0.1  # of the lines: with more that are constant, the picture is a drawing


def grown(marks: np.ndarray, steps: int = 1) -> np.ndarray:
    """``(..., H, W)`` with the eight neighbours of each true pixel, this many times."""
    marks = marks.copy()
    for view in (marks, marks.swapaxes(-1, -2)) * steps:
        view[..., 1:] |= view[..., :-1].copy()
        view[..., :-1] |= view[..., 1:].copy()
    return marks


def _from_the_edge(marks: np.ndarray) -> np.ndarray:
    """Where a straight run of true pixels leads to the frame's edge."""
    found = np.zeros_like(marks)
    for axis in (-2, -1):
        found |= np.logical_and.accumulate(marks, axis)
        found |= np.flip(np.logical_and.accumulate(np.flip(marks, axis), axis), axis)
    return found


def find_fill(values: np.ndarray, level: float | None = None) -> np.ndarray | None:
    """Areas of ``([D,] H, W, colours)`` that a shear, a rotation or a mask has left at one level.

    By default that is zero, or the least value of signed data. Beside a black background the
    picture rises slowly, and beside a fill at once. White paper and counts of zero rise at once
    too, but their value goes on between the strokes and the photons.
    """
    level = min(0, np.nanmin(values).item()) if level is None else level
    flat = (values == level).all(-1)
    if not (inner := ~grown(~flat)).any() or flat.all():
        return None
    areas, height = grown(inner), np.nan_to_num(abs(values.astype(np.float32) - level).max(-1))
    margin = _from_the_edge(flat)
    found, few = np.zeros_like(flat), _FEW * least_step(height[~flat])
    for part in (margin, areas & ~margin):
        rim, far = grown(part) & ~flat, grown(part, _RAMP) & ~grown(part, _RAMP - 1) & ~flat
        if not (rim.any() and far.any()):
            continue
        if np.median(height[rim]) > max(few, _SUDDEN * np.median(height[far])):
            solid = grown(inner & part)
            beside = grown(solid, _RAMP) & ~solid
            found |= part & bool(beside.any() and flat[beside].mean() < _SCATTERED)
    if flat.ndim == 3 and (empty := flat.all((1, 2))).any():  # whole slices
        beside = np.convolve(empty, [1, 1, 1], "same").astype(bool) & ~empty
        found[empty] = (flat[beside] & ~found[beside]).mean() < 0.01
    return found if found.any() else None


def padding_level(values: np.ndarray) -> float | None:
    """The value that ``(H, W, colours)`` is padded or masked with, if any."""
    corners = values[[0, 0, -1, -1], [0, -1, 0, -1], 0].tolist()
    probe = values[::4, ::4]
    shared = [x for x in corners if corners.count(x) > 1]
    for level in dict.fromkeys([*shared, 0, np.fmin.reduce(probe, None).item()]):
        flat = (probe == level).all(-1)
        is_common = np.isfinite(level) and flat.any() and (~grown(~flat)).mean() > _LEAST_PADDING
        if is_common and find_fill(values, level) is not None:
            return level
    return None


def padding(values: np.ndarray, level: float) -> np.ndarray:
    """Where ``(..., H, W, colours)`` has that value in an area, and not by chance."""
    flat = (values == level).all(-1)
    return (flat & grown(~grown(~flat), 3))[..., None]


def least_step(heights: np.ndarray) -> float:
    """The least step between values, which is that of one count if they are counts."""
    levels = np.unique(heights[:: len(heights) // 100_000 + 1])
    return float(np.diff(levels).min()) if len(levels) > 1 else np.inf


def _bends(line: Any) -> tuple[Any, Any]:
    """Of five values: how far the middle stands out, and how far its neighbours do."""
    near = (line[1] + line[3]) / 2
    own = line[2] - near
    # Another spike, two pixels away, says nothing of this one.
    left, right = (
        np.where((line[i] - near) * own > own**2 / 2, line[4 - i], line[i]) for i in (0, 4)
    )
    return own, near - (left + right) / 2


def _sharpness(kernel: np.ndarray) -> list[float]:
    """Along each axis, how far a blurred point can stand out beside its neighbours, twice over."""
    kernel = np.pad(kernel, 2)
    y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    bends = (_bends(line) for line in (kernel[y - 2 : y + 3, x], kernel[y, x - 2 : x + 3]))
    return [max(2.0, 2 * own / max(abs(next_), 1e-9)) for own, next_ in bends]


def find_hot(plane: np.ndarray, kernel: np.ndarray, noise: NoiseCurve) -> np.ndarray:
    """Hot and dead pixels of ``(H, W)`` on about [0, 1]. No star under this blur is one."""
    found, padded = np.zeros(plane.shape, bool), np.pad(plane, 2, mode="reflect")
    least = max(_LEAST_HOT, _HOT * noise.read**0.5)
    y, x = np.nonzero(abs(plane - (padded[2:-2, 1:-3] + padded[2:-2, 3:-1]) / 2) > least)
    steps = np.arange(5)[:, None]
    (down, below), (across, beside) = (
        _bends(line) for line in (padded[y + steps, x + 2], padded[y + 2, x + steps])
    )
    mean = np.maximum(plane[y, x] - (down + across) / 2 - noise.dark, 0)
    least = np.maximum(least, _HOT * np.sqrt(noise.gain * mean + noise.read) + _HOT * noise.gain)
    alone = (np.minimum(abs(down), abs(across)) > least) & (down * across > 0)
    limits = _sharpness(kernel)
    found[y, x] = alone & (min(limits) < _TOO_SHARP)
    for limit, own, next_ in zip(limits, (down, across), (below, beside), strict=True):
        if limit < _TOO_SHARP:
            found[y, x] &= abs(own) > least + limit * abs(next_)
    return found


def find_dead_lines(plane: np.ndarray, noise: NoiseCurve) -> np.ndarray:
    """Rows and columns of ``(H, W)`` that hold one value, far from those of the next live line."""
    found = np.zeros(plane.shape, bool)
    for lines, marks in ((plane, found), (plane.T, found.T)):
        constant = (lines[:, 1:] == lines[:, :-1]).mean(1) > _STUCK
        if lines.shape[1] < 8 or constant.mean() > _MOST_DEAD:
            continue
        live, least = (
            np.flatnonzero(~constant),
            max(_LEAST_HOT, 3 * noise.gain, 3 * noise.read**0.5),
        )
        for at in np.flatnonzero(constant):
            if abs((nearest := live[abs(live - at).argmin()]) - at) <= 2:
                marks[at] |= (abs(lines[at] - lines[nearest]) > least).mean() > 0.5
    return found


def bridged(plane: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """With the lines that are marked throughout replaced by the second next that is not."""
    for axis in (0, 1) if marks.any() else ():
        live = np.flatnonzero(~marks.all(1 - axis))
        after = np.searchsorted(live, np.arange(plane.shape[axis])) + marks.all(1 - axis)
        plane = plane.take(live[after.clip(max=len(live) - 1)], axis)
    return plane


def clipping_level(values: np.ndarray) -> float | None:
    """The value at which highlights are clipped: the type's greatest, or one that many share."""
    top = np.nanmax(values, initial=0, where=values < np.inf)
    if top == 0:
        return None
    if values.dtype == np.uint8:  # JPEG scatters what was clipped over a few levels
        return 252.0 if top == 255 else None
    if values.dtype.kind != "f" and top == np.iinfo(values.dtype).max:
        return float(top)
    shared = np.count_nonzero(values == top)
    below = np.count_nonzero(
        (values < top) & (values >= top - max(0.02 * top, values.dtype.kind != "f"))
    )
    return float(top) if shared >= 4 and shared > below else None
