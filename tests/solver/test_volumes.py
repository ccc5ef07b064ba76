"""The layer with ``dims=3``, against the equations in float64."""

import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage

from vtv_torch import VTVSplitBregman, restore_tiled
from vtv_torch.model.filters import filter_bank

from ..helpers import blobs, close, perturbed, psnr
from . import oracle

BANK = np.array([np.einsum("i,j,k", *rows) for rows in itertools.product(oracle.H, repeat=3)])


def volume_kernel(*shape):
    kernel = torch.rand(shape, dtype=torch.float64) + 0.1
    return kernel / kernel.sum()


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize(
    ("shape", "blur", "spacing", "update"),
    [
        ((4, 5, 6), None, None, "exact"),
        ((5, 3, 4), (3, 2, 3), (2.5, 1.0, 1.25), "exact"),
        ((1, 4, 5), None, (1.0, 3.0, 2.0), "exact"),
        ((2, 1, 7), None, None, "simplified"),
    ],
)
def test_it_is_algorithm_1(backend, shape, blur, spacing, update):
    f, kernel = torch.rand(shape).double(), blur and volume_kernel(*blur)
    lam, gamma = 0.002 + 0.02 * np.random.default_rng(0).random(27), np.linspace(0.3, 0.9, 27)
    options = {"boundary": "periodic", "start": "zero", "backend": backend, "update": update}
    layer = VTVSplitBregman(lam, gamma, 5, dims=3, **options).double()
    blur = None if kernel is None else kernel.numpy()
    settings = {"simplified": update == "simplified", "spacing": spacing}
    expected, _ = oracle.algorithm_1(f.numpy(), lam, gamma, 5, blur, BANK, **settings)
    close(layer(f, kernel=kernel, spacing=spacing), torch.from_numpy(expected), 1e-10)


@pytest.mark.parametrize("name", ["identity", "quadratic", "cubic"])
def test_other_banks_are_products_of_their_filters(name):
    planar = filter_bank(name).numpy()
    rows = planar[:: planar.shape[-1]].sum(-1)
    bank = np.array([np.einsum("i,jk", row, plane) for row in rows for plane in planar])
    f, lam = torch.rand(3, 4, 5).double(), np.linspace(0.002, 0.01, len(bank))
    layer = VTVSplitBregman(lam, 0.5, 3, dims=3, filters=name, boundary="periodic", start="zero")
    expected, _ = oracle.algorithm_1(f.numpy(), lam, [0.5] * len(bank), 3, None, bank)
    close(layer.double()(f), torch.from_numpy(expected), 1e-10)


def test_a_mask_gives_the_minimiser():
    f, mask, lam = torch.rand(3, 3, 4).double(), torch.rand(3, 3, 4) > 0.3, [0.004] * 27
    layer = VTVSplitBregman(lam, 0.2, 600, dims=3, boundary="periodic").double()
    observe = np.diag(mask.flatten().double().numpy())
    expected = oracle.primal_dual((f * mask).numpy(), lam, observe, steps=6000, bank=BANK)
    close(layer(f.where(mask, torch.nan), mask=mask), torch.from_numpy(expected), 3e-3)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("mapped", [False, True])
def test_gradcheck(backend, mapped):
    layer = VTVSplitBregman(gamma=0.5, iterations=2, learnable=True, backend=backend, dims=3)
    names, parameters = zip(*perturbed(layer).double().named_parameters(), strict=True)

    def call(image, sigma, kernel, *values):
        state, given = dict(zip(names, values, strict=True)), (image, sigma, kernel)
        return torch.func.functional_call(layer, state, given, {"spacing": (2, 1, 1.5)})

    sigma = 0.05 + 0.05 * torch.rand((2, 1, 3, 4, 5) if mapped else 2)
    given = torch.rand(2, 2, 3, 4, 5), sigma, volume_kernel(2, 3, 2)
    inputs = [x.double().requires_grad_() for x in given]
    assert torch.autograd.gradcheck(call, (*inputs, *parameters), eps=1e-7, fast_mode=True)


def test_double_backward_and_low_memory():
    image, grads = torch.rand(2, 3, 4).double().requires_grad_(), []
    for low_memory in (True, False):
        layer = VTVSplitBregman(iterations=4, dims=3, low_memory=low_memory, boundary="periodic")
        grads += torch.autograd.grad(layer(image).square().sum(), image)
    close(*grads, 1e-12)
    assert torch.autograd.gradgradcheck(layer, image, fast_mode=True)


def test_samples_are_restored_alone():
    layer = perturbed(VTVSplitBregman(iterations=3, learnable=True, dims=3, channels=2))
    image, sigma = torch.rand(3, 2, 5, 6, 7), torch.tensor([0.02, 0.1, 0.2])
    close(layer(image, sigma), torch.stack([*map(layer, image, sigma)]))
    assert layer.solve(image, "auto").iterations.tolist() == [3] * 3
    assert layer(image[:0]).shape == (0, 2, 5, 6, 7)


def test_it_beats_slice_by_slice_and_finds_the_noise():
    clean = blobs(24, 32, 40)
    noisy, layer = clean + 0.1 * torch.randn_like(clean), VTVSplitBregman(dims=3)
    told = psnr(layer(noisy, 0.1), clean)
    assert told > psnr(VTVSplitBregman()(noisy, 0.1), clean) + 1
    assert psnr(layer(noisy, "auto"), clean) > told - 0.1
    close(layer(255 * noisy, 25.5, data_range=255) / 255, layer(noisy, 0.1))


def test_an_open_boundary_deblurs_a_crop():
    scene, kernel = blobs(32, 40, 40), volume_kernel(5, 3, 3).float()
    blurred = torch.from_numpy(ndimage.convolve(scene.numpy(), kernel.numpy()))
    clean, f = (x[4:-4, 4:-4, 4:-4] for x in (scene, blurred + 0.005 * torch.randn_like(scene)))
    scores = [
        psnr(VTVSplitBregman(dims=3, boundary=boundary)(f, 0.005, kernel), clean)
        for boundary in ("open", "periodic")
    ]
    assert scores[0] > max(scores[1], psnr(f, clean)) + 3


def test_tiles_have_no_seam():
    layer, noisy = VTVSplitBregman(dims=3), blobs(70, 20, 70) + 0.1 * torch.randn(70, 20, 70)
    difference = restore_tiled(layer, noisy, 0.1, tile=48) - layer(noisy, 0.1)
    assert difference[4:-4, 4:-4, 4:-4].abs().max() < 0.002 and difference.any()


def test_it_is_stored_and_run_on_another_device(tmp_path):
    layer = perturbed(VTVSplitBregman(iterations=1, learnable=True, dims=3))
    image = torch.rand(3, 4, 5)
    layer.save_pretrained(tmp_path / "a.safetensors")
    close(VTVSplitBregman.from_pretrained(tmp_path / "a.safetensors")(image), layer(image), 0)
    assert layer.to("meta")(image.to("meta"), 0.1).is_meta


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch 2.7 cannot trace the layer whole")
@pytest.mark.slow
def test_it_compiles_as_one_graph():
    layer = perturbed(VTVSplitBregman(iterations=1, learnable=True, dims=3))
    image = torch.rand(3, 4, 5)
    close(torch.compile(layer, fullgraph=True, backend="aot_eager")(image), layer(image))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"spacing": (0, 1, 1)}, "spacing must be"),
        ({"spacing": (1, 1)}, "spacing must be"),
        ({"kernel": torch.ones(5, 3, 3)}, r"kernel must be \(d, h, w\).*no larger"),
        ({"kernel": torch.ones(3, 3)}, r"kernel must be \(d, h, w\)"),
        ({"mask": torch.ones(5, 6)}, r"mask must be \(D, H, W\)"),
        ({"image": torch.ones(5, 6)}, r"\(\.\.\., D, H, W\)"),
    ],
)
def test_bad_calls(given, message):
    with pytest.raises(ValueError, match=message):
        VTVSplitBregman(dims=3)(**{"image": torch.rand(4, 5, 6)} | given)


def test_what_belongs_to_other_dimensions_is_refused():
    with pytest.raises(ValueError, match="dims=3 does not take gate=4"):
        VTVSplitBregman(dims=3, gate=4)
    with pytest.raises(ValueError, match="spacing is for a layer with dims=3"):
        VTVSplitBregman()(torch.rand(4, 5, 6), spacing=(1, 1, 1))
