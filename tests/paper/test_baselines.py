"""The paper's other methods, each against its definition."""

import itertools

import numpy as np
import pytest
import torch

from vtv_torch.kernels import blur, motion_kernel
from vtv_torch.paper import baselines
from vtv_torch.paper.baselines import framelets, wavelets

from ..helpers import close, noisy, photo, psnr

KERNEL = motion_kernel(9).double()
CLEAN = photo(1, 45, 59).reshape(1, 45, 59).double()
BLURRED = noisy(blur(CLEAN, KERNEL, periodic=True), 5 / 255)
F = 255 * BLURRED[0]


def test_the_dual_tree_is_a_tight_frame_and_inverts():
    f = np.random.default_rng(0).normal(size=(32, 48))
    lows, details = wavelets.dual_tree(f, 4)
    assert sum((abs(x) ** 2).sum() for x in lows + details) == pytest.approx((f**2).sum())
    np.testing.assert_allclose(wavelets.from_dual_tree(lows, details), f, atol=1e-6)


@pytest.mark.parametrize("level", [1, 2])
def test_its_energy_follows_a_shift_far_less_than_one_trees(level):
    """That needs a Hilbert pair of wavelets. In one tree the energy moves by 1.5 of its mean."""
    bar = np.zeros((64, 64))
    bar[:, 20:52] = 1
    shifted = (wavelets.dual_tree(np.roll(bar, k, 1), 3)[1][level] for k in range(8))
    energies = [(abs(x) ** 2).sum() for x in shifted]
    assert np.ptp(energies) < 0.45 * np.mean(energies)


def test_em_raises_the_likelihood_and_finds_the_mixture():
    random = np.random.default_rng(0)
    is_large = random.random((100, 100)) < 0.2
    squares = random.normal(0, np.where(is_large, 8, 1)) ** 2
    shares, likelihoods = zip(*wavelets.mixture_steps(squares, 2.0), strict=True)
    assert (np.diff(likelihoods) > -1e-6).all() and likelihoods[-1] > likelihoods[0] + 100
    assert shares[-1][1].mean() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("name", ["linear", "cubic"])
def test_a_framelet_inverts(name):
    W = framelets.Framelet(name, CLEAN)
    close(W.adjoint(W(F)), F, 1e-10)


def misfit(u):
    return 0.5 * (blur(u, KERNEL, periodic=True) - F).square().sum()


def test_l0_lowers_its_energy():
    """The mean of the iterates is never exactly sparse, so 2 grey levels count as zero."""
    W, steps = framelets.Framelet("linear", F), framelets.l0_steps(F, KERNEL, 30, 0.01, 0.003)
    means = [F, *itertools.islice(steps, 34, 130, 30)]
    assert (np.diff([misfit(u) + 30 * (W(u)[1:].abs() > 2).sum() for u in means]) < 0).all()


def test_edwf_lowers_its_energy_in_each_round():
    W, W1, length = *(framelets.Framelet(x, CLEAN) for x in ("cubic", "linear")), framelets.length
    energies = [
        misfit(u) + ((1 - v) * length(W(u)) + 1.5 * v * length(W1(u)) + 0.2 * length(W1(v))).sum()
        for u, v in framelets.edge_rounds(F, KERNEL, 1, 1.5, 0.2, 0.15)
    ]
    assert (np.diff(energies) < 0).all()


@pytest.mark.parametrize("method", [baselines.dtcwt, baselines.lchmm, baselines.l0_wavelet_frame])
def test_they_denoise_any_size_and_keep_a_constant(method):
    f = noisy(CLEAN, 0.1).float()
    assert psnr(method(f), CLEAN.float()) > psnr(f, CLEAN.float()) + 4
    close(method(torch.full((2, 1, 9, 7), 0.5)), torch.full((2, 1, 9, 7), 0.5), 1e-4)
    with pytest.raises(TypeError, match="floating-point tensor"):
        method(f.byte())


@pytest.mark.parametrize(
    "method", [baselines.l0_wavelet_frame, baselines.edge_driven_wavelet_frame]
)
def test_they_deblur(method):
    assert psnr(method(BLURRED, KERNEL), CLEAN) > psnr(BLURRED, CLEAN) + 2
