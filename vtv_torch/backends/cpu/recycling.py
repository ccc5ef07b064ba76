"""Large arrays that keep their pages from one training step, or one call, to the next.

The C library gives a large block back to the system at once, and to map and clear it again takes
longer than the step that fills it. Here an idle block is at most marked as free: Linux takes its
pages when it runs short, and until then they are written to at no cost.
"""

import contextlib
import math
import mmap
import weakref

import numpy as np
from numpy import ndarray as Array

from .arrays import room

_LEAST, _MOST = 1 << 20, 1 << 29  # bytes: of one block, and of all idle ones
_UNKEPT = 1 << 25  # the size from which the C library never keeps a block
_FREE, _HUGE = getattr(mmap, "MADV_FREE", None), getattr(mmap, "MADV_HUGEPAGE", None)
_idle: list[mmap.mmap] = []


def _take(block: mmap.mmap) -> bool:
    try:
        _idle.remove(block)
    except ValueError:  # another thread was first
        return False
    return True


def _rest(block: mmap.mmap, advice: int) -> None:
    """Keep a block, in the place of those that have been idle longest if there is no room."""
    if len(block) > _MOST:
        return
    with contextlib.suppress(OSError):  # a system that cannot take it back later gets it now
        if sum(map(len, _idle[:])) + len(block) > _UNKEPT:  # the C library would keep as much
            block.madvise(advice)
        _idle.append(block)
    while sum(map(len, blocks := _idle[:])) > _MOST:
        _take(blocks[0])


def release() -> None:
    """Give the idle blocks back at once."""
    _idle.clear()


def recycled(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """`room`, for an array that is about to be written in full."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LEAST or _FREE is None or _HUGE is None:
        return room(shape, dtype)
    block = next((idle for idle in _idle[::-1] if len(idle) == size and _take(idle)), None)
    if block is None:
        try:
            block = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        except OSError:  # NumPy's error says how much was asked for
            return room(shape, dtype)
        with contextlib.suppress(OSError):
            block.madvise(_HUGE)
    values = np.ndarray(shape, dtype, block)
    weakref.finalize(values, _rest, block, _FREE).atexit = False
    return values


def kept(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """`recycled`, for the one large array of a call without a graph. No other size stays idle."""
    size = math.prod(shape) * dtype.itemsize
    if size < _UNKEPT:
        return room(shape, dtype)
    if all(len(idle) != size for idle in _idle[:]):
        release()
        # glibc keeps free blocks up to the size of the largest that it has had back. Without one
        # like this, it would map every iteration's picture anew.
        np.empty(_UNKEPT - _LEAST, np.uint8)
    return recycled(shape, dtype)
