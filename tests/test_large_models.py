"""`gray-large` and `color-large`, as they are shipped."""

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman, denoise, restore_tiled

from .helpers import as_array, close, example, noisy, photo, psnr

pytestmark = pytest.mark.parametrize(("name", "channels"), [("gray", 1), ("color", 3)])


def large(name, **options):
    return VTVSplitBregman.from_pretrained(f"{name}-large", **options)


def test_the_size(name, channels):
    assert sum(p.numel() for p in large(name).parameters()) <= {1: 100_000, 3: 150_000}[channels]


@pytest.mark.parametrize(("sigma", "gain"), [(5, -0.03), (25, 0.1), (75, 0.08)])
def test_it_matches_the_default_in_weak_noise_and_beats_it_in_more(name, channels, sigma, gain):
    clean, default = photo(channels, 192, 192), VTVSplitBregman.from_pretrained(name)
    f = noisy(clean, sigma / 255)
    with torch.no_grad():
        ours, theirs = (psnr(layer(f, sigma / 255), clean) for layer in (large(name), default))
    assert ours > theirs + gain


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (2, 3), (7, 1), (17, 5)])
def test_a_picture_smaller_than_its_reach(name, channels, size):
    flat = torch.full((channels, *size), 0.4)
    for sigma in (0.1, "auto"):
        result = large(name)(noisy(flat, 0.1), sigma)
        assert result.shape == flat.shape and result.isfinite().all()
    close(large(name)(flat, 0.1), flat, 1e-4)


@pytest.mark.parametrize("sigma", [5, 25, 75])
@pytest.mark.parametrize("size", ["", "-large"])
def test_tiles_have_no_seam(name, channels, size, sigma):
    f = noisy(example("rocket")[:channels, 150:225, 3:], sigma / 255)
    layer = VTVSplitBregman.from_pretrained(name + size)
    with torch.no_grad():
        whole = layer(f, sigma / 255)
    tiled = restore_tiled(layer, f, sigma / 255, tile=64)
    assert 0 < (tiled - whole)[..., 32:-32, 32:-32].abs().max() <= 0.002


def test_low_memory_gives_the_same_gradients(name, channels):
    f, grads = noisy(photo(channels, 20, 24), 0.1), []
    for layer in (large(name), large(name, low_memory=True)):
        grads.append(torch.autograd.grad(layer(f, 0.1).square().sum(), [*layer.parameters()]))
    close(*grads, 1e-5)
    assert all(grad.any() for grad in grads[0])


def test_the_array_function_takes_it_by_name(name, channels):
    f = noisy(photo(channels, 40, 48), 0.05)
    result = denoise(as_array(f), 0.05, model=f"{name}-large")
    np.testing.assert_allclose(result, as_array(large(name)(f, 0.05).detach()), atol=1e-4)


def test_mirrored_noise_is_not_taken_for_detail(name, channels):
    f, rim = noisy(torch.full((8, channels, 64, 64), 0.5), 0.2), torch.ones(64, 64, dtype=bool)
    rim[4:-4, 4:-4] = False
    with torch.no_grad():
        ours, theirs = (
            (layer(f, 0.2) - 0.5)[..., rim].norm()
            for layer in (large(name), VTVSplitBregman.from_pretrained(name))
        )
    assert ours < {1: 1.1, 3: 1.4}[channels] * theirs
