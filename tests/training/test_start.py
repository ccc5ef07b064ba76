"""A run that starts from a trained layer, as it is or made larger; and its patches."""

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

from vtv_torch import VTVSplitBregman
from vtv_torch.solver.color import to_opponent
from vtv_torch.training import RestorationData, RestorationModule
from vtv_torch.training.samples import with_edge, without_seam

from ..helpers import close, noisy, photo, psnr


def grown(weights, **arguments):
    return RestorationModule({"weights": weights, **arguments}).layer


def test_a_start_grows_a_meter_and_scales():
    layer, gray = grown("gray", meter=4, scales=2), VTVSplitBregman.from_pretrained("gray")
    close(layer.lam, gray.lam)
    close(layer.bank.learned[6:], gray.bank.learned, 0)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("gray", {"scales": 3, "gate": 30}),
        ("color", {"scales": 2}),
        ("gray-real", {"gate": 30}),
        ("gray-large", {"scales": 3}),
        ("color-large", {"gate": 56}),
    ],
)
def test_new_scales_and_units_change_nothing_until_they_are_trained(name, arguments):
    f = noisy(photo(3, 32, 48), 0.1)
    close(grown(name, **arguments)(f, 0.1), VTVSplitBregman.from_pretrained(name)(f, 0.1))


def test_a_grey_start_becomes_the_brightness_of_a_colour_layer():
    f, gray = noisy(photo(3, 32, 48), 0.1), VTVSplitBregman.from_pretrained("gray-large")
    layer = grown("gray-large", color=True, chroma_filters=5)
    close(to_opponent(layer(f, 0.1))[0], gray(to_opponent(f)[0], 0.1), 1e-4)


def test_more_iterations_start_near_the_trained_quality():
    clean = photo()
    f = noisy(clean, 0.1)
    before, after = (psnr(grown("gray", iterations=n)(f, 0.1), clean) for n in (6, 8))
    assert after > before - 0.3


def test_fewer_iterations_keep_the_first_and_the_last():
    before, after = (grown("gray", iterations=n).strength.learned for n in (6, 3))
    assert len(after) == 3 and torch.equal(after[[0, -1]], before[[0, -1]])


def test_the_coarser_scales_can_keep_their_iterations():
    before = VTVSplitBregman.from_pretrained("color-camera").strength.learned
    after = grown("color-camera", iterations=2, coarse_iterations=4).strength.learned
    assert torch.equal(after, before[[0, *range(3, 12)]])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("gray", {"gate": 8}),
        ("gray", {"gate": 0}),
        ("gray", {"filters": "quadratic"}),
        ("gray", {"filter_size": 7}),
        ("color", {"color": False}),
        ("color", {"chroma_filters": 3}),
        ("gray-real", {"meter": 0}),
        ("gray-large", {"scales": 1}),
        ("gray-large", {"meter": 4}),
    ],
)
def test_a_start_never_drops_what_was_trained(name, arguments):
    with pytest.raises(ValueError, match="does not fit"):
        grown(name, **arguments)


def test_a_seamless_patch_keeps_its_noise_and_its_detail():
    clean = photo(3, 20, 24).double() + torch.linspace(0, 2, 24)
    sample = {"clean": clean, "degraded": noisy(clean, 0.1)}
    even = without_seam(sample)
    close(even["degraded"] - even["clean"], sample["degraded"] - clean, 1e-12)

    def curvature(x, mode):
        wide = torch.nn.functional.pad(x, (1, 1, 1, 1), mode)
        return (
            wide[:, 2:, 1:-1] + wide[:, :-2, 1:-1] + wide[:, 1:-1, 2:] + wide[:, 1:-1, :-2] - 4 * x
        )

    # That defines the periodic part: around the torus, it curves as the patch does within itself.
    close(curvature(even["clean"], "circular"), curvature(clean, "replicate"), 1e-10)
    close(even["clean"].mean((1, 2)), clean.mean((1, 2)), 1e-12)


@pytest.mark.parametrize("axis", [-2, -1])
def test_an_edge_in_a_patch_is_that_of_an_open_boundary(axis):
    sample = {"clean": torch.rand(3, 24, 24), "degraded": torch.rand(3, 24, 24)}
    pair, ends = torch.stack([*sample.values()]).movedim(axis, -1).numpy(), set()
    rest = [(0, 0)] * 3
    right = {
        "first": np.pad(pair[..., 8:], [*rest, (8, 0)], "symmetric"),
        "last": np.pad(pair[..., :-8], [*rest, (0, 8)], "symmetric"),
    }
    for _ in range(12):
        got = torch.stack([*with_edge(sample, axis).values()]).movedim(axis, -1).numpy()
        (end,) = (name for name, x in right.items() if np.array_equal(got, x))
        ends.add(end)
    assert ends == set(right)


def patches(count, **arguments):
    data = RestorationData(patch_size=24, **arguments)
    data.prepare_for(None)
    samples = data.patches()
    return data, default_collate([samples[index] for index in range(count)])


def test_some_seamless_patches_hold_mirrored_noise():
    _, batch = patches(100, seamless=True)
    noise = batch["degraded"] - batch["clean"]
    twice = noise.diff(dim=-1).abs().amax((1, 2)).amin(-1) < 1e-5  # two neighbouring columns
    assert 8 <= twice.sum() <= 35


def test_a_patch_seed_changes_the_patches_and_keeps_the_validation():
    (data, batch), (later, other) = patches(2), patches(2, patch_seed=1)
    assert not torch.equal(batch["clean"], other["clean"])
    close(*(next(iter(x.val_dataloader()))["degraded"] for x in (data, later)), 0)


@pytest.mark.parametrize(("even", "median"), [(True, 50.5), (False, 30.25)])
def test_how_sigma_is_drawn(even, median):
    _, batch = patches(300, sigma=(1, 100), even_sigma=even)
    assert 255 * batch["sigma"].median() == pytest.approx(median, abs=7)


def test_seamless_patches_train_a_periodic_solve_and_leave_the_layer_open():
    module, data = RestorationModule("gray"), RestorationData(seamless=True, batch_size=2)
    data.prepare_for(module.layer)
    batch = next(iter(data.train_dataloader()))
    periodic = grown("gray", boundary="periodic")
    close(module.restored(batch), periodic(batch["degraded"], batch["sigma"]), 0)
    assert module.layer.options.boundary == module.layer.config["boundary"] == "open"
    with pytest.raises(ValueError, match="seamless"):
        RestorationData(seamless=True, blurs=["line"])
