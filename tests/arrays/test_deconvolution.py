"""`deblur` with a kernel and no other option, on data with the faults that real ones have."""

import warnings

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data
from skimage.restoration import richardson_lucy

import vtv_torch as vtv
from vtv_torch import kernels
from vtv_torch.cli import main
from vtv_torch.estimation.kernel_error import stray_power
from vtv_torch.estimation.noise_curve import fit_noise_curve
from vtv_torch.estimation.unmeasured import find_fill
from vtv_torch.solver import richardson_lucy as solver

from ..helpers import as_array, blobs, decibels, error, example, photo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GAUSSIAN = kernels.gaussian_kernel(1.5).numpy()
TURN = torch.linspace(0, 4, 80)
SHAKE = kernels.path_kernel(5 * TURN.sin(), 2.5 * (TURN - 2)).numpy()
PSF = kernels.microscope_psf(
    1.2, 520, (0.3, 0.12, 0.12), immersion=1.33, shape=(11, 15, 15)
).numpy()


def blurred(scene, kernel):
    return ndimage.convolve(scene, kernel.reshape(kernel.shape + (1,) * (scene.ndim - kernel.ndim)))


def random():
    return np.random.default_rng(0)


def shot(kernel=GAUSSIAN, sigma=1.5, channels=1):
    scene = 20 + 200 * as_array(photo(channels, 128, 144))
    return scene, random().normal(blurred(scene, kernel), sigma)


def as_bytes(image):
    return np.rint(image).clip(0, 255).astype(np.uint8)


def gain(result, degraded, scene, where=...):
    return decibels(result[where], scene[where]) - decibels(degraded[where], scene[where])


def points(shape, count, flux):
    scene, draw = np.zeros(shape), random()
    scene[*(draw.integers(5, side - 5, count) for side in shape)] = flux * draw.uniform(
        0.1, 1, count
    )
    return ndimage.gaussian_filter(scene, 0.6)


def lucy(image, kernel):
    """30 steps, on a mirrored image so that its edges are good too."""
    reach = [side // 2 for side in kernel.shape]
    padded = np.pad(image.astype(np.float64).clip(0), [(r, r) for r in reach], "reflect")
    return richardson_lucy(padded, kernel, 30, clip=False)[*(slice(r, -r) for r in reach)]


@pytest.mark.parametrize(("gain", "read", "offset"), [(1, 0, 0), (2.5, 3, 100), (0, 8, 500)])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_noise_curve(gain, read, offset, sparse):
    mean = blurred(points((200, 200), 80, 1e4) if sparse else 4 * shot()[0], GAUSSIAN)
    image = (gain * random().poisson(mean / gain) if gain else mean) + offset
    image = random().normal(image, read)
    curve = fit_noise_curve(torch.from_numpy(image), 0.0)
    for level in (200, 600):
        found = curve.variance(torch.tensor(level + offset)).sqrt()
        assert found == pytest.approx((gain * level + read**2) ** 0.5, rel=0.25 if sparse else 0.05)


def test_without_a_prior_or_momentum_the_solver_is_richardson_lucy():
    f = random().poisson(blurred(np.pad(points((24, 24), 6, 3e3), 20), SHAKE)).astype(np.float64)
    u = signal.fftconvolve(f, SHAKE[::-1, ::-1], "same")
    for _ in range(5):
        ratio = f / np.maximum(signal.fftconvolve(u, SHAKE, "same"), 1e-9)
        u = u * signal.fftconvolve(ratio, SHAKE[::-1, ::-1], "same")
    both = (torch.from_numpy(x).double()[None, None] for x in (f, SHAKE))
    ours, frame = solver.richardson_lucy(
        *both, solver.Anscombe(1, 1e-9), solver.Prior(damping=1e12), 5
    )
    np.testing.assert_allclose(frame.crop(ours)[0, 0], u, atol=1e-3)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_photograph_is_no_worse_than_with_the_layer(channels):
    scene, f = shot(SHAKE, 2.55, channels)
    ours, layer = (decibels(vtv.deblur(f, SHAKE, model=x), scene) for x in (None, "deblur"))
    assert ours > layer + (0.7 if channels == 3 else -0.1)


def test_a_kernel_that_is_a_little_too_wide():
    scene, f = shot(kernels.gaussian_kernel(1.3).numpy(), 0.0)
    assert gain(vtv.deblur(as_bytes(f), GAUSSIAN), f, scene) > 2.5


def test_a_noise_level_of_zero_is_still_regularised():
    scene, f = shot(kernels.gaussian_kernel(1.4).numpy(), 0.0)
    assert gain(vtv.deblur(f, GAUSSIAN), f, scene) > 2
    assert gain(vtv.deblur(f, GAUSSIAN, 0), f, scene) > 2


def test_a_kernel_that_is_plainly_wrong():
    line, across = (kernels.motion_kernel(13, angle) for angle in (30, 120))
    scene, f = shot(line.numpy())
    assert stray_power(torch.from_numpy(f).float(), line) < 0.02
    with pytest.warns(UserWarning, match="the kernel does not fit"):
        assert gain(vtv.deblur(f, across), f, scene) > -3


def test_points_on_black():
    scene = points((128, 128), 15, 6e4)
    f = random().poisson(blurred(scene, GAUSSIAN)).astype(np.uint16)
    result = vtv.deblur(f, GAUSSIAN)
    assert error(result, scene) < error(lucy(f, GAUSSIAN), scene)
    assert result.sum() / f.sum() == pytest.approx(1, abs=0.003)
    assert f.max() < 4095 < result.max()


def test_stars_with_wings_get_no_dark_ring():
    wings = (1 + np.hypot(*np.mgrid[-12:13, -12:13]) ** 2 / 5) ** -2.5
    f = random().poisson(300 + blurred(points((128, 128), 12, 2e5), wings / wings.sum())) * 1.0
    kernel = kernels.gaussian_kernel(1.2).numpy()
    result = vtv.deblur(f, kernel)
    assert lucy(f, kernel).min() < 150 and result.min() > 240 and result.max() > 1.5 * f.max()


@pytest.mark.parametrize("photons", [20, 500])
@pytest.mark.parametrize("kind", ["points", "cells"])
def test_a_stack_beats_richardson_lucy(kind, photons):
    shape = (20, 48, 48)
    scene = points(shape, 30, 1) if kind == "points" else (blobs(*shape).numpy() - 0.55).clip(0)
    scene = scene * (photons / blurred(scene, PSF).max())
    f = random().poisson(blurred(scene, PSF)).astype(np.uint16)
    result, floats = (vtv.deblur(x, PSF, axes="ZYX") for x in (f, f.astype(np.float32)))
    assert gain(result, lucy(f, PSF), scene) > 0.4 and floats.min() >= 0
    assert result.sum() / scene.sum() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("depth", [9, 16, 32])
def test_apertures_in_a_thin_stack_hold_the_true_flux(depth):
    psf = vtv.kernels.microscope_psf(
        1.1, 600, (0.3, 0.15, 0.15), immersion=1.33, shape=(21, 31, 31)
    ).numpy()
    scene, places = np.zeros((depth + 20, 102, 102)), [(y, x) for y in (20, 50) for x in (20, 50)]
    for y, x in places:
        scene[10 + depth // 2, y + 15, x + 15] = 4e4
    scene[8, 50, 50] = scene[-9, 18, 50] = 4e4  # outside of the stack
    scene = ndimage.gaussian_filter(scene, (0.7, 1.3, 1.3))
    f = random().poisson(signal.fftconvolve(scene, psf, "valid").clip(0) + 5).astype(np.float32)
    result = vtv.deblur(f, psf, axes="ZYX")[depth // 2 - 4 : depth // 2 + 5] - 5
    sums = [result[:, y - 7 : y + 8, x - 7 : x + 8].sum() for y, x in places]
    assert np.median(sums) == pytest.approx(4e4, rel=0.03)


def test_a_night_scene_with_lights_is_a_photograph():
    scene, lights = 0.2 * shot()[0], ndimage.binary_dilation(points(shot()[0].shape, 5, 1) > 0.01)
    f = as_bytes(random().normal(blurred(scene + 5000 * lights, SHAKE), 1.5))
    clear = ~ndimage.binary_dilation(f == 255, iterations=8)
    ours, named = (vtv.deblur(f, SHAKE, model=x)[clear] for x in (None, "gray-deblur"))
    assert gain(ours, f[clear], scene[clear]) > max(3, gain(named, f[clear], scene[clear]) - 0.1)


def test_a_scan_under_white_noise_is_as_clean_as_by_the_fixed_layer():
    scene = 0.3 + 0.2 * np.digitize(blobs(24, 56, 56).numpy(), (0.4, 0.6))
    f = random().normal(blurred(scene, PSF), 0.02)
    ours, fixed = (vtv.deblur(f, PSF, axes="ZYX", model=x) for x in (None, "fixed"))
    assert gain(ours, f, scene) > gain(fixed, f, scene) - 0.1


def test_each_channel_keeps_its_flux():
    scenes = [points((64, 64), 10, 1e4) + 5, 0.3 * shot()[0][:64, :64], points((64, 64), 5, 300)]
    f = random().poisson([blurred(x, GAUSSIAN) for x in scenes]).astype(np.float32)
    result = vtv.deblur(f, GAUSSIAN, axes="CYX")
    np.testing.assert_allclose(result.sum((1, 2)), f.sum((1, 2)), rtol=0.005)
    assert result.min() >= 0


@pytest.mark.parametrize("deep", [False, True])
def test_signed_data_stay_signed(deep):
    scene, kernel = (
        (blobs(16, 40, 40).numpy() - 0.5, PSF) if deep else (shot()[0] / 255 - 0.5, SHAKE)
    )
    f = random().normal(blurred(scene, kernel), 0.005)
    result = vtv.deblur(f, kernel, axes="ZYX"[-f.ndim :])
    assert gain(result, f, scene) > 2 and result.min() < f.min()


def test_a_type_that_must_clip_says_so():
    f = blurred(points((64, 64), 5, 1), GAUSSIAN)
    with pytest.warns(UserWarning, match="clipped to what uint16 holds"):
        assert vtv.deblur((f * (50_000 / f.max())).astype(np.uint16), GAUSSIAN).max() == 65535


def fills(shape):
    y, x = np.indices(shape)
    yield (x < y // 3) | (x > 100 + y // 3)
    yield np.hypot(y - 64, x - 72) > 55
    yield (abs(y - 50) < 12) & (abs(x - 60) < 20)


@pytest.mark.parametrize("fill", [*fills((128, 144))], ids=["shear", "disc", "block"])
@pytest.mark.parametrize("level", [0, -2000])
def test_a_fill_is_not_read_and_stays(fill, level):
    scene, f = (1000 + 4 * x for x in shot())
    f = np.where(fill, level, f).astype(np.int16)
    result = vtv.deblur(f, GAUSSIAN)
    assert gain(result, f, scene, ~fill) > 2.5 and (result[fill] == level).all()


def test_a_sheared_stack():
    scene = 200 + 2000 * blobs(16, 40, 56).numpy()
    z, _, x = np.indices(scene.shape)
    fill = (x < z) | (x > 40 + z) | (z == 15)
    f = np.where(fill, 0, random().poisson(blurred(scene, PSF))).astype(np.uint16)
    result = vtv.deblur(f, PSF, axes="ZYX")
    assert gain(result, f, scene, ~fill) > 2 and not result[fill].any()


def test_a_black_background_is_no_fill():
    square = np.pad(np.full((30, 30), 200.0), 20)
    for kernel in (GAUSSIAN, SHAKE, np.ones((3, 3)) / 9, np.ones((1, 9)) / 9):
        mean = blurred(square, kernel)
        for f in (mean, as_bytes(mean), random().poisson(mean), random().poisson(mean / 100)):
            result = vtv.deblur(f.astype(np.float32), kernel)
            assert gain(result, f, square * f.sum() / square.sum()) > 2
    assert find_fill(random().poisson(0.3, (64, 64, 1))) is None


def test_transparent_pixels_are_not_read(tmp_path):
    scene, f = shot(channels=3)
    hidden = next(fills(f.shape[:2]))
    f[hidden] = (255, 0, 255)
    image = as_bytes(np.dstack([f, 255 * ~hidden]))
    result = vtv.deblur(image, GAUSSIAN)
    assert gain(result[..., :3], f, scene, ~hidden) > 2.5 and (result == image)[hidden].all()
    Image.fromarray(image).save(source := tmp_path / "a.png")
    assert main(["deblur", str(source), "-o", str(tmp_path / "b.png"), "--gaussian", "1.5"]) == 0
    assert abs(np.asarray(Image.open(tmp_path / "b.png"), int) - result).max() <= 1


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 4095), (np.float32, 1)])
def test_clipped_lights(dtype, white):
    scene, lights = shot()[0] / 500, ndimage.binary_dilation(points((128, 144), 5, 1) > 0.04)
    scene[lights] = 40 if dtype != np.uint16 else 8  # which the type still holds
    f = (white * random().normal(blurred(scene, SHAKE), 0.005).clip(0, 1)).astype(dtype)
    result = vtv.deblur(f, SHAKE)
    assert gain(result.clip(0, white), f, white * scene.clip(0, 1), f < white) > 3
    assert np.median(result[lights]) >= white


@pytest.mark.parametrize("kernel", [GAUSSIAN, kernels.motion_kernel(9).numpy()])
def test_hot_pixels_and_dead_rows(kernel):
    scene, f = (4 * x for x in shot(kernel))
    live = np.delete(np.arange(len(f)), [40, 90, 91])
    intact = decibels(vtv.deblur(f, kernel)[live], scene[live])
    f[random().random(f.shape) < 0.002] = 4000
    f[40], f[90:92], f[:, 17] = 0, 0, 4000
    assert decibels(vtv.deblur(f, kernel)[live], scene[live]) > intact - 1


@pytest.mark.parametrize("dark", [False, True])
def test_tiles_leave_no_seam(dark):
    scene = points((96, 400), 40, 1e4) + 20 if dark else 255 * as_array(example("camera"))[100:196]
    f = random().poisson(blurred(scene, GAUSSIAN)).astype(np.float32)
    whole, tiled = (vtv.deblur(f, GAUSSIAN, tile=side) for side in (1008, 16))
    assert error(tiled, whole) < 0.05**2 * error(f, whole)


@pytest.mark.parametrize("shape", [(3, 3), (4, 40), (40, 40), (40, 40, 3), (2, 12, 12)])
@pytest.mark.parametrize("value", [0, 7, 255])
def test_a_constant_comes_back(shape, value):
    deep, image = len(shape) == 3 and shape[0] == 2, np.full(shape, value, np.uint8)
    with warnings.catch_warnings(action="error"):
        result = vtv.deblur(
            image, np.ones((5, 5, 5) if deep else (3, 3)), axes="ZYX" if deep else None
        )
    assert abs(result.astype(int) - value).max() <= 1


@pytest.mark.parametrize("brightness", [1.3, 3])
def test_an_overexposed_window(brightness):
    scene = 0.7 * shot()[0]
    scene[20:60, 80:120] = 255 * brightness
    f, scene = as_bytes(random().normal(blurred(scene, SHAKE), 2)), scene.clip(0, 255)
    assert gain(vtv.deblur(f, SHAKE), f, scene) > 4


def test_white_paper_is_no_light():
    page = np.where(data.page()[:, 150:] > 130, 255.0, 0)
    f = as_bytes(random().normal(blurred(page, SHAKE), 1))
    with warnings.catch_warnings(action="ignore"):
        ours, layer = (decibels(vtv.deblur(f, SHAKE, model=x), page) for x in (None, "deblur"))
    assert ours > layer - 1.5


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.uint32, np.int16, np.float32])
def test_a_black_frame_stays_black_without_a_warning(dtype):
    assert not vtv.deblur(np.zeros((32, 48), dtype), GAUSSIAN).any()
