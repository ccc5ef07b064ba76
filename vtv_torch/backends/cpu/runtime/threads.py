"""Share tasks among as many threads as torch uses."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from ... import openmp
from ...loading import compiling

_PIXELS_PER_THREAD = 4096  # below this, waking a thread costs more than it saves
_NO_TEAM = 0, 0, 0
_Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_Parallel = ctypes.CFUNCTYPE(None, _Work, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


@functools.lru_cache(64)
def _parts(tasks: int, threads: int) -> np.ndarray:
    """Those of a `tasks.Queue`, each in a cache line of its own."""
    parts, ends = np.zeros((threads, 16), np.intp), np.arange(threads + 1) * tasks // threads
    parts[:, 0], parts[:, 1] = ends[:-1], ends[1:]
    return parts


def threads_for(pixels: int) -> int:
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


def _on_python_threads(work: Callable[[int], object], threads: int) -> None:
    """This thread is the first. The others have ended when it returns."""
    with ThreadPoolExecutor(threads - 1, "vtv") as pool:
        others = pool.map(work, range(1, threads))
        work(0)
        list(others)


def share(kernel: Any, tasks: int, threads: int, *args: Any) -> None:
    """Call ``kernel(queue, *args)`` on each thread. It must begin with `tasks.forked`."""
    threads = max(1, min(threads, tasks))
    parts = _parts(tasks, threads).copy()
    with compiling():
        if threads == 1:
            kernel((parts, 0, _NO_TEAM), *args)
        elif (entries := openmp.entry_points()) is not None:
            kernel((parts, 0, (*entries, torch.get_num_threads())), *args)
        else:
            _on_python_threads(lambda own: kernel((parts, own, _NO_TEAM), *args), threads)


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

    if (entries := openmp.entry_points()) is not None:
        _Parallel(entries[0])(_Work(work), None, torch.get_num_threads(), 0)
    else:
        _on_python_threads(work, threads)
    if errors or len(done) < tasks:  # a second interrupt can land in the handler
        raise errors[0] if errors else KeyboardInterrupt
