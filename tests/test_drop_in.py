"""Every kind of layer behaves as a module is expected to."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from vtv_torch import VTVSplitBregman, pretrained_names

from .helpers import close, perturbed, uneven_kernel


@pytest.mark.parametrize("shape", [(3, 7, 13), (2, 2, 3, 5, 6), (1, 3, 1, 1), (3, 1, 9), (3, 9, 1)])
def test_shapes(layer, shape):
    image = torch.rand(shape)
    result = layer(image)
    assert result.shape == shape and result.isfinite().all()
    close(result.reshape(-1, *shape[-3:])[-1], layer(image.reshape(-1, *shape[-3:])[-1]))
    assert layer(image, "auto").isfinite().all()


def test_an_empty_batch(layer):
    image = torch.rand(0, 3, 8, 8, requires_grad=True)
    layer(image, "auto").sum().backward()
    assert image.grad.shape == layer(image).shape == image.shape
    assert layer.solve(image).iterations.shape == (0,)


def test_memory_layouts_and_the_input_is_left_alone(layer):
    image = torch.rand(2, 3, 10, 24)[..., ::2]
    before, expected = image.clone(), layer(image.contiguous())
    close(layer(image), expected)
    last = layer(image.contiguous(memory_format=torch.channels_last))
    close(last, expected)
    assert last.is_contiguous(memory_format=torch.channels_last)
    assert torch.equal(image, before)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_types(layer, dtype):
    image = torch.rand(2, 3, 9, 10).to(dtype).requires_grad_()
    expected = layer(image.float(), 0.03)
    for module, tolerance in ((layer, 5e-3), (copy.deepcopy(layer).to(dtype), 5e-2)):
        result = module(image, 0.03)
        assert result.dtype == dtype
        close(result.float(), expected, tolerance)
        assert torch.autograd.grad(result.sum(), image)[0].isfinite().all()


def test_autocast_changes_nothing(layer):
    image = torch.rand(2, 3, 9, 10)
    with torch.autocast("cpu", torch.bfloat16):
        result = layer(image, "auto")
    assert torch.equal(result, layer(image, "auto"))


class OnlyMeta(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not isinstance(result, torch.Tensor) or result.is_meta, function
        return result


def test_nothing_is_made_on_another_device_or_read_back(layer):
    """A meta tensor has no values, so any wait for one raises."""
    layer = layer.to("meta")
    image = torch.rand(2, 3, 9, 10, device="meta", requires_grad=True)
    kernel, mask = torch.ones(3, 3, device="meta"), image > 0
    with OnlyMeta():
        layer(image, 0.1).sum().backward()
        assert layer.solve(image, "auto").image.is_meta
    assert layer(image, image.detach(), kernel, mask).is_meta and image.grad.is_meta


@pytest.mark.parametrize("extra", ["sigma", "kernel", "mask", "auto"])
def test_samples_stay_apart(layer, extra):
    image, sigma = torch.rand(3, 3, 12, 11), torch.tensor([0.02, 0.1, 0.05])
    image[1, 0, 3, 3] = torch.nan
    each = {"kernel": uneven_kernel(3, 3, 2), "mask": torch.rand(3, 1, 12, 11) > 0.2}
    each = {key: value for key, value in each.items() if key == extra}
    together = layer(image, "auto" if extra == "auto" else sigma, **each)
    for i in (0, 2):
        own = {key: value[i] for key, value in each.items()}
        close(together[i], layer(image[i], "auto" if extra == "auto" else sigma[i], **own), 2e-4)


def test_calls_leave_no_state(layer):
    image = torch.rand(1, 3, 9, 10, requires_grad=True)
    with torch.inference_mode():
        first = layer(image.detach())
        layer(torch.rand(2, 3, 17, 5), 0.2)
    result = layer(image)
    assert torch.equal(result, first)
    grads = [torch.autograd.grad(result.square().sum(), image, retain_graph=True) for _ in range(2)]
    close(grads[0], grads[1], 0)
    close(torch.autograd.grad(layer(image).square().sum(), image), grads[0], 0)


def test_threads_share_a_layer_and_their_count_stays(layer, threads):
    threads(2)
    images = [torch.rand(3, 60 + 7 * i, 90) for i in range(4)]
    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(layer, images)), [layer(image) for image in images])
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(layer, reentrant):
    image = torch.rand(2, 3, 9, 10, requires_grad=True)
    (expected,) = torch.autograd.grad(layer(image).square().sum(), image)
    checkpoint(layer, image, use_reentrant=reentrant).square().sum().backward()
    close(image.grad, expected)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("tol", [None, 2e-2])
@pytest.mark.parametrize("blurred", [False, True])
def test_low_memory_stores_less_for_the_same_gradient(backend, tol, blurred):
    image, kernel = (
        torch.rand(2, 1, 9, 10, requires_grad=True),
        uneven_kernel(3, 3) if blurred else None,
    )
    results, stored = [], []

    def count(x):
        stored[-1] += x.numel()
        return x

    for low_memory in (False, True):
        options = {"tol": tol, "backend": backend, "low_memory": low_memory}
        layer = VTVSplitBregman(iterations=18, learnable=True, **options)
        stored.append(0)
        with torch.autograd.graph.saved_tensors_hooks(count, lambda x: x):
            result = layer.solve(image, 0.05, kernel)
        grads = torch.autograd.grad(result.image.square().sum(), [image, *layer.parameters()])
        results.append((result, grads))
    close(results[1], results[0], 1e-6)
    assert tol or stored[1] < stored[0] / 3


def test_copies(layer):
    image = torch.rand(3, 9, 10)
    rebuilt = VTVSplitBregman(**layer.config)
    rebuilt.load_state_dict(layer.state_dict())
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), rebuilt):
        assert torch.equal(other(image), layer(image))


@pytest.mark.parametrize("options", [{}, {"learn_filters": True, "filter_size": 5, "gate": 4}])
def test_untrained_and_reset_layers_are_the_fixed_one(options):
    image, kernel = torch.rand(2, 3, 9, 10), uneven_kernel(3, 3)
    fixed, layer = VTVSplitBregman(), VTVSplitBregman(learnable=True, **options)
    close(layer(image, 0.05), fixed(image, 0.05))
    close(layer(image, 0.05, kernel), fixed(image, 0.05, kernel), 1e-4)
    assert not torch.allclose(perturbed(layer)(image), fixed(image), atol=1e-4)
    layer.to_empty(device="cpu").reset_parameters()
    close(layer(image), fixed(image))
    assert not list(fixed.parameters())


def test_lam_and_gamma_stay_positive():
    layer = perturbed(VTVSplitBregman(iterations=4, learnable=True), 1000)
    assert layer.lam.shape == layer.gamma.shape == (4, 9)
    assert (layer.lam > 0).all() and (layer.gamma > 0).all() and layer.lam.isfinite().all()


def test_repr():
    text = repr(VTVSplitBregman(0.02, iterations=8, learnable=True, boundary="periodic"))
    assert "iterations=8, filters='linear', lam=0.02, learnable=True, boundary='periodic'" in text


class Restored(torch.utils.data.Dataset):
    def __init__(self, layers, image):
        self.layers, self.image = layers, image

    def __len__(self):
        return len(self.layers)

    def __getitem__(self, index):
        with torch.no_grad():
            return self.layers[index](self.image)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.slow
def test_data_loader_workers(start, threads):
    threads(2)
    layers = [VTVSplitBregman(), *map(VTVSplitBregman.from_pretrained, pretrained_names())]
    data = Restored(layers, torch.rand(3, 100, 110))
    expected = [data[i] for i in range(len(data))]
    loader = DataLoader(data, None, num_workers=1, multiprocessing_context=start, timeout=200)
    close(list(loader), expected, 1e-4)


def test_importing_loads_nothing_heavy():
    heavy = "numba", "lightning", "PIL", "torchvision", "torch._dynamo", "scipy", "safetensors"
    code = f"import sys, vtv_torch; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
