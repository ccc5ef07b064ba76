"""Noise that is not white, and pictures that must not be harmed. Each input is made here."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import vtv_torch as vtv
from vtv_torch.estimation.mosaic import lattice_period, sites
from vtv_torch.io import EXAMPLES
from vtv_torch.kernels import gaussian_kernel, motion_kernel

from ..helpers import as_array, blobs, decibels, example, through_jpeg


@pytest.fixture
def random():
    return np.random.default_rng(0)


def scene(name="coffee", gray=False, side=192):
    pixels = 255 * as_array(example(name))[100 : 100 + side, 150 : 150 + side]
    return pixels.mean(-1) if gray and pixels.ndim == 3 else pixels


def as_bytes(values):
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def grain(random, shape, level):
    """Correlated in space and between the channels, as a camera's noise is."""
    noise = ndimage.gaussian_filter(random.normal(size=shape), (0.8, 0.8, 0.7)[: len(shape)])
    return noise * (level / noise.std())


@pytest.mark.parametrize("gray", [False, True])
def test_correlated_noise_is_removed_where_a_white_estimate_misses_it(gray, random):
    clean = ndimage.zoom(scene(gray=gray, side=100), (2, 2, 1)[: 3 - gray], order=1)
    degraded = through_jpeg(clean + grain(random, clean.shape, 8), 92)
    ours, white = (decibels(vtv.denoise(degraded, sigma), clean) for sigma in (None, "auto"))
    assert ours > decibels(degraded, clean) + 3.5 and ours > white + 3


@pytest.mark.parametrize(("peak", "gain", "offset"), [(40, 4, 100), (300, 9, 2000), (3, 1, 0)])
def test_photon_counts_beside_an_anscombe_transform_that_knows_the_gain(peak, gain, offset, random):
    expected = peak * scene("astronaut", gray=True) / 255
    counts = random.poisson(expected)
    stable = vtv.denoise(2 * np.sqrt(counts + 3 / 8), 1.0)
    ours = (vtv.denoise((gain * counts + offset).astype(np.float32)) - offset) / gain
    assert decibels(ours, expected, peak) > decibels(stable**2 / 4 - 1 / 8, expected, peak) - 0.5


def test_noise_under_jpeg(random):
    clean = scene()
    degraded = through_jpeg(clean + random.normal(0, 15, clean.shape), 75)
    assert decibels(vtv.denoise(degraded), clean) > decibels(degraded, clean) + 2


@pytest.mark.parametrize(
    ("kernel", "quality", "gray"),
    [(motion_kernel(9, 30), 85, True), (gaussian_kernel(1.5), 70, False)],
)
def test_deblurring_counts_jpeg_as_noise(kernel, quality, gray):
    clean = scene(gray=gray, side=128)
    blurred = ndimage.convolve(clean, kernel.numpy() if gray else kernel.numpy()[..., None])
    degraded, clean = through_jpeg(blurred, quality)[3:, 5:], clean[3:, 5:]  # off its grid
    ours, told, white = (
        decibels(vtv.deblur(degraded, kernel, s, model="deblur"), clean) for s in (None, 3, "auto")
    )
    assert ours > told - 0.7 and ours > white + 2
    assert decibels(vtv.deblur(degraded, kernel), clean) > told - 0.7
    plain = as_bytes(blurred)
    assert np.array_equal(vtv.deblur(plain, kernel), vtv.deblur(plain, kernel, "auto"))


def mosaic(rgb, order):
    raw = np.empty(rgb.shape[:2])
    for site, color in zip(sites(2), order, strict=True):
        raw[site] = rgb[site][..., "RGB".index(color)]
    return raw


@pytest.mark.parametrize("order", ["RGGB", "GBRG"])
def test_a_mosaic_is_restored_as_its_four_planes(order, random):
    clean = 400 + 13 * mosaic(scene(), order)
    degraded = (clean + random.normal(0, 120, clean.shape)).clip(0).astype(np.uint16)
    apart = degraded.copy()
    for site in sites(2):
        apart[site] = vtv.denoise(degraded[site], 120, model="gray")
    assert decibels(vtv.denoise(degraded), clean) > decibels(apart, clean) - 0.5
    assert decibels(vtv.denoise(degraded, 120), apart, 4095) > 60
    assert np.array_equal(vtv.denoise(degraded, 120), vtv.denoise(degraded, 120, model="gray"))
    assert decibels(vtv.denoise(degraded, 120, bayer=False), apart, 4095) < 50
    assert decibels(vtv.denoise(degraded, model="gray-real"), clean) > decibels(degraded, clean) + 2


@pytest.mark.parametrize("name", EXAMPLES)
def test_what_is_a_mosaic_and_what_is_not(name, random):
    image = as_array(example(name))
    gray = image if image.ndim == 2 else image.mean(-1)
    stripes = 0.05 * (np.arange(len(gray)) % 2)[:, None]
    for level in (0, 0.05):
        noise = random.normal(0, level, gray.shape)
        assert all(lattice_period(x + noise) == 1 for x in (gray, gray + stripes))
        assert lattice_period((gray + noise)[:64, :64]) == 1
        assert image.ndim == 2 or lattice_period(mosaic(image, "BGGR") + noise) == 2


@pytest.mark.parametrize("gray", [False, True])
def test_salt_and_pepper(gray, random):
    clean = as_bytes(scene(gray=gray, side=128))
    draw = random.random(clean.shape)
    degraded = np.where(draw < 0.025, 0, np.where(draw > 0.975, 255, clean)).astype(np.uint8)
    median = ndimage.median_filter(degraded, (3, 3, 1)[: clean.ndim])
    assert decibels(vtv.denoise(degraded, outliers=True), clean) > decibels(median, clean) + 5


def test_hot_and_dead_pixels_among_noise(random):
    clean = 500 + 8 * scene(gray=True, side=128)
    degraded = clean + random.normal(0, 40, clean.shape)
    draw = random.random(clean.shape)
    faulty = np.where(
        draw < 0.002, 0, degraded + (draw > 0.995) * random.uniform(1e3, 5e4, clean.shape)
    )
    ours, ideal = vtv.denoise(faulty, outliers=True), vtv.denoise(degraded)
    assert decibels(ours, clean) > decibels(ideal, clean) - 1


@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize(("paper", "ink"), [("white", "navy"), ("#202020", "#e0e0a0")])
def test_a_drawing_is_left_alone(mode, paper, ink):
    image = Image.new(mode, (256, 192), paper)
    draw = ImageDraw.Draw(image)
    for line in range(14):
        text = f"{line}: Total variation, 0123456789 = f(x) + g(y) / h(z)"
        draw.text((3, 13 * line), text, fill=ink, font=ImageFont.load_default(10))
    draw.ellipse((150, 90, 240, 180), "teal", "black")
    pixels = np.array(image)
    assert np.abs(vtv.denoise(pixels).astype(int) - pixels).max() <= 2


def test_clean_photographs_come_back_nearly_unchanged():
    pictures = [as_bytes(255 * as_array(example(name))[:320, :320]) for name in EXAMPLES]
    scores = [decibels(vtv.denoise(picture), picture) for picture in pictures]
    assert np.median(scores) > 43 and min(scores) > 36


@pytest.mark.parametrize("sigma", [10, 25])
@pytest.mark.parametrize("gray", [False, True])
def test_white_noise_is_removed_nearly_as_well_as_when_told(sigma, gray, random):
    losses = []
    for name in ("astronaut", "coffee"):
        clean = scene(name, gray, 256)
        degraded = as_bytes(clean + random.normal(0, sigma, clean.shape))
        losses.append(
            decibels(vtv.denoise(degraded, sigma), clean) - decibels(vtv.denoise(degraded), clean)
        )
    assert np.mean(losses) < 0.3


@pytest.mark.parametrize("gray", [False, True])
@pytest.mark.parametrize("cover", [0, 255, 90])
def test_bars_and_highlights_do_not_mislead_the_measurement(cover, gray, random):
    clean = scene(gray=gray)
    degraded = as_bytes(clean + random.normal(0, 12, clean.shape))
    framed = np.pad(degraded, ((101, 91), (7, 12), (0, 0))[: clean.ndim], constant_values=cover)
    result = vtv.denoise(framed)
    assert decibels(result[101:-91, 7:-12], clean) > decibels(vtv.denoise(degraded), clean) - 0.3
    assert np.abs(result[:80].astype(int) - cover).max() <= 2


@pytest.mark.parametrize("shape", [(64, 64), (64, 64, 3)])
def test_pictures_with_nothing_to_measure(shape):
    ramp = np.indices(shape).sum(0) + 50.0
    for image in (np.zeros(shape), np.full(shape, 7, np.uint8), ramp / 255, as_bytes(ramp)):
        assert np.array_equal(vtv.denoise(image), image)


@pytest.mark.parametrize("gray", [False, True])
def test_tiles_agree_with_the_whole(gray, random):
    clean = (
        np.hstack([scene(gray=gray)[:64], 0.3 * scene("astronaut", gray)[:64]] * 2)[:, :701] / 255
    )
    degraded = clean + (0.02 + 0.1 * clean) * grain(random, clean.shape, 1)
    difference = np.abs(vtv.denoise(degraded, tile=200) - vtv.denoise(degraded))
    assert difference[:, 32:-32].max() < 0.002  # the picture's own ends meet in the periodic frame


@pytest.mark.parametrize("photons", [1, 5, 15, 30, 200])
def test_photons_on_crowded_structures_are_no_print(photons):
    for clean in photons * blobs(4, 96, 96).numpy() ** 3:
        counts = np.random.default_rng(0).poisson(clean).astype(np.float32)
        assert decibels(vtv.denoise(counts), clean) > decibels(counts, clean) + 5
