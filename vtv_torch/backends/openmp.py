"""The OpenMP runtime whose threads torch works on."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator

import torch

_SOFT_PAUSE = 1  # omp_pause_soft


@functools.cache
def _address(name: str) -> int | None:
    try:
        return ctypes.cast(getattr(ctypes.CDLL(torch._C.__file__), name), ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None


def entry_points() -> tuple[int, int] | None:
    """The addresses of the calls that start a parallel region and that give a thread's number.

    After each operator torch's threads spin for milliseconds, on the cores that other threads would
    need. So the kernels run on them, unless ``VTV_OPENMP`` is 0.
    """
    if os.environ.get("VTV_OPENMP") == "0":
        return None
    parallel, number = _address("GOMP_parallel"), _address("omp_get_thread_num")
    return (parallel, number) if parallel and number else None


@contextlib.contextmanager
def on_this_thread_alone() -> Iterator[None]:
    """Keep torch from starting threads, for a caller that has one on each core already.

    `torch.set_num_threads` would change the whole process. These settings are this thread's own.
    """
    before = torch.get_num_threads()  # which first gives a new thread the process's setting
    openmp, mkl = map(_address, ("omp_set_num_threads", "MKL_Set_Num_Threads_Local"))
    with contextlib.ExitStack() as undo:
        if openmp:
            (set_openmp := ctypes.CFUNCTYPE(None, ctypes.c_int)(openmp))(1)
            undo.callback(set_openmp, before)
        if mkl:
            set_mkl = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(mkl)
            undo.callback(set_mkl, set_mkl(1))
        yield


def _end_idle_threads() -> None:
    """A forked child has none of its parent's threads, and libgomp would wait for them forever.

    Both processes start new ones at their next parallel region. No setting changes.
    """
    if pause := _address("omp_pause_resource_all"):
        ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(pause)(_SOFT_PAUSE)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_idle_threads)
