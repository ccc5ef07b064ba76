"""Share a kernel's tasks among as many threads as torch uses."""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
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
    """The entry to torch's own OpenMP threads and the call for a thread's number, or ``None``.

    After each FFT those spin for milliseconds, on the very cores that other threads would need.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
        number = ctypes.PyDLL(torch._C.__file__).omp_get_thread_num  # which keeps the GIL
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel, number


def threads_for(pixels: int) -> int:
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


def share(kernel: Any, tasks: int, threads: int, *args: Any) -> None:
    """Call ``kernel(queue, *args)``, which releases the GIL, on each thread."""
    threads = min(threads, tasks)
    if threads <= 1:
        kernel((np.array([[0, tasks]]), 0), *args)
        return
    parts = np.array([(tasks * i // threads, tasks * (i + 1) // threads) for i in range(threads)])
    failures = []

    def work(thread: int) -> None:
        try:
            if thread < threads:
                kernel((parts, thread), *args)
        except BaseException as error:  # it cannot pass through C
            failures.append(error)

    if not kernel.signatures:  # compile here, where an interrupt is heard
        kernel((np.zeros_like(parts), 0), *args)
    if (openmp := _openmp()) is not None:
        parallel, number = openmp
        parallel(_Callback(lambda _: work(number())), None, torch.get_num_threads(), 0)
    else:
        list(_pool().map(work, range(threads)))
    if failures or (parts[:, 0] < parts[:, 1]).any():
        raise failures[0] if failures else RuntimeError("the threads left part of the step undone")
