"""What can be counted of the torch path without a GPU, and its result where there is one."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.operators import operators, per_iteration
from vtv_torch import VTVLoss, VTVSplitBregman, functional
from vtv_torch.backends import convolution
from vtv_torch.common import devices
from vtv_torch.solver.holes import fill_large_holes

from ..helpers import close, noisy, photo, run_python, uneven_kernel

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


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="torch has one flag only")
def test_an_inherited_precision_is_not_pinned():
    """With or without a call before it, each later change of a level reaches the same others."""
    code = """
        import itertools, os, torch, vtv_torch
        from vtv_torch.backends.convolution import _without_tf32
        levels = torch.backends, torch.backends.cudnn, torch.backends.cudnn.conv
        for given in itertools.product([None, "tf32", "ieee"], repeat=3):
            for calls in (False, True):
                if os.fork():  # the untouched state cannot be set again
                    assert os.wait()[1] == 0
                    continue
                for level, value in zip(levels, given):
                    if value:
                        level.fp32_precision = value
                if calls:
                    with _without_tf32():
                        assert levels[2].fp32_precision == "ieee"
                for level, value in itertools.product(levels[:2], ["ieee", "tf32", "none"]):
                    print(*(x.fp32_precision for x in levels), end=" ")
                    level.fp32_precision = value
                print(flush=True)
                os._exit(0)
    """
    lines = [line.strip() for line in run_python(code).splitlines()]
    assert len(lines) == 54 and lines[0::2] == lines[1::2]


class Copies(TorchDispatchMode):
    """Collects the operators that take a tensor from the host to the meta device."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, call, types, args=(), kwargs=None):
        result = call(*args, **kwargs or {})
        if getattr(result, "is_meta", False) and any(getattr(x, "is_cpu", False) for x in args):
            self.found.append(call)
        return result


@pytest.mark.parametrize("sigma", [0, 1, [0.1, 0.2], np.float32(0.1), "auto"])
@pytest.mark.slow
def test_a_call_copies_nothing_from_the_host(layer, sigma, monkeypatch):
    """A CUDA graph could not capture that."""
    image, kernel = torch.rand(2, 3, 40, 50, device="meta"), torch.ones(3, 3, device="meta")
    layer, mask = layer.to("meta"), image[0, 0] > 0.5
    for owner, name in ((torch, "tensor"), (torch.Tensor, "new_tensor")):
        monkeypatch.setattr(owner, name, mock.Mock(side_effect=AssertionError(name)))
    with Copies() as copies:
        layer(image, sigma, kernel, mask)
        functional.split_bregman(image, 1, 1, 1)
        functional.vtv_loss(image, filters="cubic")
    assert not copies.found


def test_filled_constants_have_their_values():
    like = mock.Mock(is_cpu=False, new_full=torch.empty(0).new_full)
    values = [[[0.5, -1], [2, 0.5], [0, 7.25]]]
    close(devices.constant(values, like), torch.tensor(values), 0)


def test_the_loss_makes_no_float64_on_a_device():
    image = torch.rand(2, 3, 20, 20, device="meta")
    for loss in (VTVLoss().to("meta"), VTVLoss(image.new_ones(2), filters=image[:, 0, :3, :3])):
        assert torch.float64 not in {dtype for _, dtype in operators(lambda f=loss: f(image))}


@pytest.mark.parametrize(("side", "solves"), [(3, 0), (40, 1)])
def test_a_device_solves_for_large_holes_only_if_there_are_any(side, solves, lazy_device):
    image, mask = torch.rand(1, 1, 64, 64), torch.ones(1, 1, 64, 64, dtype=torch.bool)
    mask[..., 8 : 8 + side, 8 : 8 + side] = False
    solve = mock.Mock(side_effect=lambda f, mask: f)
    fill_large_holes(image.to(lazy_device), mask.to(lazy_device), solve)
    assert solve.call_count == solves


@pytest.fixture(scope="session")
def lazy_device():
    """A device other than the CPU that has values, and that every build of torch has."""
    from torch._lazy import ts_backend

    ts_backend.init()
    return "lazy"


def test_a_device_without_autocast_needs_none(monkeypatch):
    """As Apple's in torch 2.4."""
    monkeypatch.setattr(torch.amp, "is_autocast_available", lambda kind: kind != "mps")
    monkeypatch.setattr(torch, "autocast", mock.Mock(side_effect=RuntimeError))
    with devices.full_precision(torch.device("mps")):
        assert not torch.autocast.called


def test_training_measures_the_noise_in_full_precision():
    from vtv_torch.training.module import predict

    layer, batch = (
        VTVSplitBregman.from_pretrained("gray-real"),
        {"degraded": noisy(photo(), 0.05)[None]},
    )
    with torch.autocast("cpu"):
        mixed = predict(layer, batch)
    close(mixed, predict(layer, batch), 0)
