"""Share tasks among as many threads as torch uses."""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

_PIXELS_PER_THREAD = 4096  # below this, waking a thread costs more than it saves
_NO_TEAM = 0, 0, 0
_Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_Parallel = ctypes.CFUNCTYPE(None, _Work, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="vtv")


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool, but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _openmp() -> tuple[int, ...] | None:
    """The addresses of the entry to torch's own OpenMP threads, and of a thread's number.

    After each FFT those spin for milliseconds, on the very cores that other threads would need.
    """
    try:
        library = ctypes.CDLL(torch._C.__file__)
        calls = library.GOMP_parallel, library.omp_get_thread_num
    except (OSError, AttributeError):
        return None
    return tuple(ctypes.cast(call, ctypes.c_void_p).value or 0 for call in calls)


@functools.lru_cache(64)
def _parts(tasks: int, threads: int) -> np.ndarray:
    """Those of a `tasks.Queue`, each in a cache line of its own."""
    parts, ends = np.zeros((threads, 16), np.intp), np.arange(threads + 1) * tasks // threads
    parts[:, 0], parts[:, 1] = ends[:-1], ends[1:]
    return parts


def threads_for(pixels: int) -> int:
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


def share(kernel: Any, tasks: int, threads: int, *args: Any) -> None:
    """Call ``kernel(queue, *args)`` on each thread. It must begin with `tasks.forked`."""
    threads = max(1, min(threads, tasks))
    parts = _parts(tasks, threads).copy()
    if threads == 1:
        kernel((parts, 0, _NO_TEAM), *args)
    elif (openmp := _openmp()) is not None:
        kernel((parts, 0, (*openmp, torch.get_num_threads())), *args)
    else:
        if not kernel.signatures:  # compile here, where an interrupt is heard
            kernel((np.zeros_like(parts), 0, _NO_TEAM), *args)
        list(_pool().map(lambda own: kernel((parts, own, _NO_TEAM), *args), range(threads)))


def share_calls(call: Callable[[int, int], None], tasks: int, threads: int) -> None:
    """``call(task, thread)`` for each task. The calls should spend their time without the GIL."""
    if threads == 1:
        for task in range(tasks):
            call(task, 0)
        return
    waiting, places, done = iter(range(tasks)), iter(range(threads)), list[int]()
    errors: list[BaseException] = []

    def work(_: Any) -> None:
        try:
            thread = next(places, None)  # torch's team may have more
            while thread is not None and not errors and (task := next(waiting, None)) is not None:
                call(task, thread)
                done.append(task)
        except BaseException as error:  # ctypes would print it and go on
            errors.append(error)

    if (openmp := _openmp()) is not None:
        _Parallel(openmp[0])(_Work(work), None, torch.get_num_threads(), 0)
    else:
        list(_pool().map(work, range(threads)))
    if errors or len(done) < tasks:  # a second interrupt can land in the handler
        raise errors[0] if errors else KeyboardInterrupt
