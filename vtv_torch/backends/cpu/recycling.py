"""Large arrays that keep their pages from one training step to the next.

The C library gives a large block back to the system at once, and to map and clear it again takes
longer than the step that fills it. Here an idle block is only marked as free: Linux takes its pages
when it runs short, and until then they are written to at no cost.
"""

import collections
import contextlib
import math
import mmap
import weakref

import numpy as np
from numpy import ndarray as Array

from .arrays import room

_LEAST, _MOST = 1 << 20, 1 << 29  # bytes: of one block, and of all idle ones
_FREE, _HUGE = getattr(mmap, "MADV_FREE", None), getattr(mmap, "MADV_HUGEPAGE", None)
_idle: list[mmap.mmap] = []
_sizes: collections.deque[int] = collections.deque(maxlen=9)  # three arrays at three scales


def _rest(block: mmap.mmap, advice: int) -> None:
    if sum(map(len, _idle)) + len(block) <= _MOST:
        with contextlib.suppress(OSError):  # a system that cannot take it back later gets it now
            block.madvise(advice)
            _idle.append(block)


def release() -> None:
    """Give the idle blocks back at once."""
    _idle.clear()
    _sizes.clear()


def _take(block: mmap.mmap) -> bool:
    try:
        _idle.remove(block)
    except ValueError:  # another thread was first
        return False
    return True


def _idle_block(size: int) -> mmap.mmap | None:
    """A new size pushes out the blocks of the oldest, so that they do not pile up."""
    if size not in _sizes:
        _sizes.append(size)
        for block in _idle[:]:
            if len(block) not in _sizes:
                _take(block)
    return next((block for block in _idle[::-1] if len(block) == size and _take(block)), None)


def recycled(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """`room`, for an array that is about to be written in full."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LEAST or _FREE is None or _HUGE is None:
        return room(shape, dtype)
    if (block := _idle_block(size)) is None:
        try:
            block = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        except OSError:  # NumPy's error says how much was asked for
            return room(shape, dtype)
        with contextlib.suppress(OSError):
            block.madvise(_HUGE)
    values = np.ndarray(shape, dtype, block)
    weakref.finalize(values, _rest, block, _FREE).atexit = False
    return values
