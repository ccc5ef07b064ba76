"""Share a kernel's tasks among as many threads as torch uses."""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_PIXELS_PER_THREAD = 4096  # below this, waking a thread costs more than it saves
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="vtv")


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool, but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _openmp() -> Any:
    """The entry to torch's own OpenMP threads, or ``None``.

    After each FFT those spin for milliseconds, on the very cores that other threads would need.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def threads_for(pixels: int) -> int:
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


def share(kernel: Callable[..., None], tasks: int, threads: int, *args: Any) -> None:
    """Call ``kernel(start, stop, *args)``, which releases the GIL, until all tasks are done."""
    threads = min(threads, tasks)
    if threads <= 1:
        kernel(0, tasks, *args)
        return
    parts = [(tasks * i // threads, tasks * (i + 1) // threads) for i in range(threads)]
    pending, failures = iter(parts), []

    def work(_: object = None) -> None:
        try:
            for start, stop in pending:
                kernel(start, stop, *args)
        except BaseException as error:  # it cannot pass through C
            failures.append(error)

    kernel(0, 0, *args)  # compile here, where an interrupt is heard
    if (parallel := _openmp()) is not None:
        parallel(_Callback(work), None, torch.get_num_threads(), 0)
    else:
        list(_pool().map(work, parts))
    undone = list(pending)
    if failures or undone:
        raise failures[0] if failures else RuntimeError("a thread left its part of the step undone")
