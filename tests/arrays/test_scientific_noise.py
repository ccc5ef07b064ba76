"""Noise that a change of range or of scale brings out, and the options that name a kind."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

import vtv_torch as vtv
from vtv_torch.arrays.methods.whitening import denoised
from vtv_torch.arrays.profile import NoiseModel
from vtv_torch.estimation.mosaic import sites
from vtv_torch.estimation.noise_curve import NoiseCurve

from ..helpers import blobs, decibels, through_jpeg
from .test_noise_kinds import as_bytes, grain, mosaic, scene

Y, X = np.mgrid[:192, :192]
RADIUS = np.hypot(Y - 96, X - 96)
FACE = scene("astronaut", gray=True) / 255


@pytest.fixture
def random():
    return np.random.default_rng(0)


def gain(result, noisy, clean, where=...):
    result, noisy, clean = (np.asarray(x, float)[where] for x in (result, noisy, clean))
    return decibels(result, clean) - decibels(noisy, clean)


def head(random):
    clean = np.where(RADIUS < 70, 1020 + 30 * FACE, np.where(RADIUS < 78, 2400, 20.0))
    noisy = np.rint(clean + grain(random, clean.shape, 2)).astype(np.int16)
    noisy[RADIUS > 95] = -2000
    return noisy, clean


def stars(random):
    points = (random.random((192, 192)) < 0.002) * random.pareto(0.8, (192, 192))
    clean = (100 + ndimage.gaussian_filter(300 * points, 1.4)).clip(0, 60_000)
    return random.poisson(clean).astype(np.float32), clean


def sunny(random, gray=False):
    clean = (scene("astronaut", gray) / 255) ** 2.2
    clean[np.hypot(Y - 30, X - 160) < 12] = 1000
    return (random.poisson(300 * clean) / 300).astype(np.float32), clean


def enlarged(random, factor, filter_=Image.BICUBIC, gray=True):
    clean = as_bytes(scene("astronaut", gray, side=96))
    pair = as_bytes(random.normal(clean, 15)), clean
    return [np.asarray(Image.fromarray(x).resize([int(96 * factor)] * 2, filter_)) for x in pair]


def test_faint_grain_in_a_scan(random):
    noisy, clean = head(random)
    result = vtv.denoise(noisy)
    assert gain(result, noisy, clean, RADIUS < 65) > 4
    assert (result[RADIUS > 95] == -2000).all() and abs(result - noisy).max() < 15


def test_faint_grain_in_a_volume(random):
    noisy, clean = (np.stack(x) for x in zip(*[head(random) for _ in range(6)], strict=True))
    result = vtv.denoise(noisy, axes="ZYX")
    assert gain(result, noisy, clean, (..., RADIUS < 65)) > 6
    assert (result[:, RADIUS > 95] == -2000).all()


def test_stars_keep_their_flux_and_the_sky_gets_smooth(random):
    noisy, clean = stars(random)
    result = vtv.denoise(noisy)
    assert (
        gain(result, noisy, clean, clean > 200) > -0.3
        and gain(result, noisy, clean, clean < 110) > 10
    )
    assert result[clean > 200].sum() == pytest.approx(noisy[clean > 200].sum(), rel=0.005)


def test_a_hole_in_a_wide_range_is_filled_from_around_it(random):
    noisy, clean = head(random)
    noisy = noisy.astype(np.float32)
    noisy[90:93, 90:93] = np.nan
    assert abs(vtv.denoise(noisy) - clean)[90:93, 90:93].max() < 10


def test_a_compressed_plate_is_no_print(random):
    """Its finest details were cleared where they are small, which leaves equal neighbours."""
    clean = 3500 + 3 * stars(random)[1].clip(0, 3000)
    noisy = clean + grain(random, clean.shape, 150)
    means = noisy.reshape(96, 2, 96, 2).mean((1, 3)).repeat(2, 0).repeat(2, 1)
    cleared = (random.random((96, 96)) < 0.5).repeat(2, 0).repeat(2, 1) & (clean < 4000)
    noisy = np.where(cleared, means, noisy).astype(np.int16)
    assert gain(vtv.denoise(noisy), noisy, clean, clean < 3900) > 6


@pytest.mark.parametrize("gray", [False, True])
def test_linear_light_with_a_sun(gray, random):
    noisy, clean = sunny(random, gray)
    result = vtv.denoise(noisy)
    shown = (x.clip(0, 1) ** (1 / 2.2) for x in (result, noisy, clean))
    assert gain(*shown, np.hypot(Y - 30, X - 160) > 25) > 3
    assert result.sum() == pytest.approx(noisy.sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("sigma", "model"),
    [(None, None), ("auto", None), (30, None), (None, "gray-real"), (30, "gray")],
)
@pytest.mark.parametrize("padding", [0, 65535])
def test_padding_misleads_nothing_and_stays(sigma, model, padding, random):
    clean, inside = 300 + 765 * FACE, RADIUS < 60
    noisy = np.where(inside, random.normal(clean, 30), padding).astype(np.uint16)
    result = vtv.denoise(noisy, sigma, model=model)
    assert gain(result, noisy, clean, inside) > 4 and (result[~inside] == padding).all()


@pytest.mark.parametrize(
    ("factor", "filter_", "gray"),
    [(2, 0, True), (3, 0, False), (2.5, 0, True), (3, 2, False), (4, 3, True), (6, 1, True)],
)
def test_enlarged_pictures(factor, filter_, gray, random):
    noisy, clean = enlarged(random, factor, filter_, gray)
    assert gain(vtv.denoise(noisy), noisy, clean) > 4.5
    assert decibels(vtv.denoise(clean), clean) > 38


def test_tiles_of_an_enlarged_picture_agree_with_the_whole(random):
    noisy = np.hstack([enlarged(random, 3)[0][:200]] * 3)[:, :-5] / 255
    assert abs(vtv.denoise(noisy, tile=400) - vtv.denoise(noisy))[:, 32:-32].max() < 0.008


@pytest.mark.parametrize("photons", [1, 5])
@pytest.mark.parametrize("kind", ["cells", "net", "wrinkles"])
def test_few_photons_need_no_other_strength(kind, photons, random):
    field = ndimage.gaussian_filter(random.normal(size=(128, 128)), 2 + 2 * (kind == "net"))
    shapes = {"cells": blobs(4, 128, 128)[0].numpy() ** 3, "net": np.exp(-((50 * field) ** 2))}
    clean = shapes.get(kind, abs(field))
    clean = photons * clean / np.quantile(clean, 0.99)
    counts = random.poisson(clean).astype(np.float32)
    own, *others = (gain(vtv.denoise(counts, strength=x), counts, clean) for x in (1, 0.6, 1.5, 3))
    assert own > max(others) - 1 and own > 5
    change = vtv.denoise(counts.astype(np.uint8)) - vtv.denoise(counts)
    assert abs(ndimage.uniform_filter(change, 4)).mean() < 0.15  # rounding keeps sums, not pixels


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_clean_texture_is_left_alone(name):
    texture = getattr(data, name)()
    for image in (texture[:192, :192], texture[:192, :192] // 2 + 20, texture[::2, ::2]):
        assert decibels(vtv.denoise(image), image) > 40


@pytest.mark.parametrize("share", [0.5, 3.0])
def test_the_inverse_of_speckles_logarithm_stays_near_the_data(share):
    """Even if the layer errs upwards, as it can beside channels of a far wider range."""
    noise, image = NoiseModel(NoiseCurve(share, 1e-3, power=2)), torch.full((1, 16, 16), 0.1)
    result = denoised(noise, lambda x, *_, **__: x + 1, 1.0, image, None)
    sigma = share * 0.1
    assert (result - image).abs().max() < 25 * sigma


def test_sharp_anatomy_is_not_taken_for_photon_noise(random):
    clean = np.where(RADIUS < 60, 400 + 1600 * ndimage.zoom(blobs(2, 576, 576)[0], 1 / 3) ** 4, 0)
    noisy = np.hypot(random.normal(clean, 14), random.normal(0 * clean, 14)).astype(np.uint16)
    assert (vtv.denoise(noisy) - noisy.astype(float))[RADIUS < 55].std() < 25


@pytest.mark.parametrize(("quality", "gray"), [(10, True), (30, False), (50, True)])
def test_coarse_jpeg_is_deblocked_within_its_steps(quality, gray):
    clean = as_bytes(scene("astronaut", gray))
    packed = through_jpeg(clean, quality)
    result = vtv.denoise(packed)
    assert gain(result, packed, clean) > 0.8
    assert gain(vtv.denoise(packed[3:, 5:]), packed[3:, 5:], clean[3:, 5:]) > 0.8
    if gray:  # compressed again, it gives the same file
        assert (through_jpeg(result, quality) == packed).mean() > 0.9


@pytest.mark.parametrize("quality", [60, 90])
def test_finer_jpeg_is_not_deblocked_and_not_harmed(quality, caplog):
    packed = through_jpeg(clean := scene("astronaut"), quality)
    with caplog.at_level("INFO", "vtv_torch"):
        assert gain(vtv.denoise(packed), packed, clean) > -0.2 and "JPEG" not in caplog.text


def test_a_mosaics_planes_are_measured_together(random):
    gaps = []
    for name in ("coffee", "astronaut", "chelsea", "rocket"):
        for sigma in (8, 20):
            clean = mosaic(scene(name), "RGGB")
            noisy, given = random.normal(clean, sigma), np.empty_like(clean)
            for site in sites(2):
                given[site] = vtv.denoise(noisy[site], sigma)
            gaps.append(decibels(given, clean) - decibels(vtv.denoise(noisy), clean))
    assert np.mean(gaps) < 0.3


@pytest.mark.parametrize("kind", ["disc", "labels", "lines", "outlines", "checks"])
@pytest.mark.filterwarnings("ignore:almost no noise")
def test_shapes_are_neither_photons_nor_jpeg(kind, random):
    field = ndimage.gaussian_filter(random.normal(size=RADIUS.shape), 4)
    image = {
        "disc": 200 * (RADIUS < 50),
        "labels": ndimage.label(field > 0.03)[0],
        "lines": 255 * ((X % 13 == 0) | ((X + Y) % 17 == 0)),
        "outlines": 255 * (1 - abs(field / np.hypot(*np.gradient(field)))).clip(0),
        "checks": 60 + 90 * ((X // 6 + Y // 10) % 2),
    }[kind]
    for x in (as_bytes(image), as_bytes(image).astype(np.float32)):
        assert abs(vtv.denoise(x) - x.astype(float)).max() <= 0.03 * x.max()


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_a_sharp_volume_needs_no_sigma(order, random):
    clean = blobs(32, 96, 120).numpy()[::2].transpose(order)
    noisy = random.normal(clean, 0.04)
    found, given = (decibels(vtv.denoise(noisy, s, axes="ZYX"), clean) for s in (None, 0.04))
    assert found > given - 0.25


@pytest.mark.parametrize("shape", [(192, 1), (1, 192)])
@pytest.mark.parametrize("gray", [True, False])
def test_stripes_along_either_axis(shape, gray, random):
    clean = 25 + 0.8 * scene("astronaut", gray)
    offsets = random.normal(0, 8, shape if gray else (*shape, 1))
    noisy = as_bytes(random.normal(clean + offsets, 6))
    with_it, without = (gain(vtv.denoise(noisy, stripes=x), noisy, clean) for x in (True, False))
    assert with_it > max(5, without + 2)


def test_single_bad_lines_go_and_a_horizon_stays(random):
    clean = 60 + 100 * FACE + 50 * (Y > 100)
    noisy = random.normal(clean + 30 * (X == 17) - 25 * (Y == 50), 5)
    error = vtv.denoise(noisy, stripes=True) - clean
    assert abs(error.mean(0)).max() < 3 and abs(error.mean(1)).max() < 3


@pytest.mark.parametrize("name", ["coffee", "camera", "rocket"])
def test_stripes_changes_nothing_where_there_are_none(name, random):
    clean = scene(name, gray=True)
    noisy = random.normal(clean, 10)
    with_it, without = (decibels(vtv.denoise(noisy, stripes=x), clean) for x in (True, False))
    assert abs(with_it - without) < 0.2


@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("depth", [1, 4])
def test_rician_removes_the_floor(sigma, depth, random):
    clean = np.broadcast_to(100 * FACE**2 * (RADIUS < 80), (depth, 192, 192))
    noisy = np.hypot(random.normal(clean, 10), random.normal(0 * clean, 10)).astype(np.float32)
    result = vtv.denoise(noisy, sigma, rician=True, axes="ZYX")
    assert gain(result, noisy, clean) > 8 and 0 <= result[:, RADIUS > 85].mean() < 4


def test_rician_refuses_what_is_no_magnitude(random):
    with pytest.raises(ValueError, match="rician is for magnitudes, which are never negative"):
        vtv.denoise(random.normal(size=(32, 32)), rician=True)
    with pytest.raises(ValueError, match=r"rician is for magnitudes.*in colour"):
        vtv.denoise(scene(), rician=True)


@pytest.mark.parametrize("sigma", [None, "auto"])
def test_it_says_when_it_found_nothing(sigma, recwarn, random):
    with pytest.warns(UserWarning, match="almost nothing was removed. Pass sigma"):
        vtv.denoise(as_bytes(30 + 200 * (RADIUS < 50)), sigma)
    vtv.denoise(random.normal(FACE, 0.02), sigma)
    assert not recwarn


KINDS = {
    "white": lambda random: random.normal(scene(), 10),
    "grey as RGB": lambda random: np.stack([random.normal(FACE, 0.05)] * 3, -1),
    "scan": lambda random: head(random)[0],
    "sun": lambda random: sunny(random)[0],
    "photons": lambda random: random.poisson(FACE).astype(np.uint16),
    "enlarged": lambda random: enlarged(random, 4)[0],
    "repeated": lambda random: enlarged(random, 2, 0)[0],
    "jpeg": lambda random: through_jpeg(scene(), 20),
    "mosaic": lambda random: random.normal(mosaic(scene(), "RGGB"), 8),
    "masked": lambda random: np.ma.array(random.normal(FACE, 0.05), mask=RADIUS < 20),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_profile_gives_exactly_what_the_picture_gives(kind, random):
    image = KINDS[kind](random)
    stored = pickle.dumps(vtv.measure_noise(image))
    assert len(stored) < 20_000
    np.testing.assert_array_equal(vtv.denoise(image, pickle.loads(stored)), vtv.denoise(image))


@pytest.mark.parametrize("model", ["gray", "gray-real", "fixed"])
def test_a_profile_for_a_model(model, random):
    image = random.normal(FACE, 0.05)
    profile = vtv.measure_noise(image, model=model)
    np.testing.assert_array_equal(*(vtv.denoise(image, x, model=model) for x in (profile, None)))


def test_one_profile_treats_all_tiles_alike(random):
    image = random.poisson(200 * np.hstack([FACE**3 / 20, FACE])).astype(np.uint16)
    profile, whole = vtv.measure_noise(image), vtv.denoise(image)
    assert (
        abs(vtv.denoise(image[:, :192], profile) - whole[:, :192].astype(int))[:, :150].max() <= 1
    )
    thin = image[100:108]
    assert (vtv.denoise(thin, profile) - thin.astype(float)).std() > 3


def test_a_profile_has_each_channel_and_refuses_others(random):
    stack = random.normal(FACE, 0.05, (3, 2, 192, 192)) * np.array([1, 900])[:, None, None]
    profile = vtv.measure_noise(stack, axes="TCYX")
    assert profile.ranges[0] == (0, 1) and profile.ranges[1][1] > 700
    result = vtv.denoise(stack[0], profile, axes="CYX")
    assert gain(result[1], stack[0, 1], 900 * FACE) > 5
    with pytest.raises(ValueError, match="measured on 2 channels, and this has 1 channel"):
        vtv.denoise(stack[0, 0], profile)
    with pytest.raises(ValueError, match="measured on RGB, and this has 1 channel"):
        vtv.denoise(FACE, vtv.measure_noise(random.normal(scene(), 10)))
    for_a_meter = vtv.measure_noise(stack, axes="TCYX", model="gray-real")
    with pytest.raises(ValueError, match="the noise profile is for another model"):
        vtv.denoise(stack[0], for_a_meter, axes="CYX", model="gray")
    with pytest.warns(UserWarning, match="measured on float64 and this is float32"):
        vtv.denoise(stack[0].astype("f"), profile, axes="CYX")


def test_noise_that_was_clipped_to_the_paddings_value_is_removed(random):
    clean = np.where(RADIUS < 30, 6.0, 150.0)
    noisy = np.pad(np.rint(random.normal(clean, 12)).clip(0).astype(np.uint8), 20)
    noisy[25, 20:] = 0  # a thin part of the padding
    result, shadow = vtv.denoise(noisy), np.pad(RADIUS < 25, 20)
    assert (noisy[shadow] == 0).mean() > 0.25 and (result[shadow] == 0).mean() < 0.02
    assert not result[:20].any() and not result[25].any()


def test_a_cameras_noise_takes_the_quicker_model_and_white_noise_does_not(random):
    clean = scene("astronaut")
    smoothed = ndimage.gaussian_filter(random.normal(0, 25, clean.shape), (1, 1, 0))
    for noise, name in (
        (smoothed, "color-camera-fast"),
        (random.normal(0, 9, clean.shape), "color-real"),
    ):
        noisy = np.rint(clean + noise).clip(0, 255).astype(np.uint8)
        model = vtv.measure_noise(noisy).channels[0].noise.model
        assert (model == "color-camera-fast") == (name == "color-camera-fast")
        ours, named = (gain(vtv.denoise(noisy, model=x), noisy, clean) for x in (None, name))
        assert ours > max(2, named - 0.2)


@pytest.mark.parametrize(("exposure", "step", "least"), [(3800, 4, 1), (80, 30, 5)])
@pytest.mark.parametrize("name", ["astronaut", "coffee"])
def test_linear_raw_data_keep_their_shadows_and_their_mean(name, exposure, step, least, random):
    light = exposure * (mosaic(scene(name), "RGGB") / 255) ** 2.2
    raw = step * random.poisson(light / step) + random.normal(256, 4, light.shape)
    result = vtv.denoise(raw, bayer=True)
    developed = ((x - 256).clip(0) ** (1 / 2.2) for x in (result, raw, light + 256))
    assert gain(*developed) > least and abs((result - raw).mean()) < 0.1 * step
