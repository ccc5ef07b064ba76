"""`denoise`, `deblur` and `inpaint` take any array, and give what the command gives."""

import warnings

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import vtv_torch as vtv
from vtv_torch.cli import main
from vtv_torch.kernels import motion_kernel

from ..helpers import as_array, assert_restored, decibels, denoise_file, noisy, pair, photo

pytestmark = pytest.mark.filterwarnings("error")


def read_only(array):
    array.flags.writeable = False
    return array


ARRAYS = {
    "RGB": lambda: (pair(3)[1], None),
    "RGBA": lambda: (np.dstack([pair(3)[1], pair()[0]]), None),
    "big-endian 12-bit": lambda: (pair(1, ">u2", 4095)[1], None),
    "signed": lambda: (pair(1, np.int16, 4000, -2000)[1], None),
    "tiny": lambda: (pair(3, np.float32, 1e-6)[1], None),
    "channels first": lambda: (np.moveaxis(pair(3)[1], -1, 0), "SYX"),
    "stack": lambda: (np.stack([pair(1, np.uint16, s)[1] for s in (900, 4000)]), "ZYX"),
    "bands": lambda: (np.dstack([pair(1, np.uint16, s)[1] for s in (90, 4000)]), "YXC"),
    "read-only, reversed": lambda: (read_only(pair()[1][::-1]), None),
}


@pytest.mark.parametrize("sigma", [None, "auto"])
@pytest.mark.parametrize("kind", ARRAYS)
def test_the_command_gives_the_same_pixels(kind, sigma, tmp_path):
    array, axes = ARRAYS[kind]()
    before, result = array.copy(), vtv.denoise(array, sigma, axes=axes)
    assert (result.shape, result.dtype) == (array.shape, array.dtype)
    assert np.array_equal(array, before) and not np.array_equal(result, before)
    np.save(tmp_path / "a.npy", array)
    options = [f"--axes={axes}"] * bool(axes) + [f"--sigma={sigma}"] * bool(sigma)
    written = np.load(denoise_file(tmp_path / "a.npy", *options))
    assert np.array_equal(written, result) and written.dtype == result.dtype


def test_deblur_and_inpaint_are_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, kernel, holes = (
        ndimage.convolve(pair(3)[1], motion_kernel(5, 30)[..., None]),
        motion_kernel(5, 30),
        np.random.default_rng(0).random((48, 64)) > 0.8,
    )
    for name, array in (("a", image), ("k", 7 * kernel), ("m", holes)):
        np.save(name, array)
    for line, expected in (
        ("deblur --kernel k.npy", vtv.deblur(image, kernel)),
        ("deblur --kernel k.npy --sigma 4 --strength 2", vtv.deblur(image, kernel, 8)),
        ("inpaint --mask m.npy --sigma 0", vtv.inpaint(image, holes)),
        ("inpaint --mask m.npy", vtv.inpaint(image, holes, "auto")),
    ):
        assert main([*line.split(), "a.npy", "-o", "b.tif", "--overwrite"]) == 0
        assert np.abs(tifffile.imread("b.tif").astype(int) - expected).max() <= ("kernel" in line)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32, torch.bfloat16])
def test_a_batch_of_tensors_is_its_pictures(dtype):
    pictures = np.stack([pair(3)[1], pair(3)[1] // 3, np.dstack([pair()[1]] * 3)])
    batch = torch.from_numpy(pictures).movedim(-1, 1).to(dtype).requires_grad_(dtype != torch.uint8)
    result = vtv.denoise(batch)
    assert (result.dtype, result.shape, result.requires_grad) == (dtype, batch.shape, False)
    for ours, picture in zip(result, pictures, strict=True):
        alone = vtv.denoise(picture if dtype == torch.uint8 else picture.astype(np.float32))
        assert torch.equal(ours.movedim(0, -1), torch.from_numpy(alone).to(dtype))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [None, 0.06])
def test_scale_does_not_matter(channels, sigma):
    clean, degraded = pair(channels, np.float32, 1)
    scores = [
        decibels(vtv.denoise(degraded * scale, sigma and sigma * scale), clean * scale, scale)
        for scale in (1, 1e-3, 255, 65535)
    ]
    assert max(scores) - min(scores) <= 0.2


def test_a_guess_that_could_be_wrong_names_axes():
    rgb = pair(3)[1]
    for image in (np.moveaxis(rgb, -1, 0), np.dstack([rgb, rgb]), torch.from_numpy(rgb)):
        with pytest.warns(UserWarning, match="Pass axes") as caught:
            result = vtv.denoise(image, 15)
        assert caught[0].filename == __file__
    assert np.array_equal(result, vtv.denoise(rgb, 15))
    with pytest.warns(UserWarning, match="alpha channel that is left alone"):
        vtv.denoise(np.random.default_rng(0).random((20, 20, 4)), 0.1)


def test_any_order_of_axes():
    stack = np.stack([pair(3)[1], pair(3)[1][::-1]])
    expected = vtv.denoise(stack, 15, axes="TYXS")
    assert np.array_equal(
        vtv.denoise(stack.transpose(2, 3, 0, 1), 15, axes="xsty"), expected.transpose(2, 3, 0, 1)
    )


@pytest.mark.parametrize("sigma", [None, "auto"])
def test_each_band_has_its_own_range_and_noise(sigma):
    spans = (300, 20000, 1500)
    clean, degraded = (
        np.dstack(x) for x in zip(*(pair(1, np.uint16, s) for s in spans), strict=True)
    )
    result = vtv.denoise(degraded, sigma, axes="YXC")
    for band in range(3):
        alone = vtv.denoise(degraded[..., band], 0.06 * spans[band])
        assert decibels(result[..., band], clean[..., band]) > decibels(alone, clean[..., band]) - 1


def test_strength():
    clean, degraded = pair(3)
    copy, gentle, full = (vtv.denoise(degraded, strength=s) for s in (0, 0.5, 1))
    assert np.array_equal(copy, degraded) and not np.shares_memory(copy, degraded)
    assert decibels(gentle, degraded) > decibels(full, degraded) + 1
    assert np.array_equal(vtv.denoise(degraded, 30, strength=0.5), vtv.denoise(degraded, 15))
    assert_restored(full, clean, degraded)


def test_nan_is_filled_and_a_masked_array_keeps_what_it_hides():
    clean, degraded = pair(1, np.float32, 1)
    holed = degraded.copy()
    holed[5:8, 9:12], holed[:20, 50:] = np.nan, -9999
    result = vtv.denoise(np.ma.masked_equal(holed, -9999))
    assert np.array_equal(result.mask, holed == -9999) and (result.data[:20, 50:] == -9999).all()
    assert_restored(np.where(result.mask, clean, result.data), clean, degraded)


def test_inpaint_keeps_the_rest_and_never_reads_the_holes():
    image, holes = 1e3 * as_array(photo(3, 48, 64)), np.random.default_rng(0).random((48, 64)) > 0.7
    result = vtv.inpaint(np.where(holes[..., None], -1e12, image), holes)
    assert np.array_equal(result[~holes], image[~holes]) and decibels(result, image, 1e3) > 33
    first = torch.from_numpy(np.where(holes[..., None], -1e12, image)).movedim(-1, 0)[None]
    for shape in ((48, 64), (1, 48, 64), (1, 1, 48, 64)):
        ours = vtv.inpaint(first, torch.from_numpy(holes).reshape(shape))
        assert np.array_equal(ours[0].movedim(0, -1), result)


def test_memory_maps_booleans_and_the_smallest_pictures(tmp_path):
    np.save(tmp_path / "a.npy", pair()[1])
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    assert np.array_equal(vtv.denoise(mapped), vtv.denoise(np.array(mapped)))
    assert vtv.denoise(mapped > 128, 20).dtype == bool
    for shape in ((1, 1), (1, 9), (7, 5, 3), (11, 300)):
        tiny = np.random.default_rng(0).random(shape)
        with pytest.warns(UserWarning, match="too thin to measure.*sigma"):
            assert np.array_equal(vtv.denoise(tiny), tiny)
        assert vtv.denoise(tiny, 0.1).shape == shape


def test_a_model_may_be_a_layer_or_a_file_that_changes(tmp_path):
    image = as_array(noisy(photo(1, 32, 32), 0.1).clamp(0, 1))
    for lam in (0.01, 0.05):
        layer = vtv.VTVSplitBregman(lam, learnable=True)
        layer.save_pretrained(tmp_path / "w", overwrite=True)
        assert np.array_equal(
            vtv.denoise(image, model=tmp_path / "w"), vtv.denoise(image, model=layer)
        )
        assert layer.strength.learned.requires_grad


IMAGE = np.zeros((8, 9))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vtv.denoise(IMAGE, axes="ZYX"), r"axes must have one letter .*\(8, 9\)"),
        (lambda: vtv.denoise(IMAGE, axes="YY"), "axes must"),
        (lambda: vtv.denoise(IMAGE, axes="HW"), "axes must"),
        (lambda: vtv.denoise(IMAGE, axes=(0, 1)), "axes must"),
        (lambda: vtv.denoise(IMAGE[:0]), "image must have two or more axes, none empty"),
        (lambda: vtv.denoise(IMAGE[0]), "image must have two or more axes"),
        (lambda: vtv.denoise(IMAGE.astype(object)), "image must be .* real numbers.*object"),
        (lambda: vtv.denoise(IMAGE.astype(str)), "image must be .* real numbers"),
        (lambda: vtv.denoise(IMAGE + 1j), "image must be .*complex"),
        (lambda: vtv.denoise("photo.jpg"), "image must be a NumPy array or a tensor"),
        (lambda: vtv.denoise(IMAGE + np.nan), "no finite pixel"),
        (lambda: vtv.denoise(IMAGE, -1), "sigma must be a finite number of at least 0"),
        (lambda: vtv.denoise(IMAGE, strength=-1), "strength must be a finite number"),
        (lambda: vtv.denoise(IMAGE, model=3), "model must be a name, a path or"),
        (lambda: vtv.denoise(IMAGE, model="color"), "the model takes 3 channels"),
        (
            lambda: vtv.denoise(np.dstack([IMAGE, IMAGE, IMAGE + 1]), bayer=True),
            "one value at each",
        ),
        (lambda: vtv.deblur(IMAGE, np.ones((2, 2, 2))), "the kernel is 3-D, and this is a single"),
        (lambda: vtv.deblur(IMAGE, "motion"), "a kernel is one real 2-D or 3-D array"),
        (lambda: vtv.deblur(IMAGE, np.ones((9, 2))), "the kernel, 2×9, is larger"),
        (lambda: vtv.deblur(IMAGE, [[1, -1]]), "the kernel sums to zero"),
        (lambda: vtv.inpaint(IMAGE, IMAGE.T > 0), r"holes must have the shape \(H, W\) = \(8, 9\)"),
        (lambda: vtv.inpaint(IMAGE, IMAGE + 0.5), "holes must be booleans"),
        (lambda: vtv.inpaint(IMAGE, IMAGE == 0), "no finite pixel outside the holes"),
    ],
)
def test_bad_input_is_named(call, message):
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises((TypeError, ValueError), match=message),
    ):
        call()
