"""The kernels' work arrays: how they are allocated, and for how long they are reused.

Large ones are mapped from the system directly. Had they come from glibc, freeing one would raise
its thresholds, after which it keeps what the host program frees too.
"""

import contextlib
import ctypes
import math
import mmap
import weakref
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

_ALIGNED = 1 << 18  # bytes under which aligning an array takes longer than it saves
_MAPPED, _MAPPED_IF_LARGEST, _HUGE_PAGE = 1 << 20, 1 << 23, 1 << 21
_MOST_IDLE = 1 << 29
_ASK_FOR_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", None)  # on Linux


class _Pool:
    """Idle blocks, the oldest first. Any thread may free an array, and so return its block."""

    def __init__(self) -> None:
        self.idle: dict[mmap.mmap, bool] = {}
        self.is_open = True

    def take(self, size: int) -> mmap.mmap | None:
        fitting = (block for block in reversed(list(self.idle)) if len(block) == size)
        return next((block for block in fitting if self.idle.pop(block, False)), None)

    def keep(self, block: mmap.mmap) -> None:
        if self.is_open and len(block) <= _MOST_IDLE:
            self.idle[block] = True
        while sum(map(len, blocks := list(self.idle))) > _MOST_IDLE:
            self.idle.pop(blocks[0], False)


_pool: ContextVar[_Pool | None] = ContextVar("vtv_torch.buffers", default=None)


@contextlib.contextmanager
def reuse_buffers() -> Iterator[None]:
    """Let calls on this thread reuse the CPU kernels' work arrays until the block ends.

    Outside it, each call maps its own and gives them back, which takes a little longer. At most
    512 MB lie idle. Blocks may be nested, and the outermost one frees the arrays.

    Example:
        >>> import torch, vtv_torch
        >>> layer = vtv_torch.VTVSplitBregman()
        >>> with reuse_buffers():
        ...     frames = [layer(frame) for frame in torch.rand(3, 64, 64)]
    """
    if (outer := _pool.get()) is not None and outer.is_open:
        yield
        return
    token = _pool.set(pool := _Pool())
    try:
        yield
    finally:
        pool.is_open = False
        pool.idle.clear()
        _pool.reset(token)


def _from_heap(shape: tuple[int, ...], dtype: np.dtype, size: int) -> np.ndarray:
    if size < _ALIGNED:
        return np.empty(shape, dtype)
    memory = np.empty(size + 64, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # `memory.ctypes` is slow
    return np.ndarray(shape, dtype, memory.data, -address % 64)


def empty(shape: tuple[int, ...], dtype: np.dtype, largest: bool = False) -> np.ndarray:
    """`np.empty`, aligned for the CPU's vectors.

    If it is by far the ``largest`` array of its call, the heap serves it up to a higher limit:
    that hands the same memory to the next call, where several such arrays would be trimmed.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < (_MAPPED_IF_LARGEST if largest else _MAPPED) or _ASK_FOR_HUGE_PAGES is None:
        return _from_heap(shape, dtype, size)
    pool, length = _pool.get(), -(-size // _HUGE_PAGE) * _HUGE_PAGE
    if (block := pool.take(length) if pool else None) is None:
        try:
            block = mmap.mmap(-1, length, mmap.MAP_PRIVATE)
        except (OSError, OverflowError):  # NumPy's error says how much was asked for
            return _from_heap(shape, dtype, size)
        # Small pages take as long to map as an iteration does, so only a short end gets those.
        with contextlib.suppress(OSError):
            block.madvise(_ASK_FOR_HUGE_PAGES, 0, (size + _HUGE_PAGE // 2) & -_HUGE_PAGE)
    values = np.ndarray(shape, dtype, block)
    if pool is not None:
        weakref.finalize(values, pool.keep, block).atexit = False
    return values
