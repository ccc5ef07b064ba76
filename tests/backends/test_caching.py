"""The compiled kernels on disk."""

import os
import platform
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman
from vtv_torch.backends import loading
from vtv_torch.backends.cpu.runtime import caching, simd
from vtv_torch.backends.cpu.step import launch_backward, strips

from ..helpers import ROOT, close, run_python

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
    helper = tmp_path / "vtv_torch" / "backends" / "cpu" / "runtime" / "rows.py"
    helper.write_text(helper.read_text("utf-8").replace("limit * -1.0", "limit * -2.0"), "utf-8")
    assert agree("float32") == ["False"]


def small_kernel():
    """A new copy, as a new process would make it. Returns whether it had to be compiled."""
    kernel = strips.add_halo_contributions.__wrapped__(np.dtype("f"))
    outgoing, image = np.ones((2, 1, 1, 1, 1), "f")
    kernel(outgoing, image)
    assert image.item() == 2
    return not kernel.stats.cache_hits


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.setattr(caching, "_folders", lambda: [tmp_path / "first", tmp_path / "second"])
    return caching._folders()


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:2000] + bytes(500) + x[2500:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_file_is_compiled_again(damage, folders):
    assert small_kernel() and not small_kernel()
    (path,) = folders[0].iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert small_kernel() and not small_kernel()


def test_a_folder_that_cannot_be_written_is_read_or_passed_over(folders, monkeypatch):
    folders[0].touch()
    assert small_kernel() and not small_kernel()
    monkeypatch.setattr(caching, "write_bytes", mock.Mock(side_effect=PermissionError))
    assert not small_kernel()
    shutil.rmtree(folders[1])
    assert small_kernel() and small_kernel()


def test_each_cpu_has_files_of_its_own():
    cpus = [
        ("x86", "a", "+avx"),
        ("x86", "b", "+avx"),
        ("x86", "a", "+avx,+fma"),
        ("arm", "a", "+avx"),
    ]
    paths = {caching._Cache("f")._paths((), mock.Mock(magic_tuple=lambda x=x: x))[0] for x in cpus}
    assert len(paths) == len(cpus)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
@pytest.mark.parametrize(
    ("name", "lanes"), [("generic", 4), ("haswell", 8), ("skylake-avx512", 16)]
)
def test_the_width_follows_the_cpu_that_numba_is_told(name, lanes, monkeypatch):
    monkeypatch.setattr(simd.config, "CPU_NAME", name)
    assert simd._lanes_of_target() == lanes


@pytest.mark.parametrize(
    "fault",
    [
        "import numba.core.typed_passes as passes; del passes.NativeLowering",
        "from vtv_torch.backends.cpu.runtime import compiling; del compiling.typed_passes",
    ],
    ids=["import", "compilation"],
)
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_kernels_that_fail_give_one_warning_and_the_torch_path(fault, compiled, tmp_path):
    code = f"""
        {fault}
        import pytest, torch
        from vtv_torch import VTVSplitBregman as Layer
        image, layer = torch.rand(20, 30), Layer()
        if {compiled}:
            layer = torch.compile(layer, backend="aot_eager", fullgraph=True)
        with pytest.warns(RuntimeWarning, match="cannot be compiled.*torch path") as caught:
            results = [layer(image), layer(image)]
        with pytest.raises(RuntimeError, match="cannot be compiled"):
            Layer(backend="fused")(image)
        expected = Layer(backend="torch")(image)
        print(sum(x.category is RuntimeWarning for x in caught), results[0].allclose(expected))
    """
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "1 True"


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}], ids=["whole solve", "step by step"])
def test_a_backward_kernel_that_fails_leaves_the_gradient_to_torch(options, monkeypatch):
    image, gradients = torch.rand(20, 30, requires_grad=True), []
    monkeypatch.setattr(loading, "_failures", [])
    broken = mock.Mock(side_effect=loading.KernelError("broken"))
    monkeypatch.setattr(launch_backward, "backward", broken)
    with pytest.warns(RuntimeWarning, match="broken"):
        for backend in ("auto", "torch"):
            layer = VTVSplitBregman(iterations=2, filters="cubic", backend=backend, **options)
            gradients += torch.autograd.grad(layer(image).square().sum(), image)
    close(*gradients, 1e-4)
