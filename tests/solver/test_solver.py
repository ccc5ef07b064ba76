"""The layer against Algorithm 1 in NumPy, other convex solvers, and the paper's tables."""

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman
from vtv_torch.functional import split_bregman

from ..helpers import close, noisy, photo, psnr, uneven_kernel
from . import oracle

LAM = np.linspace(0.03, 0.005, 9)
GAMMA = np.linspace(0.9, 0.5, 9)
BACKENDS = pytest.mark.parametrize("backend", ["torch", "fused"])


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


@BACKENDS
@pytest.mark.parametrize("update", ["exact", "simplified"])
@pytest.mark.parametrize("kernel_shape", [None, (3, 5), (2, 3)])
def test_it_is_algorithm_1(backend, update, kernel_shape):
    f, kernel = rand(7, 11), kernel_shape and uneven_kernel(*kernel_shape, dtype=torch.float64)
    options = {"update": update, "boundary": "periodic", "backend": backend, "start": "zero"}
    expected, _ = oracle.algorithm_1(
        f.numpy(), LAM, GAMMA, 6, kernel_shape and kernel.numpy(), simplified=update != "exact"
    )
    actual = VTVSplitBregman(LAM, GAMMA, 6, **options)(f, kernel=kernel)
    close(actual, torch.from_numpy(expected), 1e-11)


@BACKENDS
def test_any_bank(backend):
    f, bank = rand(5, 13), rand(3, 2, 5) - 0.5
    options = {"filters": bank, "boundary": "periodic", "backend": backend, "start": "zero"}
    expected, _ = oracle.algorithm_1(f.numpy(), LAM[:3], GAMMA[:3], 5, bank=bank.numpy())
    close(VTVSplitBregman(LAM[:3], GAMMA[:3], 5, **options)(f), torch.from_numpy(expected), 1e-11)


def test_each_sample_stops_where_the_paper_stops():
    f = torch.stack([rand(1, 8, 9), 0.5 + 0.05 * rand(1, 8, 9)])
    result = VTVSplitBregman.from_paper("denoise", 13).solve(f)
    for i in range(2):
        lam = np.array([8] + [4] * 8) / 255
        expected, count = oracle.algorithm_1(f[i, 0].numpy(), lam, [0.2] * 9, 300, tol=1e-4)
        assert result.iterations[i] == count
        assert result.residuals[count - 1, i] <= 1e-4 < result.residuals[count - 2, i]
        close(result.image[i, 0], torch.from_numpy(expected), 1e-11)
    assert result.iterations[0] != result.iterations[1]
    assert result.residuals.shape == (result.iterations.max(), 2)


@pytest.mark.parametrize("blurred", [False, True])
def test_it_converges_to_the_minimiser(blurred):
    f, kernel = (
        rand(5, 6),
        torch.tensor([[0.1, 0.7, 0.2]], dtype=torch.float64) if blurred else None,
    )
    expected = oracle.minimiser(f.numpy(), LAM, kernel.numpy() if blurred else None)
    actual = VTVSplitBregman(LAM, 2.0, 3000, boundary="periodic")(f, kernel=kernel)
    close(actual, torch.from_numpy(expected), 1e-6)


@pytest.mark.parametrize("blurred", [False, True])
def test_a_mask_gives_the_minimiser_of_the_masked_energy(blurred):
    f, mask, kernel = rand(5, 6), rand(5, 6) > 0.3, uneven_kernel(1, 3, dtype=torch.float64)
    a = oracle.convolution(kernel.numpy(), (5, 6)) if blurred else np.eye(30)
    expected = oracle.primal_dual(f.numpy(), LAM, mask.numpy().reshape(-1, 1) * a)
    layer = VTVSplitBregman(LAM, 1.0, 4000, boundary="periodic")
    close(layer(f, kernel=kernel if blurred else None, mask=mask), torch.from_numpy(expected), 1e-4)


@BACKENDS
def test_lam_per_pixel_gives_the_weighted_minimiser(backend):
    f, lam = rand(5, 6), 0.002 + 0.03 * rand(9, 5, 6)
    actual = split_bregman(f, lam, 1.0, 2000, boundary="periodic", backend=backend)
    close(actual, torch.from_numpy(oracle.minimiser(f.numpy(), lam.numpy())), 1e-6)


def test_isotropic_rof_is_scikit_images():
    from skimage.restoration import denoise_tv_chambolle

    f = torch.nn.functional.pad(rand(6, 7) - 0.5, (12,) * 4)  # so that the boundaries agree
    expected = denoise_tv_chambolle(f.numpy(), 0.05, eps=0, max_num_iter=5000)
    actual = VTVSplitBregman(0.05, 2.0, 500, filters="identity", isotropic=True)(f)
    close(actual, torch.from_numpy(expected), 5e-4)


def test_a_table_gives_each_iteration_its_row():
    f, rows = rand(9, 9), torch.tensor([[0.0], [0.0], [0.05]]).expand(3, 9)
    assert VTVSplitBregman(rows).iterations == 3
    close(VTVSplitBregman(rows, 0.5)(f), VTVSplitBregman(rows[2], 0.5, 1)(f), 1e-12)


def test_lam_follows_sigma():
    f, layer = rand(12, 9), VTVSplitBregman()
    close(layer(f, sigma=0.1), VTVSplitBregman(adaptive=False)(f), 1e-12)
    close(layer(f, sigma=0.2), VTVSplitBregman(2 * layer.lam[0], adaptive=False)(f), 1e-7)
    close(layer(255 * f, sigma=25.5), 255 * layer(f, sigma=0.1), 1e-10)


def test_nothing_wraps_around_an_open_boundary():
    f = torch.zeros(40, 48)
    f[:, 24:] = 1
    assert VTVSplitBregman(iterations=10)(f, 0.1)[:, 0].abs().max() < 1e-3
    assert VTVSplitBregman(boundary="periodic")(f, 0.1)[:, 0].abs().max() > 1e-2


def test_the_default_layer_beats_plain_tv():
    from skimage.restoration import denoise_tv_chambolle

    clean = photo()
    f = noisy(clean, 25 / 255)
    peer = torch.from_numpy(denoise_tv_chambolle(f[0].numpy(), 0.07))
    assert psnr(VTVSplitBregman()(f, 25 / 255), clean) > psnr(peer, clean) + 0.25
