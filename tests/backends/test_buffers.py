"""Work arrays are reused inside `reuse_buffers`, never while in use, and freed at its end."""

import sys
import weakref

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman, reuse_buffers
from vtv_torch.backends import buffers

from ..helpers import close

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="blocks are kept only on Linux")


@pytest.fixture
def idle():
    with reuse_buffers():
        yield buffers._pool.get().idle


def block(pages=1):
    return buffers.empty((pages, 1 << 19), np.dtype("f"))


def test_a_block_is_given_out_again_only_once_nothing_views_it(idle):
    first = block()
    address, view = first.ctypes.data, torch.from_numpy(first[0, 5:]).detach()
    del first
    second = block()
    assert second.ctypes.data != address and not idle
    del view
    assert len(idle) == 1 and block().ctypes.data == address


def test_the_outermost_block_frees_all_even_after_an_error():
    with pytest.raises(KeyError), reuse_buffers():
        with reuse_buffers():
            held, freed = block(), weakref.ref(block().base)
        assert freed() is not None
        raise KeyError
    late = weakref.ref(held.base)
    del held
    outside = weakref.ref(block().base)
    assert freed() is late() is outside() is None


def test_idle_memory_is_bounded(idle, monkeypatch):
    monkeypatch.setattr(buffers, "_MOST_IDLE", 3 << 21)
    blocks = [block() for _ in range(5)]
    blocks.clear()
    assert len(idle) == 3


def test_sizes_are_kept_side_by_side_and_the_longest_idle_make_room(idle, monkeypatch):
    monkeypatch.setattr(buffers, "_MOST_IDLE", 8 << 21)
    for pages in [1, 2, 3, 2, 1]:
        block(pages)
    assert [len(x) >> 21 for x in idle] == [3, 2, 1]
    for pages in [4, 9]:  # the last could never be kept
        block(pages)
    assert [len(x) >> 21 for x in idle] == [2, 1, 4]


@pytest.mark.parametrize("gate", [0, 2])
@pytest.mark.parametrize("size", [(130, 125), (512, 512)])  # at the second, the pictures' too
def test_what_a_block_held_does_not_reach_the_gradients(gate, size, idle):
    layer = VTVSplitBregman(iterations=3, learnable=True, gate=gate, boundary="periodic")
    images = torch.rand(2, 1, *size)

    def gradients():
        losses = [layer(image).square().sum() for image in images]  # two graphs at once
        return [torch.autograd.grad(loss, [*layer.parameters()]) for loss in losses]

    first = gradients()
    assert idle
    for each in idle:
        np.frombuffer(each, "f").fill(np.nan)
    close(gradients(), first, 0)
