"""`PlugAndPlay` and `reconstruct` take any denoiser, and deepinv's call."""

import deepinv
import pytest
import torch

from vtv_torch import PlugAndPlay, VTVSplitBregman, kernels, reconstruct
from vtv_torch.operators import Downsample

from ..helpers import close, noisy, photo, psnr

CLEAN, LAYER = photo(1, 32, 48)[None], VTVSplitBregman()
SEEN = torch.rand(32, 48, generator=torch.Generator().manual_seed(0)) > 0.3


class Wrapped(torch.nn.Module):
    def forward(self, x, sigma):
        assert x.ndim == 4 and sigma.shape == (len(x),)
        return LAYER(x, sigma)


@pytest.mark.parametrize("kind", ["module", "function", "compiled"])
def test_the_layer_in_another_form_gives_the_same(kind):
    other = {"module": Wrapped(), "function": lambda x, sigma: LAYER(x, sigma)}.get(kind)
    other = other or torch.compile(LAYER, backend="eager")
    f, A = Downsample(2)(CLEAN), Downsample(2)
    expected = PlugAndPlay(LAYER)(f, 0.01, operator=A)
    close(PlugAndPlay(other)(f, 0.01, operator=A), expected, 1e-4)
    close(reconstruct(f, A, 0.01, model=other), expected, 1e-4)


def test_a_function_deblurs_and_only_denoises():
    model, kernel, f = PlugAndPlay(Wrapped(), 8), kernels.gaussian_kernel(1.0), noisy(CLEAN, 0.1)
    blurred, inner = kernels.blur(CLEAN, kernel), kernels.trim(CLEAN, kernel)
    assert psnr(model(blurred, 0.003, kernel), inner) > psnr(blurred, inner) + 2
    close(model(f, 0.1), LAYER(f, 0.1))
    close(model(255 * f) / 255, LAYER(f), 1e-4)


def test_deepinvs_denoiser_and_call():
    noise = deepinv.physics.GaussianNoise(0.03)
    physics = deepinv.physics.Inpainting((1, 32, 48), SEEN[None].float(), noise_model=noise)
    y, tv = physics(CLEAN), deepinv.models.TVDenoiser(n_it_max=30)
    assert psnr(PlugAndPlay(tv)(y, physics), CLEAN) > 24
    close(PlugAndPlay(LAYER)(y, physics), PlugAndPlay(LAYER)(y, 0.03, operator=physics))


def test_what_is_no_denoiser_or_cannot_be_saved(tmp_path):
    with pytest.raises(TypeError, match="denoiser must be"):
        PlugAndPlay(3)
    with pytest.raises(ValueError, match=r"must return a tensor of the shape \(1, 1, 32, 48\)"):
        PlugAndPlay(lambda x, sigma: x[0])(CLEAN, 0.1, mask=SEEN)
    with pytest.raises(TypeError, match="state_dict"):
        PlugAndPlay(Wrapped()).save_pretrained(tmp_path / "w")
