"""The bounded samples of a lazy array from which its range and its noise are measured."""

import math
from collections.abc import Sequence

import numpy as np

from ...estimation.noise_statistics import BLOCK
from ..job import Job, Observer
from ..plane_noise import SAMPLE
from ..planes import Planes, band_rows, spread_over, stacked
from ..profile import NoiseProfile
from ..splitting import measure_array
from ..tiles import Window
from .source import Source

_WHOLE = 16_000_000  # values in a picture that is read whole
_CROPS, _SIDE = 32, 320  # of each channel of a larger one
_MOST_CROPPED = 32_000_000  # values, in all channels
_MIDDLE = 24_000_000  # values


def picture_sample(source: Source, index: tuple[int, ...], channel_axes: int) -> Planes:
    """Of the picture at ``index``: itself, or ``(channels..., crops, h, w, colours)``."""
    first, size = len(index), source.size
    if source.count(np.s_[first:]) <= _WHOLE:
        window = *index, *[slice(None)] * (len(size) - first)
        return source.read([window])[0].planes().cut((0,) * first)
    channels, stack = size[first : first + channel_axes], size[first + channel_axes : -2]
    count = _MOST_CROPPED // (math.prod(channels) * source.colors * _SIDE**2)
    sides = [min(n, _SIDE) for n in size[-2:]]
    # They reach the frame, where padding is, and begin on the grids of JPEG and of a mosaic.
    starts = [
        np.linspace(0, n - side, -(-n // side)).astype(int) // BLOCK * BLOCK
        for n, side in zip(size[-2:], sides, strict=True)
    ]
    windows = []
    count = min(max(count, 2), _CROPS * _SIDE**2 // math.prod(sides), 8 * _CROPS)
    for *place, row, column in spread_over((*stack, *map(len, starts)), count):
        corner = int(starts[0][row]), int(starts[1][column])
        crop = (slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        windows.append((*index, *[slice(None)] * channel_axes, *place, *crop))
    one = (*[0] * first, *[slice(None)] * channel_axes, *[0] * len(stack))
    return stacked([piece.planes().cut(one) for piece in source.read(windows)], channel_axes)


def plane_window(size: Sequence[int], colors: int, mosaic: bool, is_for_meter: bool) -> Window:
    """The bands of rows that a plane's noise is measured on, as it is in memory."""
    rows = (BLOCK if is_for_meter else 8) * (1 + mosaic)
    return band_rows(size[-2], size[-2] * size[-1] * colors, SAMPLE, rows), slice(None)


def middle_window(size: Sequence[int], colors: int) -> tuple[slice, ...]:
    """All of a plane or a volume, or as much of its middle as one task may hold."""
    sides = list(size)
    while math.prod(sides) * colors > _MIDDLE:
        sides[np.argmax(sides)] = int(0.9 * max(sides))
    starts = ((n - side) // 2 // BLOCK * BLOCK for n, side in zip(size, sides, strict=True))
    return tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True))


def measure_sample(source: Source, leading: str, job: Job, observer: Observer) -> NoiseProfile:
    """`measure_noise`. Of separate pictures, the middle one stands for all."""
    index = tuple(n // 2 for n in source.size[: leading.count("N")])
    sample = picture_sample(source, index, leading.count("C"))
    axes = ("C" * leading.count("C")).ljust(sample.source.ndim - 3, "Q")
    return measure_array(sample, axes, job, observer)
