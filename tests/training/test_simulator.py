"""The simulated noise has the traits that it is there for."""

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F

from vtv_torch.solver.color import to_opponent
from vtv_torch.training import RestorationData, simulator
from vtv_torch.training.mixture import KINDS

from ..helpers import as_array, close, photo


def coarse_share(noise):
    """What is left after averaging 4×4 pixels. Of white noise, a quarter."""
    return (F.avg_pool2d(noise, 4).square().mean() / noise.square().mean()).sqrt().item()


def test_a_cameras_noise_is_coarse_and_its_colour_noise_coarser():
    shots = [simulator.camera(torch.full((3, 64, 64), 0.4)) for _ in range(30)]
    noises = [to_opponent(noisy - clean) for clean, noisy in shots]
    light, color = (
        np.median([coarse_share(x[part]) for x in noises]) for part in (np.s_[:1], np.s_[1:])
    )
    assert 0.4 < light < color
    assert np.median([abs(x[0].mean()) / x[0].std() for x in noises]) < 0.1


def test_raw_noise_follows_brightness_through_the_tone_curve():
    scene = torch.cat([torch.full((3, 64, 32), 0.25), torch.full((3, 64, 32), 0.8)], dim=-1)
    ratios = []
    for _ in range(20):
        clean, noisy = simulator.raw_camera(scene)
        close(clean[..., :8], scene[..., :8], 0.005)  # developing undoes the way to the sensor
        ratios.append((noisy - clean)[..., :24].std() / (noisy - clean)[..., -24:].std())
    assert np.median(ratios) > 1


def test_photon_noise_has_no_bias_and_grows_with_the_light():
    scene, ratios, biases = torch.tensor([0.1, 0.6]).repeat_interleave(32).expand(1, 64, 64), [], []
    for _ in range(40):
        clean, noisy = simulator.photon_counts(scene)
        dark, bright = (noisy - clean).chunk(2, dim=-1)
        ratios.append(bright.var() / dark.var())
        biases.append(abs(bright.mean()) / bright.std())
    assert 3 < np.median(ratios) < 6.5 and np.median(biases) < 0.1


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_repeatable_patches_of_their_context(kind, channels, tmp_path):
    for folder, gain in (("clean", 1), ("noisy", 0.5)):
        (tmp_path / folder).mkdir()
        tifffile.imwrite(tmp_path / folder / "a.tif", gain * as_array(photo(3)), photometric="rgb")
    pairs = [str(tmp_path)] if kind == "pairs" else None
    data = RestorationData(channels=channels, noise={kind: 1}, pairs=pairs, patch_size=32)
    data.setup()
    samples = [data.patches()[index] for index in range(8)]
    close(data.patches()[5], samples[5], 0)
    assert all(x["clean"].shape == x["degraded"].shape == (channels, 32, 32) for x in samples)
    assert all(
        x["context"].shape[-1] == (96 if pairs else 192) and x["context"].isfinite().all()
        for x in samples
    )
    errors = [(x["degraded"] - x["clean"]).abs().mean() for x in samples]
    assert (np.median(errors) == 0) == (kind in ("none", "graphics"))
