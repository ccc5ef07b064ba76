"""The states of one training step serve the next, and never one that is still in use."""

import math
import multiprocessing
import sys
import time
import weakref
from unittest import mock

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman
from vtv_torch.backends.cpu import recycling

from ..helpers import close

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="blocks are kept only on Linux")


@pytest.fixture(autouse=True)
def nothing_idle(monkeypatch):
    monkeypatch.setattr(recycling, "_PATIENCE", 3600)
    recycling.release()


def block(megabytes=1):
    return recycling.recycled((megabytes, 1 << 18), np.dtype("f"))


def test_a_block_is_given_out_again_only_once_nothing_views_it():
    first = block()
    address, view = first.ctypes.data, torch.from_numpy(first[0, 5:]).detach()
    del first
    second = block()
    assert second.ctypes.data != address and not recycling._idle
    del view
    assert len(recycling._idle) == 1 and block().ctypes.data == address


def test_only_blocks_that_have_waited_long_enough_go_back():
    block(1), block(2)
    recycling._idle[next(x for x in recycling._idle if len(x) == 2 << 20)] -= 100
    recycling.release(50)
    assert [len(x) >> 20 for x in recycling._idle] == [1]


def is_unmapped_unasked():
    values = block(3)
    mapping = weakref.ref(values.base)
    del values
    assert mapping() is not None
    recycling._idle[mapping()] = -math.inf
    for _ in range(600):
        if mapping() is None:
            return True
        time.sleep(0.1)
    return False


def test_an_idle_block_goes_back_without_another_call():
    assert is_unmapped_unasked()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_drops_its_parents_blocks_and_watches_its_own():
    block()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(bool(recycling._idle) or not is_unmapped_unasked())
    )
    child.start()
    child.join()
    assert child.exitcode == 0 and recycling._idle


def test_nothing_is_kept_where_no_thread_can_start(monkeypatch):
    monkeypatch.setattr(recycling, "_start_watching", mock.Mock(side_effect=RuntimeError))
    assert block().shape == (1, 1 << 18) and not recycling._idle


def test_idle_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(recycling, "_MOST", 3 << 20)
    blocks = [block() for _ in range(5)]
    blocks.clear()
    assert len(recycling._idle) == 3


def test_sizes_are_kept_side_by_side_and_the_longest_idle_make_room(monkeypatch):
    monkeypatch.setattr(recycling, "_MOST", 8 << 20)
    for megabytes in [1, 2, 3, 2, 1]:
        block(megabytes)
    assert [len(x) >> 20 for x in recycling._idle] == [3, 2, 1]
    for megabytes in [4, 9]:  # the last could never be kept
        block(megabytes)
    assert [len(x) >> 20 for x in recycling._idle] == [2, 1, 4]


@pytest.mark.parametrize("gate", [0, 2])
@pytest.mark.parametrize("size", [(130, 125), (512, 512)])  # at the second, the pictures' too
def test_what_a_block_held_does_not_reach_the_gradients(gate, size):
    layer = VTVSplitBregman(iterations=3, learnable=True, gate=gate, boundary="periodic")
    images = torch.rand(2, 1, *size)

    def gradients():
        losses = [layer(image).square().sum() for image in images]  # two graphs at once
        return [torch.autograd.grad(loss, [*layer.parameters()]) for loss in losses]

    first = gradients()
    assert recycling._idle
    for idle in recycling._idle:
        np.frombuffer(idle, "f").fill(np.nan)
    close(gradients(), first, 0)


def test_a_call_without_a_graph_keeps_one_large_state_alone(monkeypatch):
    monkeypatch.setattr(recycling, "_UNKEPT", 2 << 20)
    for megabytes, idle in [(1, []), (3, [3]), (3, [3]), (1, [3]), (2, [2])]:
        recycling.kept((megabytes, 1 << 18), np.dtype("f"))
        assert [len(x) >> 20 for x in recycling._idle] == idle
