"""Coarser scales, and fewer filters for colour than for brightness, against the equations."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from vtv_torch import VTVSplitBregman

from ..helpers import close
from . import oracle

PAPER = {"learnable": True, "task": "denoise", "boundary": "periodic", "start": "zero"}
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
BACKENDS = pytest.mark.parametrize("backend", ["torch", "fused"])


@BACKENDS
def test_each_opponent_channel_is_solved_with_its_own_filters(backend):
    random = np.random.default_rng(0)
    f, lam, gamma = random.random((3, 6, 7)), 0.05 * random.random(15), 0.2 + random.random(15)
    layer = VTVSplitBregman(lam, gamma, 5, color=True, chroma_filters=3, backend=backend, **PAPER)
    impulse = np.outer([0, 1, 0], [0, 0.5, 0])
    small = np.array([oracle.BANK[0], oracle.BANK[1], impulse])
    parts = (slice(9), oracle.BANK), (slice(9, 12), small), (slice(12, 15), small)
    channels = [
        oracle.algorithm_1(plane, lam[part], gamma[part], 5, bank=bank)[0]
        for plane, (part, bank) in zip(np.tensordot(OPPONENT, f, 1), parts, strict=True)
    ]
    close(layer(torch.tensor(f)), torch.tensor(np.tensordot(OPPONENT.T, channels, 1)), 1e-9)
    close(layer.lam, torch.tensor(lam).float().expand(5, 15))


@BACKENDS
@pytest.mark.parametrize(("scales", "coarse"), [(2, None), (3, None), (3, 5)])
def test_a_scale_is_told_what_the_next_coarser_one_removed(scales, coarse, backend):
    f, lam, gamma = np.random.default_rng(0).random((8, 12)), [0.03] * 9, [0.5] * 9
    sizes = {"scales": scales, "coarse_iterations": coarse}
    layer = VTVSplitBregman(lam, gamma, 4, backend=backend, **sizes, **PAPER)
    with torch.no_grad():
        layer.trust.learned[..., 0] = 0.75

    def solve(f, iterations, below):
        hint = 0
        if below:
            half = f.reshape(len(f) // 2, 2, -1, 2).sum((1, 3)) / 2
            change = (solve(half, coarse or 2, below - 1) - half) / 2
            hint = ndimage.zoom(change, 2, order=1, mode="nearest", grid_mode=True)
        return oracle.algorithm_1(f + 0.75 * hint, lam, gamma, iterations)[0]

    close(layer(torch.tensor(f)), torch.tensor(solve(f, 4, scales - 1)), 1e-9)


@BACKENDS
def test_with_a_meter_each_iteration_of_each_scale_has_its_own_row(backend):
    sizes = {"iterations": 2, "scales": 3, "coarse_iterations": 3}
    layer = VTVSplitBregman(learnable=True, task="denoise", meter=4, backend=backend, **sizes)
    layer(0.5 + 0.1 * torch.randn(1, 1, 64, 64)).square().sum().backward()
    assert layer.strength.learned.grad.flatten(1).any(1).tolist() == [True] * 8
