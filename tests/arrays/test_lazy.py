"""Dask and Zarr arrays, beside the same values in memory."""

import pickle
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from scipy import ndimage, signal

import vtv_torch as vtv
from vtv_torch.arrays.lazy import image as sampling

from ..helpers import as_array, blobs, example, through_jpeg
from .test_noise_kinds import grain, mosaic

PHOTO = 255 * as_array(example("astronaut"))[40:340, 100:450]
GRAY = PHOTO.mean(-1)
PSF = vtv.kernels.gaussian_kernel((1.5, 1, 1)).numpy()


@pytest.fixture
def random():
    return np.random.default_rng(0)


def awkward(image):
    return da.from_array(image, [max(1, n // 3 - 1) | 1 for n in image.shape])


def check(function, image, *arguments, blocks=2, most=0.03, **options):
    """The difference is a small share of what was removed, in every row, column and slice."""
    lazy = function(awkward(image), *arguments, **options)
    assert isinstance(lazy, da.Array) and lazy.npartitions >= blocks
    assert (lazy.shape, lazy.dtype) == (image.shape, image.dtype)
    options.pop("tile", None) if function is not vtv.deblur else None
    whole = function(image, *arguments, **options).astype(float)
    squares, removed = (lazy.compute() - whole) ** 2, np.nanmean((whole - image) ** 2)
    assert removed > 0 and squares.mean() < most**2 * removed
    for axis in range(image.ndim):
        others = tuple(x for x in range(image.ndim) if x != axis)
        assert squares.mean(others)[8:-8].max(initial=0) < (4 * most) ** 2 * removed


PLANES = {
    "photons": lambda random: random.poisson(GRAY / 4).astype(np.float32),
    "camera": lambda random: PHOTO + grain(random, PHOTO.shape, 8),
    "grey as RGB": lambda random: np.stack([random.normal(GRAY, 15)] * 3, -1),
    "RGBA": lambda random: np.dstack([random.normal(PHOTO, 15), np.full(GRAY.shape, 255.0)]),
    "mosaic": lambda random: random.normal(np.tile(mosaic(PHOTO, "RGGB")[:100], 3), 10),
    "jpeg": lambda random: through_jpeg(GRAY, 20) / 255,
    "padded": lambda random: np.pad(random.normal(GRAY + 300, 15), (0, 120)),
}


@pytest.mark.parametrize("kind", PLANES)
def test_a_plane(kind, random):
    check(vtv.denoise, PLANES[kind](random), tile=200)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 15},
        {"sigma": "auto", "strength": 0.7},
        {"model": "gray-small"},
        {"model": vtv.VTVSplitBregman(0.03)},
        {"rician": True},
        {"stripes": True},
    ],
    ids=str,
)
def test_options(options, random):
    image = abs(random.normal(GRAY + random.normal(0, 6, (len(GRAY), 1)), 15))
    check(vtv.denoise, image, tile=160, **options)


@pytest.mark.parametrize("noise", ["given", "auto", "photons", "growing", "correlated"])
@pytest.mark.slow
def test_a_stack(noise, random):
    clean = 100 * blobs(20, 40, 170).numpy()
    image = {
        "photons": random.poisson(clean / 4).astype(np.float32),
        "growing": random.normal(clean, np.geomspace(3, 20, 20)[:, None, None]),
        "correlated": clean + 8 * np.stack([grain(random, x.shape, 1) for x in clean]),
    }.get(noise, random.normal(clean, 10))
    check(vtv.denoise, image, {"given": 10, "auto": "auto"}.get(noise), axes="ZYX", tile=96)


@pytest.mark.slow
def test_a_stack_that_is_cut_along_its_slices(random):
    image = random.normal(blobs(24, 32, 150).numpy(), np.geomspace(0.05, 0.15, 150))
    check(vtv.denoise, image, axes="XYZ", tile=96)


def test_a_series_follows_each_channel_and_each_time(random):
    clean = blobs(6, 48, 64).numpy() * np.array([1, 900])[:, None, None, None]
    levels = np.array([0.03, 0.12])[:, None, None, None, None] * clean.max((1, 2, 3), keepdims=True)
    check(vtv.denoise, random.normal(clean, levels), axes="TCZYX")


def test_separate_pictures_and_bands(random):
    image = random.normal(GRAY[:64, :64], 15, (3, 64, 64)) * np.array([1, 0.01, 40])[:, None, None]
    for axes, x in (("NYX", image), ("YXC", image.transpose(1, 2, 0))):
        lazy = vtv.denoise(awkward(x), axes=axes)
        np.testing.assert_array_equal(lazy, vtv.denoise(x, axes=axes))


def test_stripes_are_those_of_the_whole_plane_in_any_block(random):
    stripes = random.normal(0, 6, (12, 60, 1)) + random.normal(0, 6, (12, 1, 170))
    volume = abs(random.normal(100 * blobs(12, 60, 170).numpy() - 20 + stripes, 4))
    check(vtv.denoise, volume, axes="ZYX", stripes=True, rician=True, tile=96)
    raw = random.normal(mosaic(PHOTO, "RGGB")[:100] + random.normal(0, 6, (100, 1)), 5)
    check(vtv.denoise, np.tile(raw, 3), stripes=True, tile=200)


def test_a_sharp_picture_comes_back_unchanged_as_it_does_in_memory():
    with pytest.warns(UserWarning, match="left as it is"):
        np.testing.assert_array_equal(vtv.deblur(awkward(GRAY[:96, :96])), GRAY[:96, :96])


def test_deblurring_a_stack(random):
    light = signal.fftconvolve(300 * blobs(14, 40, 200).numpy() ** 4, PSF, "same").clip(0)
    check(vtv.deblur, random.poisson(light).astype(np.float32), PSF, axes="ZYX", tile=80)


@pytest.mark.parametrize("model", [None, "deblur"])
def test_deblurring_a_plane(model, random):
    image = random.normal(ndimage.gaussian_filter(np.tile(GRAY[:48], 2), 1), 2)
    check(vtv.deblur, image, vtv.kernels.gaussian_kernel(1.0), tile=200, model=model)


@pytest.mark.parametrize("form", [np.asarray, da.from_array, zarr.array])
def test_inpainting(form, random):
    holes = ndimage.binary_dilation(random.random(GRAY.shape) < 0.003, iterations=4)[:100]
    image = np.stack([np.where(holes, 0, GRAY[:100])] * 2)
    check(vtv.inpaint, image, form(holes), axes="CYX", tile=128, blocks=4)


def test_the_chunks_and_the_library_make_no_difference(random):
    image = random.poisson(GRAY).astype(np.uint16)
    forms = awkward(image), da.from_array(image, (1000, 7)), zarr.array(image, chunks=(33, 50))
    first, *others = (vtv.denoise(x, tile=200).compute() for x in forms)
    assert all(np.array_equal(first, x) for x in others)


def test_a_sample_of_a_large_array_serves(monkeypatch, random):
    monkeypatch.setattr(sampling, "_WHOLE", 1000)
    monkeypatch.setattr(sampling, "_SIDE", 96)
    image = random.poisson(np.stack([GRAY[:200, i : i + 200] * 2 for i in range(8)])) + 5000.0
    check(vtv.denoise, image, axes="QYX", blocks=1)
    profile = vtv.measure_noise(awkward(image), axes="QYX")
    assert profile.ranges[0] == pytest.approx((5000, 5500), abs=40)
    check(vtv.denoise, image[0], profile, tile=100)


def test_a_long_series_is_only_sampled(random):
    read, counts = [], random.poisson(50, (1, 64, 256, 256)).astype(np.uint16)

    def chunk(block_id):
        read.append(block_id)
        return np.roll(counts, block_id, (1, 1, 2, 3))

    sides = (1,) * 300, (64,) * 2, (256,) * 2, (256,) * 2
    series = da.map_blocks(chunk, chunks=sides, meta=np.empty((0,) * 4, np.uint16))
    lazy = vtv.denoise(series, 7, axes="TZYX", model="gray-small")
    assert len(read) <= 128 and lazy.nbytes > 2e10
    assert lazy[17, 5].compute().std() < 2


def test_tasks_carry_a_name_and_no_weights(random):
    lazy = vtv.denoise(zarr.zeros((40, 1500, 1500), dtype="u2"), 3, axes="QYX", model="gray-large")
    tasks = [pickle.dumps(x) for x in dict(lazy.dask).values()]
    assert len(tasks) > 20 and max(map(len, tasks)) < 20_000


def test_masks_and_empty_blocks_stay(random):
    image = random.normal(GRAY, 10)
    image[:, 150:] = np.nan
    assert np.isnan(vtv.denoise(awkward(image), 10, tile=128)[:, -20:].compute()).all()
    masked = vtv.denoise(da.ma.masked_invalid(awkward(image)), 10, tile=128).compute()
    assert masked.mask[:, 150:].all() and (masked - GRAY).std() < 7


def test_threads_do_not_multiply_and_no_setting_changes(random):
    seen, layer = set(), vtv.VTVSplitBregman()

    def spy(*arguments):
        if threading.current_thread() is not threading.main_thread():
            seen.add(torch.get_num_threads())

    layer.register_forward_hook(spy)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with dask.config.set(num_workers=2):
            vtv.denoise(awkward(random.normal(GRAY, 10)), 10, model=layer, tile=128).compute()
            after = dask.delayed(torch.get_num_threads)().compute(), torch.get_num_threads()
    finally:
        torch.set_num_threads(before)
    assert seen == {1} and after == (2, 2)


def test_bad_input_is_refused_before_any_block_runs(random):
    with pytest.raises(ValueError, match="never negative"):
        vtv.denoise(awkward(random.normal(size=(64, 64))), rician=True)
    with pytest.raises(TypeError, match="complex"):
        vtv.denoise(da.zeros((8, 8), dtype=complex))
    with pytest.raises(ValueError, match="unknown sizes"):
        vtv.denoise((x := da.ones((8, 8)))[x[:, 0] > 0])
    with pytest.raises(ValueError, match="larger than the picture"):
        vtv.deblur(da.ones((4, 4)), np.ones((9, 9)))
    with pytest.warns(UserWarning, match="almost nothing was removed"):
        vtv.denoise(da.ones((64, 64)))
