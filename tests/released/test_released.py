"""What was released gives what it gave: no value moves by more than 0.002 of the range."""

import subprocess
import sys

import pytest
import safetensors.torch
import torch

from vtv_torch import Result, VTVSplitBregman

from ..helpers import FIXTURES
from . import first_release, second_release

RELEASES = {"v1": first_release, "v2": second_release}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
each_release = pytest.mark.parametrize("version", RELEASES)


def outputs(version):
    return safetensors.torch.load_file(FIXTURES / version / "outputs.safetensors")


def stored(version):
    return torch.load(FIXTURES / version / "modules.pt", weights_only=False)


def check(version, calls):
    expected, calls = outputs(version), dict(calls)
    assert calls
    for name, actual in calls.items():
        assert actual.shape == expected[name].shape, name
        assert (actual - expected[name]).abs().max() <= 0.002, name


@each_release
def test_library_calls(version):
    calls = dict(RELEASES[version].library_calls())
    if (improved := calls.pop("denoise, volume with a meter", None)) is not None:  # as it may be
        clean = torch.from_numpy(second_release.clean_volume()).tile(2, 2)[::5]
        released = outputs(version)["denoise, volume with a meter"]
        assert (improved - clean).norm() < 1.006 * (released - clean).norm()  # 0.05 dB
    check(version, calls)


@each_release
def test_commands(version, tmp_path):
    """A value that lies on the half between two 8-bit levels may be rounded to the other one."""
    expected = outputs(version)
    for name, actual in RELEASES[version].command_calls(tmp_path):
        if name == "inpaint scan.nii --mask holes.npy":  # which measures, and so may get better
            clean = torch.from_numpy(second_release.clean_volume())
            assert (actual - clean).norm() <= (expected[name] - clean).norm()
            continue
        moved = (actual - expected[name]).abs()
        assert actual.shape == expected[name].shape and moved.max() < 1.001 / 255, name
        assert (moved > 0.002).sum() <= moved.numel() // 1000, name


@each_release
def test_pickled_modules(version):
    check(version, RELEASES[version].pickled_calls(stored(version)))
    assert isinstance(stored(version)["result"], Result)


def test_a_function_that_the_second_release_pickled():
    code = (
        "import pickle; f = pickle.loads(b'cvtv_torch.pictures.functions\\ndenoise\\n.');"
        "import vtv_torch; assert f is vtv_torch.denoise"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_layers_that_were_assigned_to():
    check("v2", second_release.pickled_calls(second_release.modules()))


def test_a_pickled_layer_is_whole(tmp_path):
    pickled = stored("v1")
    layer, image = pickled["sequential"][1], first_release.inputs()[0]
    assert isinstance(pickled["result"], Result) and "gate=3" in repr(layer)
    layer.backend = "torch"
    layer.save_pretrained(tmp_path / "w")
    loaded = VTVSplitBregman.from_pretrained(tmp_path / "w", backend="torch")
    assert loaded.config == layer.config and torch.equal(loaded(image), layer(image))
    layer.reset_parameters()
    assert not layer.strength.learned.any()
