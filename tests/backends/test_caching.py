"""The compiled kernels on disk."""

import os
import shutil
import subprocess
import sys

import pytest

from ..helpers import ROOT

CALL = """
import sys, torch, vtv_torch
image = torch.arange(30, dtype=getattr(torch, sys.argv[1])).reshape(5, 6).sin()
fused, plain = (vtv_torch.VTVSplitBregman(backend=b)(image) for b in ("fused", "torch"))
print(torch.allclose(fused, plain, atol=1e-5))
"""


@pytest.mark.slow
def test_cold_starts_at_once_and_a_change_in_any_source(tmp_path):
    shutil.copytree(ROOT / "vtv_torch", tmp_path / "vtv_torch", ignore=lambda *_: ["__pycache__"])
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "c")}

    def agree(*types):
        options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        jobs = [subprocess.Popen([sys.executable, "-c", CALL, name], **options) for name in types]
        return [job.communicate()[0].strip() for job in jobs]

    assert agree("float32", "float64", "float32") == ["True"] * 3
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "c").rglob("*.nbc")}
    assert agree("float32", "float64") == ["True"] * 2
    assert written == {path: path.stat().st_mtime_ns for path in (tmp_path / "c").rglob("*.nbc")}
    helper = tmp_path / "vtv_torch" / "backends" / "cpu" / "rows.py"
    helper.write_text(helper.read_text("utf-8").replace("limit * -1.0", "limit * -2.0"), "utf-8")
    assert agree("float32") == ["False"]
