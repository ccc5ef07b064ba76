"""Large arrays that keep their pages from one training step, or one call, to the next.

The C library gives a large block back to the system at once, and to map and clear it again takes
longer than the step that fills it. Here a block goes back once it has been idle for a few seconds.
Marking it with ``MADV_FREE`` instead would interrupt every other thread once for each of its pages.
"""

import contextlib
import functools
import math
import mmap
import os
import threading
import time
import weakref

import numpy as np
from numpy import ndarray as Array

from .arrays import room

_LEAST, _MOST = 1 << 20, 1 << 29  # bytes: of one block, and of all idle ones
_UNKEPT = 1 << 25  # the size from which the C library never keeps a block
_PATIENCE = 3  # seconds
_HUGE = getattr(mmap, "MADV_HUGEPAGE", None)
_idle: dict[mmap.mmap, float] = {}  # and since when


def _take(block: mmap.mmap) -> bool:
    """False if another thread was first."""
    return _idle.pop(block, None) is not None


def _rest(block: mmap.mmap) -> None:
    """Keep a block, in the place of those that have been idle longest if there is no room."""
    if len(block) <= _MOST:
        _idle[block] = time.monotonic()
    while sum(map(len, blocks := list(_idle))) > _MOST:
        _take(blocks[0])


def release(patience: float = 0) -> None:
    """Give back the blocks that have been idle for so many seconds."""
    for block, since in _idle.copy().items():
        if time.monotonic() - since >= patience:
            _take(block)


def _watch() -> None:
    while True:
        time.sleep(1)
        release(_PATIENCE)


@functools.cache
def _start_watching() -> None:
    threading.Thread(target=_watch, name="vtv-memory", daemon=True).start()


if hasattr(os, "register_at_fork"):  # a child has no watcher, and would copy each page it wrote to
    os.register_at_fork(after_in_child=_start_watching.cache_clear)
    os.register_at_fork(after_in_child=release)


def recycled(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """`room`, for an array that is about to be written in full."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LEAST or _HUGE is None:
        return room(shape, dtype)
    block = next((x for x in reversed(list(_idle)) if len(x) == size and _take(x)), None)
    if block is None:
        try:
            _start_watching()
            block = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        except (RuntimeError, OSError):  # no thread; or no memory, and NumPy says how much
            return room(shape, dtype)
        with contextlib.suppress(OSError):
            block.madvise(_HUGE)
    values = np.ndarray(shape, dtype, block)
    weakref.finalize(values, _rest, block).atexit = False
    return values


@functools.cache
def _widen_heap() -> None:
    """glibc keeps free blocks up to the largest that it has had back, and maps others anew."""
    np.empty(_UNKEPT - _LEAST, np.uint8)


def kept(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """`recycled`, for the one large array of a call without a graph. No other size stays idle."""
    size = math.prod(shape) * dtype.itemsize
    if size >= _LEAST:
        _widen_heap()
    if size < _UNKEPT:
        return room(shape, dtype)
    if all(len(idle) != size for idle in list(_idle)):
        release()
    return recycled(shape, dtype)
