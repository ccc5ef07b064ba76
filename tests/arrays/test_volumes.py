"""The array functions on volumes and stacks."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import vtv_torch as vtv
from vtv_torch.arrays.methods.volumes import slab_dct
from vtv_torch.arrays.psf import prepare_kernel
from vtv_torch.io import EXAMPLES

from ..helpers import blobs, decibels, example

CLEAN = blobs(18, 40, 48).numpy()
KERNEL = vtv.kernels.gaussian_kernel((1.5, 0.8, 0.8)).numpy()


def with_noise(clean, sigma=0.1):
    return np.random.default_rng(0).normal(clean, sigma).astype(np.float32)


def gain(noisy, clean, sigma, axes="ZYX", **options):
    """Over slice by slice, in dB."""
    results = (vtv.denoise(noisy, sigma, axes=x, **options) for x in (axes, "Q" + axes[1:]))
    return np.subtract(*(decibels(result, clean) for result in results))


def blurred(kernel=KERNEL):
    return with_noise(ndimage.convolve(CLEAN, kernel), 0.01)


@pytest.mark.parametrize("depth", [2, 3, 6, 7, 13])
def test_slabs_keep_what_is_not_changed_and_keep_noise_white(depth):
    volume = torch.randn(depth, 1, 60, 60)
    torch.testing.assert_close(slab_dct.filter_slabs(volume, lambda x, k, slices: x), volume)
    planes = slab_dct.transform(volume[slab_dct.slabs_of(depth)]).flatten(1)
    assert (len(planes) * planes.cov() - torch.eye(len(planes))).abs().max() < 0.1


@pytest.mark.parametrize("sigma", [0.1, "auto", None])
def test_the_third_dimension_gains(sigma):
    assert gain(with_noise(CLEAN), CLEAN, sigma) > 1


def test_photon_counts_gain():
    counts = np.random.default_rng(0).poisson(30 * CLEAN**3).astype(np.float32)
    assert gain(counts, 30 * CLEAN**3, None) > 0.5
    assert decibels(vtv.denoise(counts, axes="ZYX"), 30 * CLEAN**3) > 50.75


@pytest.mark.parametrize("sigma", [0.1, None])
def test_a_colour_film_gains_and_keeps_its_colour(sigma):
    film = np.stack([example("astronaut")[:, 100:148, 200:248].permute(1, 2, 0).numpy()] * 6)
    noisy = with_noise(film)
    assert gain(noisy, film, sigma, "TYXS") > 1.5
    assert abs((vtv.denoise(noisy, sigma, axes="TYXS") - film).mean((1, 2))).max() < 0.015


@pytest.mark.parametrize("sigma", [0.05, None])
@pytest.mark.parametrize("kind", ["unrelated", "moving", "thick", "uneven noise"])
def test_unlike_slices_lose_nothing(kind, sigma):
    pages = {
        "unrelated": [example(name)[0, 100:164, 100:164] for name in EXAMPLES],
        "moving": [example("camera")[0, 100:164, 150 + 7 * i : 214 + 7 * i] for i in range(8)],
        "thick": blobs(64, 64, 64)[::8],
        "uneven noise": blobs(8, 64, 64),
    }
    clean = np.stack(list(pages[kind]))
    uneven = kind == "uneven noise"
    noisy = with_noise(clean, np.geomspace(0.02, 0.2, 8)[:, None, None] if uneven else 0.05)
    assert gain(noisy, clean, "auto" if uneven and sigma else sigma) > -0.1


@pytest.mark.parametrize("sigma", [0.1, "auto", None])
@pytest.mark.parametrize("repeats", [2, 18])
def test_repeated_slices_which_share_their_noise_lose_nothing(repeats, sigma):
    clean = CLEAN[: 18 // repeats]
    assert gain(with_noise(clean).repeat(repeats, 0), clean.repeat(repeats, 0), sigma) > -0.1


def test_a_clean_volume_is_left_alone():
    assert decibels(vtv.denoise(CLEAN, axes="ZYX"), CLEAN, 1) > 45


def test_a_model_and_channels_go_plane_by_plane():
    noisy = with_noise(CLEAN[:6])
    alone = vtv.denoise(noisy, 0.1, axes="QYX")
    np.testing.assert_array_equal(vtv.denoise(noisy, 0.1, axes="ZYX", model="gray"), alone)
    np.testing.assert_array_equal(vtv.denoise(noisy, 0.1, axes="CYX"), alone)
    both = vtv.denoise(np.stack([noisy, noisy[:, ::-1]], -1).T, 0.1, axes="CXYZ")
    np.testing.assert_allclose(both[0], vtv.denoise(noisy.T, 0.1, axes="XYZ"), atol=1e-6)


def test_blocks_have_no_seam():
    clean = blobs(8, 24, 150).numpy()
    whole, cut = (vtv.denoise(with_noise(clean), 0.1, axes="ZYX", tile=t) for t in (1008, 96))
    assert 0 < abs(whole - cut)[:, :, 16:-16].max() < 0.002


@pytest.mark.parametrize("sigma", [0.1, "auto", None])
@pytest.mark.parametrize("shape", [(1, 20, 20), (2, 20, 20), (2, 1, 1), (9, 1, 30), (17, 17, 2)])
def test_thin_and_constant_volumes(shape, sigma):
    noisy = with_noise(np.full(shape, 0.5))
    result = vtv.denoise(noisy, sigma, axes="ZYX")
    assert result.shape == shape and result.std() <= noisy.std() + 1e-6
    constant = np.full(shape, 7, np.uint16)
    np.testing.assert_array_equal(vtv.denoise(constant, sigma, axes="ZYX"), constant)


@pytest.mark.parametrize("sigma", [0.05, None])
def test_a_slice_of_nan_is_filled_from_its_neighbours(sigma):
    noisy = with_noise(CLEAN, 0.05)
    noisy[7] = np.nan
    result = vtv.denoise(noisy, sigma, axes="ZYX")
    assert decibels(result[7], CLEAN[7], 1) > 28 and decibels(result, CLEAN, 1) > 32


def test_missing_voxels_and_outliers_do_not_spread():
    noisy = with_noise(CLEAN, 0.03)
    noisy[5, 10, 10], noisy[9, 20, 20], noisy[:, :4] = np.nan, 9, -9999
    result = vtv.denoise(np.ma.masked_equal(noisy, -9999), 0.03, axes="ZYX", outliers=True)
    assert (result.data[:, :4] == -9999).all() and abs(result - CLEAN).max() < 0.15


@pytest.mark.parametrize("kernel", [KERNEL, KERNEL[4:7] / KERNEL[4:7].sum()], ids=["deep", "three"])
@pytest.mark.parametrize(("model", "gain"), [("fixed", 4), (None, 3.5)])
def test_deblurring_takes_a_kernel_in_any_order_of_axes(kernel, model, gain):
    f = blurred(kernel)
    result = vtv.deblur(f, kernel, axes="ZYX", model=model)
    assert decibels(result, CLEAN) > decibels(f, CLEAN) + gain
    np.testing.assert_allclose(
        vtv.deblur(f.T, kernel, axes="XYZ", model=model).T, result, atol=1e-6
    )


def test_a_bead_stack_and_a_kernel_for_the_fft_are_mended():
    wide = np.pad(KERNEL, [(6, 6), (12, 12), (12, 12)])
    bead = np.random.default_rng(0).normal(100 + 3000 * wide / wide.max(), 3)
    for stored in (bead, np.roll(bead, (7, 8), (1, 2)), np.fft.ifftshift(wide)):
        mended = prepare_kernel(stored)[0].numpy()
        assert max(mended.shape) < 18
        margins = [((a - b) // 2,) * 2 for a, b in zip(wide.shape, mended.shape, strict=True)]
        assert abs(np.pad(mended, margins) - wide).sum() < 0.04
    np.testing.assert_allclose(prepare_kernel(KERNEL)[0], KERNEL, rtol=1e-5)


def test_holes_are_filled_from_other_slices():
    holes = np.zeros(CLEAN.shape, bool)
    holes[4], holes[10, 5:30, 5:40] = True, True
    result = vtv.inpaint(np.where(holes, 0, CLEAN), holes, axes="ZYX")
    np.testing.assert_array_equal(result[~holes], CLEAN[~holes])
    assert decibels(result[holes], CLEAN[holes], 1) > 30
    noisy = with_noise(CLEAN, 0.05)
    assert decibels(vtv.inpaint(noisy, holes, 0.05, axes="ZYX"), CLEAN, 1) > 32


@pytest.mark.parametrize("sigma", [0.05, None])
def test_denoising_keeps_a_fill_that_came_from_other_slices(sigma):
    holes = np.zeros(CLEAN.shape, bool)
    holes[10, 5:30, 5:40] = True
    result = vtv.inpaint(with_noise(CLEAN, 0.05), holes, sigma, axes="ZYX")
    assert decibels(result[holes], CLEAN[holes], 1) > 30


def test_holes_in_unrelated_pages_are_filled_page_by_page():
    pages = np.stack([example(name)[0, 100:132, 100:132].numpy() for name in EXAMPLES[:4]])
    holes = np.random.default_rng(0).random(pages.shape) < 0.3
    np.testing.assert_array_equal(*(vtv.inpaint(pages, holes, axes=x) for x in ("ZYX", "QYX")))


def test_a_layer_for_volumes_is_a_model():
    layer, noisy = vtv.VTVSplitBregman(dims=3), with_noise(CLEAN)
    expected = layer(torch.from_numpy(noisy), 0.1).numpy()
    np.testing.assert_allclose(
        vtv.denoise(noisy, 0.1, model=layer, axes="ZYX"), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (CLEAN[0], {}, "the kernel is 3-D, and this is a single plane"),
        (CLEAN, {"axes": "ZYX", "spacing": (0, 1, 1)}, "spacing must be"),
        (CLEAN, {"axes": "ZYX", "model": "deblur"}, "needs a model with dims=3"),
    ],
)
def test_refusals(image, options, message):
    with pytest.raises(ValueError, match=message):
        vtv.deblur(image, KERNEL, **options)
