"""The linear operators, against SciPy and their defining identities."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from vtv_torch import VTVLoss, filter_bank, kernels
from vtv_torch.backends import reference
from vtv_torch.functional import feature_images, vtv_loss
from vtv_torch.solver import fourier
from vtv_torch.solver.boundary import Frame
from vtv_torch.solver.color import from_opponent, to_opponent

from ..helpers import close
from . import oracle


def rand(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_the_linear_bank_is_the_papers_in_its_order():
    close(filter_bank("linear"), torch.from_numpy(oracle.BANK), 1e-15)


@pytest.mark.parametrize("name", ["identity", "linear", "quadratic", "cubic"])
def test_banks_are_tight_frames(name):
    u, bank = rand(1, 1, 7, 11), filter_bank(name)[None]
    close(reference.analyse(u, bank).norm(), u.norm(), 1e-13)
    close(torch.fft.rfft2(bank, (7, 11)).abs().square().sum(1), torch.ones(1, 7, 6).double(), 1e-13)


@pytest.mark.parametrize("name", ["linear", "quadratic"])
def test_padding_a_bank_keeps_its_origin(name):
    u = rand(9, 8)
    close(feature_images(u, filter_bank(name, 7)), feature_images(u, name), 1e-13)


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("open", "reflect")])
@pytest.mark.parametrize("shape", [(3, 3), (2, 5), (4, 1)])
def test_filters_are_true_convolutions(shape, boundary, mode):
    u, bank = rand(7, 11), rand(2, *shape)
    expected = np.array([ndimage.convolve(u.numpy(), k.numpy(), mode=mode) for k in bank])
    close(feature_images(u, bank, boundary), torch.from_numpy(expected), 1e-13)


@pytest.mark.parametrize("shape", [(3, 5), (4, 2), (1, 9)])
def test_blur_is_scipys(shape):
    u, kernel = rand(13, 10), rand(*shape)
    expected = ndimage.convolve(u.numpy(), kernel.numpy(), mode="wrap")
    close(kernels.blur(u, kernel, periodic=True), torch.from_numpy(expected), 1e-12)


def test_the_folded_filters_are_differences_of_bands_and_have_their_adjoint():
    u, bank, w = rand(2, 3, 5, 7), rand(3, 4, 2, 3), rand(2, 3, 4, 2, 5, 7)
    folded, z = reference.fold(bank, (0.5, 2.0)), reference.analyse(u, bank)
    v = reference.differences(u, folded)
    close(v, torch.stack([(z.roll(-1, -1) - z) * 0.5, (z.roll(-1, -2) - z) * 2], dim=3), 1e-12)
    close((v * w).sum(), (u * reference.divergence(w, folded)).sum(), 1e-12)


def test_the_bank_response_is_the_sum_of_squared_spectra():
    bank, gamma = rand(4, 3, 4), rand(4).abs()
    left, right = fourier.bank_response(bank, gamma, (11, 14))
    expected = np.tensordot(gamma.numpy(), abs(np.fft.rfft2(bank.numpy(), (11, 14))) ** 2, 1)
    close(left @ right, torch.from_numpy(expected), 1e-11)


def test_fast_sizes_have_small_factors_and_waste_little():
    for n in range(17, 3000):
        size = rest = fourier.fast_size(n)
        assert n <= size <= max(n + 15, n * 1.125)
        while rest % 2 == 0:
            rest //= 2
        assert rest <= 15


def test_the_opponent_space_is_orthonormal():
    rgb = rand(3, 4, 5)
    close(to_opponent(rgb).norm(), rgb.norm(), 1e-13)
    close(from_opponent(to_opponent(rgb)), rgb, 1e-13)


def test_generated_kernels():
    impulse = np.zeros((11, 11))
    impulse[5, 5] = 1
    expected = ndimage.gaussian_filter(impulse, 1.5, radius=5, mode="constant")
    close(kernels.gaussian_kernel(1.5), torch.from_numpy(expected).float(), 1e-7)
    close(kernels.motion_kernel(9), torch.full((1, 9), 1 / 9))
    close(kernels.motion_kernel(9, 90), torch.full((9, 1), 1 / 9))
    rising = kernels.motion_kernel(9, 45)
    assert rising[0, -1] > 0.01 and rising[0, 0] == 0
    assert kernels.defocus_kernel(4.0).max().item() == pytest.approx(1 / (16 * np.pi), rel=0.02)


def test_the_loss_is_the_regulariser():
    u, lam = rand(2, 3, 5, 6), rand(9).abs()
    matrix = oracle.regulariser((5, 6), lam.numpy())
    expected = torch.from_numpy(abs(u.flatten(2).numpy() @ matrix.T).sum((1, 2)))
    close(vtv_loss(u, lam, boundary="periodic", reduction="none"), expected, 1e-12)
    close(vtv_loss(u, lam, boundary="periodic", reduction="sum"), expected.sum(), 1e-12)
    close(VTVLoss(lam, boundary="periodic")(u), expected.mean(), 1e-6)
    assert torch.autograd.gradcheck(vtv_loss, (u[:1, :1].requires_grad_(), lam.requires_grad_()))


def test_the_open_loss_takes_no_difference_across_the_edge():
    u = rand(6, 7)
    expected = u.diff(dim=0).abs().sum() + u.diff(dim=1).abs().sum()
    close(vtv_loss(u, 1.0, filters="identity"), expected, 1e-12)
    with pytest.raises(ValueError, match="reduction must be one of 'mean'"):
        VTVLoss(reduction="max")


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize(
    ("frame", "before"),
    [
        (Frame((37, 50), (48, 64)), (5, 7)),
        (Frame((37, 50), (48, 71), anchored=True), (0, 8)),
        (Frame((3, 50), (32, 64)), (14, 7)),
        (Frame((20, 21, 22), (24, 21, 32)), (2, 0, 5)),
    ],
)
def test_a_frame_is_numpys_symmetric_padding(frame, before, tracked):
    x = rand(2, 3, *frame.inner)
    ends = [(a, m - n - a) for a, n, m in zip(before, frame.inner, frame.outer, strict=True)]
    expected = np.pad(x.numpy(), [(0, 0), (0, 0), *ends], "symmetric")
    assert np.array_equal(frame.mirror(x.requires_grad_(tracked)).detach(), expected)
