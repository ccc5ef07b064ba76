"""A layer has one source of state: what is assigned takes effect and is saved, or is refused."""

import copy
import dataclasses
import pickle

import pytest
import torch

from vtv_torch import VTVSplitBregman

from ..helpers import FIXTURES, close, make_layer, perturbed, uneven_kernel

LAYERS = {
    "default": VTVSplitBregman,
    "constant": lambda: VTVSplitBregman(iterations=3),
    "table": lambda: VTVSplitBregman(gamma=[[0.3], [0.5], [0.9]]),
    "learnable": lambda: perturbed(VTVSplitBregman(iterations=3, learnable=True, gate=2)),
    "deblur": lambda: perturbed(VTVSplitBregman(iterations=2, learnable=True, task="deblur")),
    "metered": lambda: make_layer("metered"),
    "scaled": lambda: make_layer("scaled"),
}
VALUES = {
    "lam": 0.05, "gamma": 2.0, "iterations": 10, "tol": 0.5, "learnable": False,
    "update": "simplified", "boundary": "periodic", "filters": "cubic", "channels": 5,
    "color": True, "learn_filters": True, "filter_size": 7, "gate": None, "gate_window": 3,
    "nominal_sigma": 0.3, "task": "denoise", "start": "zero", "isotropic": True, "meter": 9,
    "scales": 3, "trained_sigma": 0.02, "dims": 3, "chroma_filters": 9, "coarse_iterations": 7,
}  # fmt: skip


def outputs(layer):
    torch.manual_seed(0)
    image, kernel = torch.rand(3, 20, 24), uneven_kernel(3, 3)
    with torch.no_grad():
        return torch.stack([layer(image, "auto"), layer(image, 0.02, kernel)])


def copies(layer, folder):
    layer.save_pretrained(folder / "w", overwrite=True)
    rebuilt = VTVSplitBregman(**layer.config)
    rebuilt.load_state_dict(layer.state_dict())
    loaded = VTVSplitBregman.from_pretrained(folder / "w")
    return loaded, rebuilt, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)


@pytest.mark.parametrize("kind", LAYERS)
def test_every_assignment_takes_effect_and_is_saved_or_is_refused(kind, tmp_path):
    original, accepted = LAYERS[kind](), set()
    before = outputs(original)
    for name, value in VALUES.items():
        layer = copy.deepcopy(original)
        try:
            setattr(layer, name, value)
        except AttributeError as error:
            assert name in str(error) and layer.config == original.config
            continue
        if layer.config != original.config:
            accepted.add(name)
            after = outputs(layer)
            assert getattr(layer, name) == layer.config[name] == value
            assert not torch.equal(after, before) or (kind, name) in [
                ("scaled", "tol"),
                ("metered", "tol"),
            ], name
            for other in copies(layer, tmp_path):
                assert torch.equal(outputs(other), after) and other.config == layer.config, name
    assert accepted >= {"iterations", "nominal_sigma"}


def test_an_assigned_layer_is_the_one_built_so():
    layer = VTVSplitBregman(iterations=3)
    layer.iterations, layer.tol, layer.boundary = 50, 1e-2, "periodic"
    assert layer.config == VTVSplitBregman(iterations=50, tol=1e-2, boundary="periodic").config


def test_iterations_can_be_assigned_again_and_again(tmp_path):
    layer = LAYERS["learnable"]()
    before, last = outputs(layer), layer.lam[-1]
    for layer.iterations in (7, 1, 5, 3):
        assert len(layer.lam) == layer.iterations
        assert all(x.iterations == layer.iterations for x in copies(layer, tmp_path))
    layer.iterations = 5
    close(layer.lam[2:], last.expand(3, -1), 0)
    layer.iterations = 3
    close(outputs(layer), before, 0)


def test_the_back_end_is_saved_and_may_be_overridden(tmp_path):
    layer = VTVSplitBregman()
    layer.backend, layer.low_memory = "torch", True
    assert {(x.backend, x.low_memory) for x in copies(layer, tmp_path)} == {("torch", True)}
    assert VTVSplitBregman.from_pretrained(tmp_path / "w", backend="auto").backend == "auto"


@pytest.mark.parametrize("change", [{"iterations": 0}, {"backend": "cuda"}, {"nominal_sigma": -1}])
def test_an_assigned_value_is_checked(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        setattr(VTVSplitBregman(), *change.popitem())


@pytest.mark.parametrize("unused", [{"gate_window": 7}, {"filter_size": 5}])
def test_a_setting_that_would_be_ignored_warns(unused):
    with pytest.warns(UserWarning, match=f"{next(iter(unused))} has no effect"):
        VTVSplitBregman(**unused)


def test_a_pickle_that_cannot_be_migrated_names_its_release(monkeypatch):
    """Its options hold a stopping rule that the layer's table of γ was not made for."""
    setstate = VTVSplitBregman.__setstate__

    def changed(layer, state):
        setstate(layer, state | {"options": dataclasses.replace(state["options"], tol=1e-3)})

    monkeypatch.setattr(VTVSplitBregman, "__setstate__", changed)
    for version, release in (("v1", r"0\.1\.0"), ("v2", r"0\.2\.0")):
        with pytest.raises(ValueError, match=f"pickled by vtv-torch {release}.*tol"):
            torch.load(FIXTURES / version / "modules.pt", weights_only=False)
