"""The process that imports the package is left as it was."""

import logging
import signal
import sys
import warnings

import pytest
from PIL import Image

from .helpers import denoise_file, pair, run_python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and forks")
RESIDENT = """
        import threading, numpy as np, torch, vtv_torch as vtv
        def resident():
            return int(open("/proc/self/statm").read().split()[1]) * 4096 / 1e6
        torch.set_num_threads(1)
"""


@on_linux
@pytest.mark.slow
def test_the_host_gets_back_what_it_frees():
    code = """
        image = torch.rand(3, 256, 256)
        for name in ("gray", "color-large"):
            vtv.VTVSplitBregman.from_pretrained(name)(image, 0.1).sum().backward()
        vtv.VTVSplitBregman()(image[0]), vtv.denoise(image)
        before = resident()
        arrays = [np.ones(20_000_000, np.uint8) for _ in range(30)]
        del arrays[:-1]
        print(resident() - before)
    """
    assert float(run_python(RESIDENT + code)) < 45


@on_linux
def test_a_large_call_leaves_no_thread_and_no_work_array():
    code = """
        layer, image = vtv.VTVSplitBregman(), torch.rand(1200, 1200)
        layer(image[:64, :64])
        before = resident()
        layer(image)
        print(threading.active_count(), resident() - before)
    """
    threads, megabytes = map(float, run_python(RESIDENT + code).split())
    assert threads == 1 and megabytes < 40  # the solver's state alone is 118


@on_linux
@pytest.mark.parametrize("switch", ["1", "0"])
@pytest.mark.slow
def test_a_forked_pool_works_after_a_threaded_call(switch):
    code = """
        import multiprocessing, numpy as np, torch, vtv_torch as vtv
        torch.set_num_threads(2)
        image = np.random.default_rng(0).normal(0.5, 0.1, (400, 400))
        results = [vtv.denoise(image)]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            results += pool.map_async(vtv.denoise, [image] * 2).get(200)
        results.append(vtv.denoise(image))
        print(np.ptp(results, axis=0).max() < 1e-5, torch.get_num_threads())
    """
    assert run_python(code, VTV_OPENMP=switch) == "True 2"


def test_the_command_puts_back_what_it_changes(tmp_path):
    def state():
        handlers = [*logging.getLogger("tifffile").handlers]
        return signal.getsignal(signal.SIGTERM), handlers, [*warnings.filters], sys.stdout.errors

    Image.fromarray(pair()[1]).save(path := tmp_path / "a.tif")
    denoise_file(path)  # which imports all that it needs
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    before = state()
    denoise_file(path)
    assert state() == before
