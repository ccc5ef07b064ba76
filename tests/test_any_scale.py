"""With no argument the layer suits any scale, and what earlier releases stored does not change."""

import copy

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle
from torch import nn

from vtv_torch import VTVLoss, VTVSplitBregman, denoise, kernels, restore_tiled
from vtv_torch.functional import split_bregman
from vtv_torch.model import weights

from .helpers import FIXTURES, close, make_layer, noisy, photo, psnr

LAYERS = {
    "fixed": VTVSplitBregman(),
    "gray": VTVSplitBregman.from_pretrained("gray").requires_grad_(False),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


@each_layer
@given(st.floats(-2, 2.41), st.floats(-50, 50), st.integers(0, 99))
def test_it_commutes_with_any_gain_and_offset(name, exponent, offset, seed):
    torch.manual_seed(seed)
    layer, x, a = LAYERS[name], noisy(photo(1, 24, 40), 0.1).double(), 10**exponent
    close((layer(a * x + offset) - offset) / a, layer(x), 1e-7)


@each_layer
@pytest.mark.parametrize("sigma", [0.02, 0.2])
def test_it_is_nearly_as_good_as_with_sigma(name, sigma):
    clean = torch.stack([photo(), photo().flip(-1)])
    f = clean + torch.tensor([sigma, 0.1])[:, None, None, None] * torch.randn_like(clean)
    scaled = nn.Sequential(LAYERS[name])(255 * f - 100)
    for k, level in enumerate((sigma, 0.1)):
        assert (
            psnr((scaled[k] + 100) / 255, clean[k])
            > psnr(LAYERS[name](f[k], level), clean[k]) - 0.5
        )


@pytest.mark.parametrize(
    "more", [{"kernel": kernels.gaussian_kernel(1.0)}, {"mask": photo()[0] % 0.1 > 0.03}]
)
def test_a_blur_and_holes_are_measured_too(more):
    blurred = kernels.blur(photo(), more["kernel"], periodic=True) if "kernel" in more else photo()
    f, layer = noisy(blurred, 0.01), VTVSplitBregman()
    f = f.where(more.get("mask", f.isfinite()), torch.nan)
    inner = np.s_[:, 8:-8, 8:-8]
    measured, told = (layer(100 * f + 7, **more) - 7) / 100, layer(f, 0.01, **more)
    assert psnr(measured[inner], photo()[inner]) > psnr(told[inner], photo()[inner]) - 0.5


def test_the_measurement_is_differentiated():
    x = torch.rand(1, 1, 8, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(VTVSplitBregman(iterations=2), x, fast_mode=True)


@pytest.mark.parametrize("value", [0.0, 0.3, -7e5])
def test_a_constant_sample_comes_back(layer, value):
    x = torch.stack([torch.full((3, 20, 24), value), torch.rand(3, 20, 24)]).requires_grad_()
    u = layer(x)
    grads = torch.autograd.grad(u.sum(), [x, *layer.parameters()], allow_unused=True)
    close(u[0], x[0], 1e-5)
    assert all(grad is None or grad.isfinite().all() for grad in grads)


@pytest.mark.parametrize("sigma", [None, "auto"])
@pytest.mark.parametrize("shift", [1.5, 3.0])
def test_a_sparse_map_has_a_level(sigma, shift):
    x = (torch.randn(2, 8, 28, 28) - shift).relu() * (torch.arange(8) > 2)[:, None, None]
    layer = VTVSplitBregman(iterations=3, learnable=True)
    u = layer(x, sigma)
    u.square().sum().backward()
    assert (u - x).norm() > 0.005 * x.norm() and layer.strength.learned.grad.abs().max() > 0


def test_a_step_between_blocks_has_a_level():
    x = (torch.arange(32) >= 16).float().expand(1, 1, 32, 32)
    assert 0 < VTVSplitBregman().noise_level(x) < 0.01


@pytest.mark.parametrize("scale", [0.01, 100])
def test_it_learns_at_adams_usual_rate(scale):
    layer = VTVSplitBregman(iterations=3, learnable=True)
    optimiser, left = torch.optim.Adam(layer.parameters(), 1e-3), []
    clean = scale * torch.kron(torch.randn(2, 2, 4, 4), torch.ones(8, 8))
    f = noisy(clean, 0.3 * scale)
    for _ in range(60):
        optimiser.zero_grad()
        (loss := (layer(f) - clean).square().mean()).backward()
        optimiser.step()
        left.append(loss.item() / (0.3 * scale) ** 2)
    assert left[-1] < min(0.3, 0.97 * left[0])


def test_the_constructor_gives_a_calls_defaults():
    f = noisy(photo(), 0.05)
    expected = LAYERS["gray"](f, 0.05)
    layer = copy.deepcopy(LAYERS["gray"])
    layer.sigma, layer.data_range = 200, (1000, 5000)
    close((layer(4000 * f + 1000) - 1000) / 4000, expected)
    close(layer(f, 0.05, data_range=1), expected)
    close(VTVSplitBregman(sigma=0.05)(f), VTVSplitBregman()(f, 0.05))
    np.testing.assert_array_equal(denoise(f, 0.05, model=layer), denoise(f, 0.05, model="gray"))


def test_a_real_noise_model_is_told_the_black_level():
    layer, f = make_layer("color-real"), noisy(photo(3, 48, 64), 0.03)
    close((layer(959 * f + 64, data_range=(64, 1023)) - 64) / 959, layer(f), 1e-4)


def test_a_black_level_under_a_kernel_of_any_sum():
    layer, f, kernel = (
        VTVSplitBregman(0.01, 0.3, 5),
        photo(1, 24, 24),
        2 * kernels.gaussian_kernel(0.7),
    )
    close(
        layer(10 * f + 6, None, kernel, data_range=(6, 16)), 10 * layer(f, None, kernel) + 3, 1e-4
    )


@pytest.mark.parametrize(
    "arguments",
    [{"sigma": -1}, {"sigma": "high"}, {"data_range": (2, 1)}, {"data_range": [0, 1, 2]}],
)
def test_bad_defaults(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        VTVSplitBregman(**arguments)


def test_tiles_share_one_measurement():
    f = 50 * noisy(photo(1, 96, 300), 0.05) + 9
    close(restore_tiled(LAYERS["gray"], f, tile=160) / 50, LAYERS["gray"](f) / 50, 2e-3)


def test_a_released_state_dict_makes_a_new_layer_stand_as_it_did(tmp_path):
    """The shipped file has the keys of the first release."""
    f, (config, released) = 3 * noisy(photo(1, 24, 24), 0.02), weights.load(weights.locate("gray"))
    model = nn.Sequential(VTVSplitBregman(**config))
    model.load_state_dict({f"0.{key}": x for key, x in released.items()})
    assert model[0].sigma == 0.1 and LAYERS["gray"].sigma is None and "weight.learned" in released
    again = nn.Sequential(VTVSplitBregman(**config))
    again.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    model[0].save_pretrained(tmp_path / "w")
    for stored in (model, again, VTVSplitBregman.from_pretrained(tmp_path / "w")):
        close(stored(f), LAYERS["gray"](f, 0.1), 0)
    model[0].adaptive = True
    close(model(f), LAYERS["gray"](f), 0)


def test_a_released_layer_keeps_its_gamma():
    state = {
        key.replace("strength", "weight"): x for key, x in VTVSplitBregman(0.5).state_dict().items()
    }
    layer, f = VTVSplitBregman(0.5), photo(1, 24, 24)
    layer.load_state_dict(state)
    close(layer(f), VTVSplitBregman(0.5, VTVSplitBregman().gamma)(f), 1e-6)


def test_format_4():
    stored = safetensors.torch.load_file(FIXTURES / "v4" / "outputs.safetensors")
    for name, pickled in torch.load(FIXTURES / "v4" / "modules.pt", weights_only=False).items():
        for layer in (
            pickled,
            VTVSplitBregman.from_pretrained(FIXTURES / "v4" / f"{name}.safetensors"),
        ):
            close(layer(stored["data"]) / 10, stored[name] / 10, 0.002)


@pytest.mark.parametrize("white", [1, 255])
@pytest.mark.parametrize("share", [0.005, 0.1, 2])
def test_the_default_gamma_gets_near_the_minimiser(white, share):
    f = white * noisy(photo(1, 48, 48), 0.05)
    lam = share * (f.max() - f.min()).item()
    best = split_bregman(f, lam, 30 * share, 1000)
    for u in (split_bregman(f, lam), VTVSplitBregman(lam)(f), VTVSplitBregman(lam / 2)(f, 0.2)):
        assert (u - best).norm() < 0.2 * (f - best).norm()


@pytest.mark.parametrize("start", [0.0, 0.7])
def test_a_map_of_lambda_has_a_gradient_where_a_network_starts(start):
    f, lam = (
        noisy(photo(1, 32, 32), 0.1)[None],
        torch.full((1, 1, 32, 32), start, requires_grad=True),
    )
    u = split_bregman(f, lam)
    (u - f.mean()).square().sum().backward()
    assert (lam.grad != 0).float().mean() > 0.2 and lam.grad.isfinite().all()
    assert start or (u - f).abs().max() < 1e-5


def steps():
    return torch.rand(2, 3, 8).repeat_interleave(64, -1)


def test_a_signal_is_denoised_as_well_as_by_plain_tv():
    clean = steps()
    f = noisy(clean, 0.1)
    rows = f.flatten(0, 1).numpy()
    plain = torch.tensor(np.array([denoise_tv_chambolle(x, 0.2, eps=1e-6) for x in rows]))
    assert psnr(VTVSplitBregman(dims=1)(f), clean) > psnr(plain.view_as(f), clean) - 1.5
    exact = split_bregman(f[0, 0].double(), 0.2, iterations=500, filters="identity", dims=1)
    theirs = denoise_tv_chambolle(rows[0].astype(float), 0.2, eps=0, max_num_iter=5000)
    assert abs(exact.numpy() - theirs).max() < 2e-3


def test_a_signal_takes_masks_kernels_maps_and_bounds():
    clean, layer, seen = steps(), VTVSplitBregman(dims=1, learnable=True), torch.rand(512) > 0.3
    kernel = torch.ones(9) / 9
    blurred = kernels.blur(clean[..., None, :], kernel[None], periodic=True)[..., 0, :]
    inner, shapes = np.s_[..., 16:-16], set()
    assert (
        psnr(layer(blurred, 0.003, kernel)[inner], clean[inner])
        > psnr(blurred[inner], clean[inner]) + 3
    )
    assert psnr(layer(clean * seen, 0, mask=seen), clean) > 27
    level = (torch.arange(512) >= 256) * 0.1
    f = clean + level * torch.randn_like(clean)
    result = layer.solve(
        f, level, bounds=(-torch.ones(512), 2), callback=lambda k, u: shapes.add(u.shape)
    )
    assert shapes == {f.shape} and result.iterations.shape == (2,)
    assert (
        result.image[..., :256].equal(f[..., :256])
        and psnr(result.image, clean) > psnr(f, clean) + 6
    )
    assert layer.lam.shape == (20, 3) and layer(torch.rand(1)).shape == (1,)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_volume_takes_a_map_of_lambda(backend):
    f, lam = torch.rand(2, 1, 4, 5, 6).double(), 0.02 * torch.rand(27).double()
    factor = torch.rand(2, 1, 4, 5, 6).double()
    options = {"dims": 3, "backend": backend}
    layer = VTVSplitBregman(lam, 0.5, 6, nominal_sigma=1, **options)
    maps = lam[:, None, None, None] * factor[:, :, None]
    close(
        split_bregman(f, maps, 0.5, 6, spacing=(2, 1, 1), **options),
        layer(f, factor, spacing=(2, 1, 1)),
        1e-9,
    )
    close(split_bregman(f, lam, 0.5, 6, **options), layer(f), 1e-9)
    assert torch.autograd.gradcheck(
        lambda x: split_bregman(f, 0.01 * x, iterations=2, **options),
        factor.requires_grad_(),
        fast_mode=True,
    )


@pytest.mark.parametrize("name", ["lam", "gamma", "filters"])
def test_a_parameter_is_refused_by_the_layer_and_kept_by_the_loss(name):
    value = nn.Parameter(torch.rand(9, 3, 3) if name == "filters" else torch.tensor(0.1))
    with pytest.raises(ValueError, match=f"{name} is an nn.Parameter.*learnable"):
        VTVSplitBregman(**{name: value})
    if name != "gamma":
        (loss := VTVLoss(**{name: value}))(torch.rand(8, 8)).backward()
        assert [*loss.parameters()] == [value] and value.grad.any()


def test_the_usual_initialisation_passes_it_by():
    def initialise(module):
        if hasattr(module, "weight"):
            nn.init.normal_(module.weight.data)

    model = nn.Sequential(nn.Conv2d(1, 1, 1), VTVSplitBregman(learnable=True, gate=2)).apply(
        initialise
    )
    assert not model[1].strength.learned.any()


def test_it_is_a_leaf_of_torch_fx():
    from torchvision.models.feature_extraction import create_feature_extractor

    model, x = (
        nn.Sequential(nn.Conv2d(1, 2, 3), VTVSplitBregman(learnable=True), nn.ReLU()),
        photo()[None],
    )
    close(torch.fx.symbolic_trace(model)(x), model(x), 0)
    close(create_feature_extractor(model, {"1": "smooth"})(x)["smooth"], model[:2](x), 0)


@pytest.mark.parametrize("samples", [2, 3])
def test_a_sigma_for_each_channel_broadcasts(samples):
    x, sigma = torch.rand(samples, 3, 8, 8), torch.tensor([0.0, 0.1, 0.3])[:, None, None]
    close(LAYERS["fixed"](x, sigma), LAYERS["fixed"](x, sigma[None].expand(samples, 3, 1, 1)))


def test_a_checkpoint_names_its_own_loader():
    with pytest.raises(ValueError, match=r"last\.ckpt: .*load_from_checkpoint"):
        VTVSplitBregman.from_pretrained(FIXTURES / "v1" / "last.ckpt")


if __name__ == "__main__":  # wrote the files of format 4
    from .helpers import perturbed

    torch.manual_seed(0)
    arguments = {
        "measuring": {},
        "given": {"sigma": 2, "data_range": (1, 9)},
        "standing": {"adaptive": False},
    }
    layers = {
        k: perturbed(VTVSplitBregman(iterations=2, learnable=True, **x))
        for k, x in arguments.items()
    }
    outputs, folder = {"data": 10 * torch.rand(1, 8, 8)}, FIXTURES / "v4"
    for name, each in layers.items():
        each.save_pretrained(folder / f"{name}.safetensors")
        outputs[name] = each(outputs["data"]).detach().contiguous()
    torch.save(layers, folder / "modules.pt")
    safetensors.torch.save_file(outputs, folder / "outputs.safetensors")
