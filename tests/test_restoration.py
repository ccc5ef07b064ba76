"""Quality on real pictures: open boundaries, masks, estimated noise, tiles, and shipped models."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from vtv_torch import VTVSplitBregman, estimate_sigma, restore_tiled
from vtv_torch.arrays.tiles import plan_tiles
from vtv_torch.kernels import blur, motion_kernel, trim
from vtv_torch.model.tiling import Tiling

from .helpers import close, noisy, photo, psnr, uneven_kernel

FIXED = VTVSplitBregman()


def model(name):
    return FIXED if name == "fixed" else VTVSplitBregman.from_pretrained(name)


@pytest.mark.parametrize("name", ["fixed", "deblur", "gray"])
def test_deblurring_a_crop_of_a_larger_scene(name):
    scene, kernel = photo(1, 130, 150), uneven_kernel(5, 9) ** 4
    kernel /= kernel.sum()
    blurred = torch.from_numpy(ndimage.convolve(scene[0].numpy(), kernel.numpy()))[None]
    clean, f = trim(scene, kernel), noisy(trim(blurred, kernel), 0.01)
    result = model(name)(f, 0.01, kernel)
    assert psnr(result, clean) > psnr(f, clean) + 5
    assert (
        psnr(result, clean) > psnr(VTVSplitBregman(boundary="periodic")(f, 0.01, kernel), clean) + 2
    )
    for edge in (np.s_[:, :4], np.s_[:, -4:], np.s_[..., :4], np.s_[..., -4:]):
        assert psnr(result[edge], clean[edge]) > psnr(f[edge], clean[edge])


def test_the_learned_deblurring_beats_the_fixed():
    scene, kernel = photo(3, 128, 128), motion_kernel(13, 30)
    clean, f = trim(scene, kernel), noisy(blur(scene, kernel), 0.01)
    assert psnr(model("deblur")(f, 0.01, kernel), clean) > psnr(FIXED(f, 0.01, kernel), clean) + 0.3


@pytest.mark.parametrize("name", ["fixed", "gray"])
@pytest.mark.parametrize(("sigma", "margin"), [(0.0, 0.0), (15 / 255, 2.0)])
def test_inpainting_beats_biharmonic(name, sigma, margin):
    from skimage.restoration import inpaint_biharmonic

    clean, mask = photo(), torch.rand(96, 128) > 0.5
    f = noisy(clean, sigma)
    peer = torch.from_numpy(inpaint_biharmonic(f[0].numpy(), ~mask.numpy()))
    assert psnr(model(name)(f, sigma, mask=mask), clean) > psnr(peer, clean) + margin


def test_masked_values_are_never_read(layer):
    image, mask = photo(3, 24, 28), torch.rand(24, 28) > 0.3
    holed = torch.where(mask, image, torch.nan).requires_grad_()
    for kernel in (None, uneven_kernel(3, 3)):
        result = layer(holed, "auto", kernel, mask)
        assert torch.equal(result, layer(image, "auto", kernel, mask))
        (grad,) = torch.autograd.grad(result.square().sum(), holed)
        assert grad.isfinite().all() and not grad[:, ~mask].any()
    assert torch.equal(layer(holed, 0, mask=mask)[:, mask], image[:, mask])


def test_a_large_hole_is_filled_from_its_rim():
    image, mask = torch.full((128, 128), 0.2), torch.ones(128, 128, dtype=torch.bool)
    image[:, 80:], mask[30:90, 10:70] = 0.9, False
    close(FIXED(image, 0, mask=mask), image, 0.03)
    close(VTVSplitBregman(iterations=300)(image, 0, mask=mask), image, 0.03)


@pytest.mark.parametrize("round_hole", [False, True])
def test_a_large_hole_in_a_smooth_surface(round_hole):
    y, x = torch.meshgrid(*[torch.linspace(0, 1, 256)] * 2, indexing="ij")
    surface = (0.2 + 0.25 * x + 0.3 * y**2)[None]
    distance = (
        torch.hypot(x - 0.5, y - 0.5)
        if round_hole
        else torch.maximum((x - 0.5).abs(), (y - 0.5).abs())
    )
    assert psnr(FIXED(surface, 0, mask=distance > 0.25), surface) > 50


@pytest.mark.parametrize("blurred", [False, True])
def test_data_range_gives_the_same_picture_at_any_scale(layer, blurred):
    scene, kernel = photo(3, 40, 48), motion_kernel(5, 20) if blurred else None
    f = noisy(scene if kernel is None else blur(scene, kernel), 0.02)
    with torch.no_grad():
        for sigma in (0.02, "auto", None):
            expected = layer(f, sigma, kernel, data_range=1)
            for white in (1e-3, 255, 65535):
                scaled = sigma * white if isinstance(sigma, float) else sigma
                close(layer(f * white, scaled, kernel, data_range=white) / white, expected, 1e-3)


def test_a_sigma_above_1_warns_once_of_data_range():
    layer, image = VTVSplitBregman(), 255 * torch.rand(8, 8)
    with pytest.warns(UserWarning, match="data_range") as caught:
        layer(image, 25), layer(image, 25.0)
        VTVSplitBregman()(image, 25, data_range=255)
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["fixed", "deblur", "gray"])
def test_a_kernel_may_have_any_sum(name):
    f, kernel = photo(1, 24, 28), uneven_kernel(3, 5)
    for total in (255, 0.01):
        close(model(name)(f, 0.01, total * kernel) * total, model(name)(f, 0.01, kernel), 1e-3)


def test_complex_is_its_two_parts(layer):
    image, sigma = torch.rand(2, 3, 9, 10, dtype=torch.complex64), torch.tensor([0.03, 0.1])
    image.requires_grad_()
    result = layer(image, sigma)
    close(result, torch.complex(layer(image.real, sigma), layer(image.imag, sigma)), 1e-4)
    assert torch.autograd.grad(result.abs().sum(), image)[0].imag.any()
    assert layer.solve(image).iterations.shape == (2,)


def test_the_default_type_does_not_matter(layer):
    image = noisy(photo(3, 32, 32), 0.05)
    expected = layer(image, "auto")
    torch.set_default_dtype(torch.float64)
    try:
        close(layer(image, "auto"), expected, 1e-4)
    finally:
        torch.set_default_dtype(torch.float32)


def test_no_noise_returns_the_input(layer):
    image = torch.rand(2, 3, 9, 10)
    result = layer(image, torch.tensor([0.0, 0.1]))
    assert torch.equal(result[0], image[0]) and not torch.equal(result[1], image[1])


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.2])
def test_the_noise_estimate(sigma):
    f = noisy(photo(1, 256, 256), sigma)
    assert estimate_sigma(f).item() == pytest.approx(sigma, rel=0.08)
    assert estimate_sigma(f, torch.rand(256, 256) > 0.5).item() == pytest.approx(sigma, rel=0.25)
    assert estimate_sigma(1000 * f + 5000).item() == pytest.approx(1000 * sigma, rel=0.08)
    letterboxed = torch.nn.functional.pad(f, (0, 0, 64, 64))
    assert estimate_sigma(letterboxed).item() == pytest.approx(sigma, rel=0.08)


def test_a_clean_picture_comes_back_nearly_unchanged(layer):
    clean = photo(3, 160, 160)
    # A meter's model is allowed more, since it takes a film's grain for noise, which it is.
    assert psnr(layer(clean, "auto"), clean) > (42 if layer.meter is None else 36)
    drawing = torch.zeros(3, 64, 64)
    drawing[:, 20:45, 13:30] = 1
    close(layer(drawing, "auto"), drawing, 1e-3)


@pytest.mark.parametrize("name", ["fixed", "gray", "color", "gray-large", "color-large"])
def test_a_map_of_sigma_beats_its_mean(name):
    clean, sigma = photo(3), torch.linspace(0.01, 0.2, 128).expand(96, 128)
    f, layer = noisy(clean, sigma), model(name)
    assert psnr(layer(f, sigma), clean) > psnr(layer(f, sigma.mean()), clean) + 0.7
    close(layer(f, torch.full((96, 128), 0.05)), layer(f, 0.05), 1e-4)


@pytest.mark.parametrize("sigma", [1, 5, 25, 75])
@pytest.mark.parametrize(("name", "channels"), [("gray", 1), ("color", 3)])
def test_shipped_models_beat_the_fixed_layer_at_every_level(name, channels, sigma):
    clean = photo(channels, 128, 128)
    f = noisy(clean, sigma / 255)
    fixed, small, large = (
        psnr(model(n)(f, sigma / 255), clean) for n in ("fixed", f"{name}-small", name)
    )
    assert large > psnr(f, clean) - 0.3  # at σ = 1 the picture's own grain is as strong
    assert sigma < 5 or large > small > fixed
    clipped = (f.clamp(0, 1) * 255).round() / 255
    assert psnr(model(name)(clipped, sigma / 255), clean) > psnr(clipped, clean) - 0.3 * (sigma < 5)


@pytest.mark.parametrize(
    ("size", "tile", "overlap"), [(1, 8, 2), (100, 40, 7), (101, 100, 0), (999, 3, 9)]
)
def test_tiles_cover_each_pixel_once(size, tile, overlap):
    index, covered = torch.arange(size * 50).reshape(size, 50), torch.zeros(size, 50)
    for source, keep, target in plan_tiles((size, 50), tile, Tiling(overlap)):
        assert torch.equal(index[source][keep], index[target])
        assert max(index[source].shape) <= max(tile, 4 * overlap)
        covered[target] += 1
    assert (covered == 1).all()


@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint"])
def test_tiled_is_whole(layer, task):
    clean, kernel, mask = photo(3, 48, 340), None, None
    f = noisy(clean, 0.08)
    if task == "deblur":
        kernel = motion_kernel(5, 20)
        clean, f = trim(clean, kernel), noisy(blur(clean, kernel), 0.01)
    if task == "inpaint":
        mask = torch.rand(48, 340) > 0.3
    with torch.no_grad():
        whole = layer(f, "auto", kernel, mask)
    tiled = restore_tiled(layer, f, "auto", kernel, mask, tile=128)
    assert psnr(tiled, clean) == pytest.approx(psnr(whole, clean), abs=0.02)
    assert (tiled - whole)[..., 8:-8, 8:-8].abs().max() < 1 / 255
