"""The tests of devices. They run on a GPU if there is one, and otherwise in Triton's interpreter.

`make gpu` runs this folder alone, on a machine that has few of the package's dependencies. So
nothing here imports `tests.helpers` or reads a picture file.
"""

import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # which Triton reads as it is imported


@pytest.fixture
def device():
    """Where the Triton kernels run."""
    pytest.importorskip("triton", minversion="3.6")
    torch.manual_seed(0)
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
