"""The wheel and the sdist."""

import os
import subprocess
import sys
import tarfile
import zipfile

import pytest
from PIL import Image

from vtv_torch import pretrained_names
from vtv_torch.io import example_path

from .helpers import ROOT


@pytest.mark.slow
def test_the_built_package_holds_the_weights_and_runs_without_extras(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, ROOT], check=True
    )
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        names = sdist.getnames()
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:  # it is built from the sdist
        wheel.extractall(tmp_path / "site")
        assert {f"vtv_torch/pretrained/{n}.safetensors" for n in pretrained_names()} <= {
            *wheel.namelist()
        }
        assert "vtv_torch/py.typed" in wheel.namelist()
    assert not [name for name in names if name.endswith((".png", ".npy", ".nbc", ".ckpt"))]

    extras = ["lightning", "torchvision", "skimage", "matplotlib"]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({extras})); from vtv_torch import cli;"
        f" assert cli.__file__.startswith({str(tmp_path)!r}); sys.exit(cli.main())"
    )
    command = [sys.executable, "-c", code, "denoise", example_path("text"), "-o", "out.png"]
    subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}, check=True
    )
    assert Image.open(tmp_path / "out.png").size == Image.open(example_path("text")).size
