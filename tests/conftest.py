import os
import subprocess
import sys

import pytest
import torch
from hypothesis import settings

from vtv_torch import pretrained_names

from .helpers import make_layer

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

if not torch.cuda.is_available():  # for tests/gpu, before any test imports Triton
    os.environ["TRITON_INTERPRET"] = "1"

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_sessionstart(session):
    """Compile the kernels once, a type on each core, where each worker would compile them all."""
    if (
        getattr(session.config.option, "numprocesses", None)
        and "PYTEST_XDIST_WORKER" not in os.environ
    ):
        code = "import torch, vtv_torch; x = torch.rand(4, 4, dtype=torch.{}, requires_grad=True);"
        code += " Layer = vtv_torch.VTVSplitBregman; Layer(gate=1)(Layer()(x)).sum().backward()"
        jobs = [
            subprocess.Popen([sys.executable, "-c", code.format(t)]) for t in ("float", "double")
        ]
        assert [job.wait() for job in jobs] == [0, 0]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(params=["fixed", "learnable", *pretrained_names()])
def layer(request):
    """Each kind of layer. All of them take three channels."""
    return make_layer(request.param)
