import os

import pytest
import torch
from hypothesis import settings

from vtv_torch import VTVSplitBregman, pretrained_names

from .helpers import perturbed

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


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
    if request.param == "fixed":
        return VTVSplitBregman(iterations=3)
    if request.param == "learnable":
        return perturbed(VTVSplitBregman(iterations=3, learnable=True))
    return VTVSplitBregman.from_pretrained(request.param)
