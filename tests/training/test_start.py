"""A run that starts from a trained layer, as it is or made larger; and seamless patches."""

import pytest
import torch

from vtv_torch import VTVSplitBregman
from vtv_torch.solver.color import to_opponent
from vtv_torch.training import RestorationData, RestorationModule
from vtv_torch.training.samples import without_seam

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
        ("color-large", {"gate": 50}),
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


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("gray", {"iterations": 3}),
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


def test_seamless_patches_train_a_periodic_solve_and_leave_the_layer_open():
    module, data = RestorationModule("gray"), RestorationData(seamless=True, batch_size=2)
    data.prepare_for(module.layer)
    batch = next(iter(data.train_dataloader()))
    periodic = grown("gray", boundary="periodic")
    close(module.restored(batch), periodic(batch["degraded"], batch["sigma"]), 0)
    assert module.layer.options.boundary == module.layer.config["boundary"] == "open"
    with pytest.raises(ValueError, match="seamless"):
        RestorationData(seamless=True, blurs=["line"])
