"""A task is a strip of one sample's rows. It is copied in with a halo, and copied out at its end.

In scratch memory, row ``y`` of channel ``c`` is row ``y · channels + c``.
"""

from typing import NamedTuple

from numpy import ndarray as Array

from .caching import kernel
from .compiling import inlined, routine
from .rows import copy, wrap
from .simd import Rows, at, view


class Strip(NamedTuple):
    sample: int
    top: int
    bottom: int


@inlined
def strip_of(task: int, strips: int, height: int) -> Strip:
    sample, k = divmod(task, strips)
    return Strip(sample, k * height // strips, (k + 1) * height // strips)


@inlined
def entry(array: Array, n: int) -> Rows:
    """``array[n]`` as rows of its last axis. A first axis of 1 serves every ``n``."""
    size = array.size // max(len(array), 1)
    return at(view(array, array.shape[-1]), 0, (n if len(array) > 1 else 0) * size)


@inlined
def state_row(b: Array, n: int, y: int) -> Rows:
    """Row ``y`` of a state. One row of zeros may stand for the whole of it."""
    return at(entry(b, n), y % b.shape[1] * b.shape[2], 0)


@routine
def read_strip(image: Array, strip: Strip, above: int, below: int, out: Rows, reach: int) -> None:
    """Copy the strip with so many more rows, and ``reach`` more columns, all periodic."""
    _, channels, height, width = image.shape
    planes, count = entry(image, strip.sample), strip.bottom - strip.top + above + below
    y = (strip.top - above) % height
    for k in range(count):
        for c in range(channels):
            copy(at(planes, c * height + y, 0), at(out, k * channels + c, 0), width)
        wrap(at(out, k * channels, 0), channels, width, reach)
        y = y + 1 if y + 1 < height else 0


@routine
def write_strip(rows: Rows, strip: Strip, image: Array, spill: Array) -> None:
    """Write what a bank of height ``h`` made of the strip, which begins ``(h - 1) // 2`` above it.

    The last ``h`` rows belong to the next strip, and go to ``spill`` ``(h, channels, width)``.
    """
    _, channels, height, width = image.shape
    planes, count = entry(image, strip.sample), strip.bottom - strip.top
    y = (strip.top - (len(spill) - 1) // 2) % height
    for k in range(count):
        for c in range(channels):
            copy(at(rows, k * channels + c, 0), at(planes, c * height + y, 0), width)
        y = y + 1 if y + 1 < height else 0
    for k in range(len(spill) * channels):
        copy(at(rows, count * channels + k, 0), at(view(spill, width), k, 0), width)


@kernel
def add_spills(spills: Array, image: Array) -> None:
    """Add each task's spill, once all strips are written."""
    tasks, h, channels, width = spills.shape
    height = image.shape[2]
    for task in range(tasks):
        strip = strip_of(task, tasks // len(image), height)
        for p in range(h):
            y = (strip.bottom + p - (h - 1) // 2) % height
            for c in range(channels):
                for x in range(width):
                    image[strip.sample, c, y, x] += spills[task, p, c, x]
