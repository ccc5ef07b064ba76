"""Every task is done once, by whichever threads come, and they leave no memory behind."""

import threading
from ctypes import CFUNCTYPE, c_int, c_uint, c_void_p, cast

import numpy as np
import pytest
import torch
from numba.core.runtime import _nrt_python, rtsys

from vtv_torch import VTVSplitBregman
from vtv_torch.backends import openmp
from vtv_torch.backends.cpu.runtime import threads as sharing
from vtv_torch.backends.cpu.runtime.compiling import jit
from vtv_torch.backends.cpu.runtime.tasks import claim, forked

from ..helpers import close


@jit(nogil=True)
def count(queue, done):
    if forked(queue, (done,)):
        return
    while True:
        task = claim(queue)
        if task < 0:
            break
        done[queue[1], task] += 1


def test_a_thread_takes_its_own_tasks_and_then_the_others():
    @jit
    def five(queue):
        return [claim(queue) for _ in range(5)]

    assert five((np.array([[0, 2], [2, 3], [3, 4]]), 1, (0, 0, 0))) == [2, 3, 0, 1, -1]


@pytest.fixture(params=["torch's", "Python's"])
def three_threads(request, threads, monkeypatch):
    """However few cores there are."""
    threads(3)
    monkeypatch.setenv("VTV_OPENMP", "0" if request.param == "Python's" else "1")


@pytest.mark.parametrize("tasks", [1, 2, 100_000])
def test_no_task_is_done_twice(tasks, three_threads):
    done = np.zeros((3, tasks), int)
    sharing.share(count, tasks, 3, done)
    assert (done.sum(0) == 1).all()


def test_a_solve_is_whole_if_only_one_thread_comes(threads, monkeypatch):
    threads(2)
    layer, image = VTVSplitBregman.from_pretrained("gray"), torch.rand(260, 270)
    expected = layer(image, 0.1)
    work = CFUNCTYPE(None, c_void_p)
    calls = (
        CFUNCTYPE(None, work, c_void_p, c_uint, c_uint)(lambda work, data, *_: work(data)),
        CFUNCTYPE(c_int)(lambda: 1),
    )
    monkeypatch.setattr(
        openmp, "entry_points", lambda: tuple(cast(x, c_void_p).value for x in calls)
    )
    close(layer(image, 0.1), expected, 0)


@pytest.mark.parametrize("switch", ["1", "0"])
def test_a_thread_without_memory_is_an_error(switch, threads, monkeypatch):
    @jit(nogil=True)
    def greedy(queue, done):
        if forked(queue, (done,)):
            return
        buffer = np.empty(1 << 55 if queue[1] == 1 else 1)
        done[0] = buffer.ctypes.data

    threads(2)
    monkeypatch.setenv("VTV_OPENMP", switch)
    with pytest.raises(MemoryError):
        sharing.share(greedy, 2, 2, np.zeros(1, np.uint64))


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("model", [None, "gray"])
def test_the_kernels_free_all_that_they_allocate(model, count, threads):
    threads(count)
    layer = VTVSplitBregman.from_pretrained(model) if model else VTVSplitBregman()
    image = torch.rand(260, 270, requires_grad=True)
    _nrt_python.memsys_enable_stats()
    try:
        layer(image, 0.1).sum().backward()
        before = rtsys.get_allocation_stats()
        layer(image, 0.1).sum().backward()
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.alloc - before.alloc == after.free - before.free > 0


@pytest.mark.parametrize("used", [1, 2, 3])
def test_each_call_is_made_once_and_no_two_share_a_threads_room(used, three_threads):
    buffers, done = [threading.Lock() for _ in range(used)], []
    together = threading.Barrier(used, timeout=60)

    def call(task, thread):
        assert buffers[thread].acquire(blocking=False)
        together.wait()
        done.append(task)
        buffers[thread].release()

    sharing.share_calls(call, 12, used)
    assert sorted(done) == [*range(12)]


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", [0, 1])
def test_a_failed_call_reaches_the_caller(failing, error, three_threads):
    together = threading.Barrier(2, timeout=60)

    def call(task, thread):
        together.wait()
        if thread == failing:
            raise error("this one")

    with pytest.raises(error, match="this one"):
        sharing.share_calls(call, 2, 2)


def test_the_switch_keeps_off_torchs_threads_and_leaves_none_of_its_own(threads, monkeypatch):
    threads(2)
    layer, image = VTVSplitBregman.from_pretrained("gray"), torch.rand(260, 270)
    expected, before, started = layer(image, 0.1), threading.enumerate(), []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda x: started.append(x) or start(x))
    monkeypatch.setenv("VTV_OPENMP", "0")
    close(layer(image, 0.1), expected, 0)
    assert started and threading.enumerate() == before
