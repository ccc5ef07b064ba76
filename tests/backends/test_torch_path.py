"""What can be counted of the torch path without a GPU, and its result where there is one."""

import copy

import pytest
import torch

from benchmarks.operators import operators, per_iteration
from vtv_torch import VTVSplitBregman
from vtv_torch.backends import convolution

from ..helpers import close, uneven_kernel

DEVICES = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize(("blurred", "most"), [(False, 18), (True, 28)])
def test_an_iteration_has_few_operators(blurred, most, learnable):
    assert 5 < per_iteration(blurred, learnable) <= most


def test_there_is_no_gather_and_no_float64(layer):
    image = torch.rand(2, 3, 40, 50, device="meta")
    kernel = torch.ones(3, 3, device="meta")
    calls = operators(lambda: layer.to("meta")(image, 0.1, kernel))
    assert not [name for name, _ in calls if "index" in name or name == "_local_scalar_dense"]
    assert not {torch.float64, torch.complex128} & {dtype for _, dtype in calls}


def test_convolutions_run_without_tf32_and_leave_the_setting(monkeypatch):
    seen, cudnn = [], torch.backends.cudnn

    def precision():
        if hasattr(cudnn, "conv"):
            return cudnn.conv.fp32_precision
        return "tf32" if cudnn.allow_tf32 else "ieee"

    def watched(call):
        return lambda *a, **k: seen.append(precision()) or call(*a, **k)

    monkeypatch.setattr(convolution.F, "conv2d", watched(convolution.F.conv2d))
    backward = watched(torch.ops.aten.convolution_backward)
    monkeypatch.setattr(torch.ops.aten, "convolution_backward", backward)
    before = precision()
    image = torch.rand(8, 8, device="meta", requires_grad=True)
    VTVSplitBregman(iterations=1).to("meta")(image).sum().backward()
    assert seen == ["ieee"] * 4 and before != "ieee"
    assert precision() == before and cudnn.allow_tf32


def test_the_exact_convolution_has_the_right_gradient():
    x, weight = (torch.randn(s).double().requires_grad_() for s in ((2, 2, 5, 6), (4, 1, 2, 3)))
    assert torch.autograd.gradcheck(convolution._Exact.apply, (x, weight, 2))
    assert torch.autograd.gradgradcheck(convolution._Exact.apply, (x, weight, 2))


@pytest.mark.parametrize(
    "device",
    [
        pytest.param(name, marks=pytest.mark.skipif(not found, reason=f"no {name} device"))
        for name, found in DEVICES.items()
    ],
)
def test_a_gpu_gives_the_cpus_result_and_gradient(layer, device):
    given = torch.rand(2, 3, 40, 50), torch.tensor([0.03, 0.1]), uneven_kernel(3, 5)
    for count in (2, 3):
        results = []
        for place in ("cpu", device):
            image, *rest = (x.to(place, copy=True) for x in given[:count])
            u = copy.deepcopy(layer).to(place)(image.requires_grad_(), *rest)
            results.append([x.cpu() for x in (u, *torch.autograd.grad(u.square().sum(), image))])
        close(results[1][0], results[0][0], 1e-3)
        assert (results[1][1] - results[0][1]).norm() < 0.02 * results[0][1].norm()
