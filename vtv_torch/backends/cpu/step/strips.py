"""A task is a strip of one sample's rows. What falls past its end is added afterwards.

The shortcut copies a strip in and out whole. In its scratch memory, row ``y`` of channel ``c``
is row ``y · channels + c``.
"""

from typing import NamedTuple

from numpy import ndarray as Array

from ..runtime.caching import kernel
from ..runtime.compiling import inlined, routine
from ..runtime.rows import add_row, copy, wrap
from ..runtime.simd import Rows, at, view
from ..runtime.tasks import Queue, claim, forked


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
def write_strip(rows: Rows, strip: Strip, image: Array, outgoing: Array) -> None:
    """Write what a bank of height ``h`` made of the strip, which begins ``(h - 1) // 2`` above it.

    The last ``h`` rows belong to the next strip, and go to ``outgoing`` ``(h, channels, width)``.
    """
    _, channels, height, width = image.shape
    planes, count = entry(image, strip.sample), strip.bottom - strip.top
    y = (strip.top - (len(outgoing) - 1) // 2) % height
    for k in range(count):
        for c in range(channels):
            copy(at(rows, k * channels + c, 0), at(planes, c * height + y, 0), width)
        y = y + 1 if y + 1 < height else 0
    for k in range(len(outgoing) * channels):
        copy(at(rows, count * channels + k, 0), at(view(outgoing, width), k, 0), width)


@kernel
def add_halo_contributions(outgoing: Array, image: Array) -> None:
    """Add each task's halo contribution, once all strips are written."""
    tasks, h, channels, width = outgoing.shape
    height = image.shape[2]
    for task in range(tasks):
        strip = strip_of(task, tasks // len(image), height)
        for p in range(h):
            y = (strip.bottom + p - (h - 1) // 2) % height
            for c in range(channels):
                target = at(entry(image, strip.sample), c * height + y, 0)
                add_row(at(entry(outgoing, task), p * channels + c, 0), target, width)


@kernel
def save_halos(queue: Queue, b: Array, halos: Array, strips: int, height: int) -> None:
    """Copy the rows of ``b`` that each task's gate reads above and below its strip."""
    if forked(queue, (b, halos, strips, height)):
        return
    radius = halos.shape[1] // 2
    while True:
        task = claim(queue)
        if task < 0:
            break
        n, top, bottom = strip_of(task, strips, height)
        for k in range(2 * radius):
            row = state_row(b, n, (top if k < radius else bottom) + k - radius)
            copy(row, state_row(halos, task, k), b.shape[2] * b.shape[3])
