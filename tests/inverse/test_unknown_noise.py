"""`reconstruct` with no `sigma`."""

import functools

import deepinv
import pytest
import torch

from vtv_torch import PlugAndPlay, VTVSplitBregman, kernels, reconstruct
from vtv_torch.operators import Bayer, Downsample, Fourier, Linear, Matrix

from ..helpers import photo, psnr

AT = torch.linspace(-1, 1, 48)
LINES = ((torch.arange(48) % 3 == 0) | (AT.abs() < 0.2)).expand(48, 48)
COILS = torch.stack([1 + AT, 1j - 1j * AT])[:, None].expand(-1, 48, -1) / 2
BLUR = functools.partial(kernels.blur, kernel=kernels.gaussian_kernel(1.5))
OPERATORS = {
    "MRI": Fourier(LINES),
    "coils": Fourier(LINES, COILS),
    "enlarging": Downsample(2),
    "mosaic": Bayer(),
    "blur": Linear(BLUR, (1, 48, 48)),
}


def measured(name, sigma):
    x, A = photo(3 if name == "mosaic" else 1, 48, 48).reshape(1, -1, 48, 48), OPERATORS[name]
    noise = torch.randn(A(x).shape, dtype=A(x).dtype, generator=torch.Generator().manual_seed(0))
    return x, A, A(x) + sigma * (1 + noise.is_complex()) ** 0.5 * noise * (A(x) != 0)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("sigma", [0.01, 0.08])
def test_it_is_nearly_as_good_as_when_told(name, sigma):
    x, A, f = measured(name, sigma)
    assert psnr(reconstruct(f, A).real, x) > psnr(reconstruct(f, A, sigma).real, x) - 0.7


@pytest.mark.parametrize("name", ["MRI", "enlarging"])
def test_exact_data_are_taken_for_that(name):
    x, A, f = measured(name, 0)
    assert psnr(reconstruct(f, A).real, x) > psnr(reconstruct(f, A, 0).real, x) - 0.15


def test_each_sample_has_its_own_level_at_any_scale():
    A, model = OPERATORS["MRI"], PlugAndPlay("gray")
    f = torch.cat([measured("MRI", 0.03)[2], 1e4 * measured("MRI", 0.08)[2]])
    assert model.noise_level(f, operator=A).tolist() == pytest.approx([0.03, 800], rel=0.2)


@pytest.mark.parametrize("model", [PlugAndPlay("gray"), VTVSplitBregman()], ids=["pnp", "layer"])
def test_the_modules_take_auto(model):
    x, A, f = measured("blur", 0.03)
    found, given = (model(f.requires_grad_(), s, operator=A) for s in ("auto", 0.03))
    assert psnr(found.detach(), x) > psnr(given.detach(), x) - 0.3 and found.requires_grad


def test_a_stated_noise_model_is_believed_and_logged(caplog):
    x = photo(1, 24, 24).reshape(1, 1, 24, 24)
    physics = deepinv.physics.Inpainting(
        (1, 24, 24), 0.7, noise_model=deepinv.physics.GaussianNoise(0.25)
    )
    with caplog.at_level("INFO", "vtv_torch"):
        result = reconstruct(physics.A(x), physics)
    assert torch.equal(result, reconstruct(physics.A(x), physics, 0.25)) and "0.25" in caplog.text


def test_a_few_dozen_measurements_need_sigma():
    A = Matrix(torch.randn(40, 64), (8, 8))
    with pytest.raises(ValueError, match="cannot tell noise from signal: give sigma"):
        reconstruct(torch.randn(40), A)
    assert reconstruct(torch.randn(40), A, 0).shape == (8, 8)
