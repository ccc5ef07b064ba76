"""Every task is done once, by whichever threads come."""

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman
from vtv_torch.backends.cpu import threads as sharing
from vtv_torch.backends.cpu.compiling import jit
from vtv_torch.backends.cpu.tasks import claim

from ..helpers import close


@jit(nogil=True)
def count(queue, done):
    while True:
        task = claim(queue)
        if task < 0:
            break
        done[queue[1], task] += 1


def test_a_thread_takes_its_own_tasks_and_then_the_others():
    @jit
    def five(queue):
        return [claim(queue) for _ in range(5)]

    assert five((np.array([[0, 2], [2, 3], [3, 4]]), 1)) == [2, 3, 0, 1, -1]


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("tasks", [1, 2, 100_000])
def test_no_task_is_done_twice(tasks, openmp, threads, monkeypatch):
    threads(3)
    if not openmp:
        monkeypatch.setattr(sharing, "_openmp", lambda: None)
    done = np.zeros((3, tasks), int)
    sharing.share(count, tasks, 3, done)
    assert (done.sum(0) == 1).all()


def test_a_solve_is_whole_if_only_one_thread_comes(threads, monkeypatch):
    threads(2)
    layer, image = VTVSplitBregman.from_pretrained("gray"), torch.rand(260, 270)
    expected = layer(image, 0.1)
    monkeypatch.setattr(sharing, "_openmp", lambda: (lambda work, *_: work(None), lambda: 1))
    close(layer(image, 0.1), expected, 0)
