"""What can be known of a GPU without one: the kernels compile, and `make gpu` runs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from vtv_torch import VTVSplitBregman, denoise, pretrained_names
from vtv_torch.cli import main

from .gpu import emulated
from .helpers import ROOT, pair, run_python

pytest.importorskip("triton", minversion="3.6")


@pytest.mark.slow
@pytest.mark.parametrize("capability", ["80", "90"])
def test_every_kernel_compiles_and_spills_no_register(capability):
    variables = {k: x for k, x in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [
        sys.executable,
        "-m",
        "tests.gpu.compiling",
        capability,
        "fixed",
        *pretrained_names(),
    ]
    lines = subprocess.check_output(command, cwd=ROOT, env=variables, text=True).splitlines()
    kernels = [json.loads(line) for line in lines]
    assert len({x["kernel"] for x in kernels}) == 8
    assert not [x for x in kernels if x["STACK"] or x["LOCAL"]]


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="it would be the real run")
def test_make_gpu_rehearses_without_the_other_dependencies(tmp_path):
    for name in ("imagecodecs", "simplejpeg", "hypothesis", "zarr", "deepinv", "nibabel", "rich"):
        (tmp_path / f"{name}.py").write_text("raise ModuleNotFoundError(__name__)")
    variables = os.environ | {"PYTHONPATH": str(tmp_path), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    variables |= {"PYTEST_PLUGINS": "xdist.plugin", "PYTEST_XDIST_AUTO_NUM_WORKERS": "0"}
    line = ["make", "gpu", f"PYTHON={sys.executable}", f"OUT={tmp_path}/out", "ONLY=-k widest"]
    subprocess.run(line, cwd=ROOT, env=variables, check=True)
    page = (tmp_path / "out/gpu.md").read_text("utf-8")
    assert "REHEARSAL" in page and page.count("\n## ") == 7
    assert " 1 passed" in (tmp_path / "out/tests.txt").read_text("utf-8")


def test_triton_is_imported_only_when_it_is_asked_for():
    code = """
        import sys, torch, vtv_torch
        vtv_torch.VTVSplitBregman(backend="triton")
        image = torch.rand(8, 8, requires_grad=True)
        vtv_torch.VTVSplitBregman(backend="torch")(image).sum().backward()
        print("triton" in sys.modules)
    """
    assert run_python(code) == "False"


def test_weights_that_were_trained_with_triton_restore_arrays_on_a_cpu(tmp_path):
    VTVSplitBregman(backend="triton").save_pretrained(tmp_path / "a.safetensors")
    noisy = pair()[1]
    expected = denoise(noisy, 15, model="fixed")
    np.testing.assert_array_equal(denoise(noisy, 15, model=tmp_path / "a.safetensors"), expected)


def test_the_command_on_a_device(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(noisy := pair()[1]).save("a.png")
    line = ["denoise", "a.png", "-o", "b.png", "--sigma", "15", "--overwrite", "--device"]
    with emulated.emulating() as emulator:
        assert main([*line, str(emulated.DEVICE)]) == 0 and len(emulator.calls) > 100
        before, emulator.most_values = Path("b.png").read_bytes(), 10_000
        capsys.readouterr()
        assert main([*line, str(emulated.DEVICE)]) == main([*line, "cuda:99"]) == 1
    memory, absent = capsys.readouterr().err.splitlines()
    assert "a.png" in memory and "--tile" in memory and "'cuda:99' is not available" in absent
    assert Path("b.png").read_bytes() == before
    assert abs(np.array(Image.open("b.png"), int) - denoise(noisy, 15)).max() <= 1
