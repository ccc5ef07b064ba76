"""`denoise` with no option: on random draws, and on inputs of the kinds that once misled it."""

import dask.array as da
import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import vtv_torch as vtv
from benchmarks.simulation import draws, scores
from vtv_torch.estimation.residual import lost_flux, spectral_peaks

from ..helpers import blobs, decibels
from .test_noise_kinds import as_bytes, grain, scene
from .test_scientific_noise import FACE, RADIUS, X, Y, gain

pytestmark = pytest.mark.filterwarnings("ignore:almost no noise")


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_random_draws_are_not_harmed_and_are_near_the_oracle():
    found = [scores.score(draws.draw(seed, draws.Sources(), largest=96)) for seed in range(24)]
    noisy = [x for x in found if not x.is_clean]
    assert min(x.gain for x in noisy) > -0.5 and np.median([x.regret for x in noisy]) < 1
    assert all(x.gain > 38 for x in found if x.is_clean)
    assert all(x.keeps_flux for x in found if not x.is_clipped)


@pytest.mark.parametrize("calibrated", [False, True])
def test_sparse_counts_keep_their_flux(calibrated, random):
    clean = 0.6 * FACE**2 * (RADIUS < 70)
    counts = random.poisson(clean)
    counts = counts * random.normal(1, 0.03, clean.shape) if calibrated else counts.astype("u2")
    result = vtv.denoise(counts)
    assert abs(result.sum() / counts.sum() - 1) < 0.01
    assert gain(result, counts, clean) > (12 if calibrated else 0)


def test_a_brief_event_stays_in_a_still_film(random):
    still, disc = 100 + 200 * FACE[48:144, 48:144], RADIUS[48:144, 48:144] < 7
    clean = np.stack([still * (1 + 0.15 * disc * (t % 10 == 5)) for t in range(20)])
    film = random.poisson(clean).astype(np.float32)
    result, alone = (vtv.denoise(film, axes=x) for x in ("TYX", "IYX"))
    assert result[5::10, disc].mean() / result[::10, disc].mean() > 1.11
    assert gain(result, alone, clean) > 2


def test_a_mosaic_with_a_period_of_six(random):
    pattern = [
        [*map(int, row)] for row in ("110112", "112110", "201021", "112110", "110112", "021201")
    ]
    clean = np.choose(
        np.tile(pattern, (32, 32)), (scene("astronaut") * [0.5, 1, 0.7]).transpose(2, 0, 1)
    )
    noisy = random.normal(clean, 10)
    assert gain(vtv.denoise(noisy), noisy, clean) > 3


def test_the_faint_pattern_that_demosaicing_leaves_is_no_mosaic(random):
    clean = 30 + 60 * np.kron(FACE, np.ones((2, 2)))
    noisy = clean + grain(random, clean.shape, 12) + np.tile([[0, 0.4], [0.4, 0.1]], FACE.shape)
    assert vtv.measure_noise(noisy).channels[0].period == 1
    assert gain(vtv.denoise(noisy), noisy, clean) > 4


def test_unrelated_stains_are_as_clean_as_apart(random):
    clean = np.dstack(
        [
            n * blobs(3, 128, 128)[0].numpy()[::k, ::m] ** 3
            for n, k, m in ((200, 1, 1), (10, -1, 1), (40, 1, -1))
        ]
    )
    counts = random.poisson(clean).astype(np.uint16)
    together, apart = (vtv.denoise(counts, axes=x) for x in ("YXS", "YXC"))
    assert gain(together, apart, clean) > -1.5


def test_a_channel_that_is_empty_stays_so(random):
    counts = random.poisson(np.dstack([80 * FACE, 20 * FACE.T, 0 * FACE])).astype(np.float32)
    result = vtv.denoise(counts)
    assert abs(result[..., 2]).max() < 0.01 and gain(result[..., 0], counts[..., 0], 80 * FACE) > 4


def test_noise_that_varies_over_the_frame(random):
    sigma = 0.02 + 0.08 * np.exp(-((RADIUS / 50) ** 2))
    noisy = random.normal(FACE, sigma)
    told = vtv.VTVSplitBregman.from_pretrained("gray")(*map(torch.tensor, (noisy, sigma)))
    assert gain(vtv.denoise(noisy), told.detach(), FACE) > -1


def test_small_print_is_left_alone():
    page = Image.new("L", (300, 200), 255)
    for line in range(14):
        ImageDraw.Draw(page).text(
            (20, 15 + 12 * line),
            f"{line} sums of counts, held to one in a hundred" * 2,
            0,
            ImageFont.load_default(9),
        )
    assert decibels(vtv.denoise(np.array(page)), np.array(page)) > 45


@pytest.mark.parametrize("sigma", [2, 3.5, 4, 6, 10])
def test_striped_cloth_is_never_harmed(sigma, random):
    clean = (
        60 + 100 * FACE + 35 * np.sin(1.9 * X + 0.7 * Y + 12 * ndimage.gaussian_filter(FACE, 14))
    )
    noisy = random.normal(clean, sigma)
    assert gain(vtv.denoise(noisy), noisy, clean) > -0.5


@pytest.mark.parametrize("gray", [False, True])
def test_a_dark_picture_is_the_same_in_any_type(gray, random):
    clean = 0.12 * scene("astronaut", gray, 128)
    dark = as_bytes(clean + grain(random, clean.shape, 4))
    of_bytes = decibels(vtv.denoise(dark), clean)
    tensor = torch.from_numpy(np.atleast_3d(dark) / 255).movedim(-1, 0).float()
    others = (
        255 * vtv.denoise(dark / 255),
        vtv.denoise(dark * np.uint16(257)) / 257,
        255 * vtv.denoise(tensor).movedim(0, -1).squeeze().numpy(),
    )
    assert all(abs(decibels(x, clean) - of_bytes) < 0.3 for x in others)


def test_a_dim_frame_among_bright_ones(random):
    clean = np.stack([FACE * peak for peak in (400, 400, 8, 400)])
    counts = random.poisson(clean).astype(np.float32)
    assert gain(vtv.denoise(counts, axes="IYX")[2], vtv.denoise(counts[2]), clean[2]) > -0.3


def test_a_small_specimen_in_an_empty_store(random):
    store, place = np.zeros((6000, 6000), np.uint16), np.s_[1310:1502, 4210:4402]
    store[place] = random.normal(300 + 900 * FACE, 40)
    result = vtv.denoise(da.from_array(store, 1000))[place].compute()
    assert gain(result, store[place], 300 + 900 * FACE) > 4


def test_a_weave_in_what_was_removed_is_found_and_noise_is_not(random):
    noise, weave = (
        torch.tensor(random.normal(size=(1, 70, 93))),
        torch.tensor(np.sin(1.3 * X + Y))[:70, :93],
    )
    assert spectral_peaks(noise).std() < 0.03
    assert (spectral_peaks(noise + weave) - weave)[:, 8:-8, 8:-8].std() < 0.25


def test_spectral_peaks_do_not_depend_on_how_many_blocks_are_taken_at_once(monkeypatch):
    removed = torch.randn(2, 75, 50) + torch.arange(50).sin()
    whole = spectral_peaks(removed)
    monkeypatch.setattr("vtv_torch.estimation.residual._AT_ONCE", 1)
    assert whole.std() > 0.3 and (spectral_peaks(removed) - whole).abs().max() < 1e-6


def test_lost_flux_returns_where_it_was_lost_and_not_to_black(random):
    before = torch.tensor(random.poisson(3.0 * (RADIUS < 40))[None] * 1.0)
    after = torch.tensor(2.4 * (RADIUS < 40))[None]
    result = after + lost_flux(before, after)
    assert abs(result.sum() / before.sum() - 1) < 0.005 and result[0, RADIUS > 41].max() < 0.01
