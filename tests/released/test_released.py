"""What was released gives what it gave: no value moves by more than 0.002 of the range."""

import pytest
import safetensors.torch
import torch

from vtv_torch import Result, VTVSplitBregman

from ..helpers import FIXTURES
from . import calls

OUTPUTS = safetensors.torch.load_file(FIXTURES / "v1" / "outputs.safetensors")


def check(name, actual):
    assert actual.shape == OUTPUTS[name].shape, name
    assert (actual - OUTPUTS[name]).abs().max() <= 0.002, name


def test_library_calls():
    for name, actual in calls.library_calls():
        check(name, actual)


def test_commands(tmp_path):
    """A value that lies on the half between two 8-bit levels may be rounded to the other one."""
    for name, actual in calls.command_calls(tmp_path):
        moved = (actual - OUTPUTS[name]).abs()
        assert actual.shape == OUTPUTS[name].shape and moved.max() < 1.001 / 255, name
        assert (moved > 0.002).sum() <= moved.numel() // 1000, name


@pytest.fixture
def pickled():
    return torch.load(FIXTURES / "v1" / "modules.pt", weights_only=False)


@pytest.mark.parametrize("name", ["sequential", "loss", "transform"])
def test_pickled_modules(name, pickled):
    check(name, pickled[name](calls.inputs()[0]))


def test_a_pickled_layer_is_whole(pickled, tmp_path):
    layer, image = pickled["sequential"][1], calls.inputs()[0]
    assert isinstance(pickled["result"], Result) and "gate=3" in repr(layer)
    layer.backend = "torch"
    layer.save_pretrained(tmp_path / "w")
    loaded = VTVSplitBregman.from_pretrained(tmp_path / "w", backend="torch")
    assert loaded.config == layer.config and torch.equal(loaded(image), layer(image))
    layer.reset_parameters()
    assert not layer.weight.learned.any()
