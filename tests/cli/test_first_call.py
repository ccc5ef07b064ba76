"""What the command does before its first picture."""

import os
import subprocess
import sys

import numpy as np
import pytest

from ..helpers import ROOT, pair, run_python


@pytest.mark.parametrize("line", ["--help", "denoise --help", "denoise", "deblur a -o b --tile x"])
def test_help_and_usage_errors_import_no_torch(line):
    code = f"""
        import contextlib, sys
        from vtv_torch.cli import main
        with contextlib.suppress(SystemExit):
            main({line.split()})
        print("torch" in sys.modules)
    """
    assert run_python(code).endswith("False")


def test_modules_are_attributes_of_the_package_before_their_first_use():
    code = """
        import vtv_torch as vtv
        print(vtv.kernels.__name__, vtv.solver.loop.__name__, vtv.functional.__name__)
        print(all(getattr(vtv, name) is not None for name in vtv.__all__), hasattr(vtv, "nothing"))
    """
    names = "vtv_torch.kernels vtv_torch.solver.loop vtv_torch.functional"
    assert run_python(code).splitlines() == [names, "True False"]


@pytest.mark.slow
def test_a_cold_call_says_so_and_compile_leaves_nothing_to_do(tmp_path):
    caches = {"NUMBA_CACHE_DIR": str(tmp_path / "c"), "XDG_CACHE_HOME": str(tmp_path / "x")}

    def compiles(line):
        done = subprocess.run(
            [sys.executable, "-m", "vtv_torch", *line.split()],
            cwd=tmp_path,
            env=os.environ | caches | {"PYTHONPATH": str(ROOT)},
            check=True,
            capture_output=True,
            text=True,
        )
        return done.stderr.count("compiling the CPU kernels")

    np.save(tmp_path / "a.npy", pair(1)[1])
    np.save(tmp_path / "stack.npy", np.stack([pair(1)[1]] * 8))
    assert compiles("denoise a.npy -o cold.npy") == compiles("compile") == 1
    assert not compiles("denoise a.npy -o warm.npy")
    assert not compiles("deblur stack.npy -o sharp.npy --gaussian 1,1,1")
    np.testing.assert_array_equal(np.load(tmp_path / "cold.npy"), np.load(tmp_path / "warm.npy"))
