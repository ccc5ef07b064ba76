"""The array functions give the CPU's result on a GPU, or else on an emulated device."""

import io
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import vtv_torch as vtv
from vtv_torch import VTVSplitBregman, kernels, operators
from vtv_torch.arrays import tiles
from vtv_torch.solver.operator_checks import check_operator

from . import emulated

HAS_GPU = torch.cuda.is_available()
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def emulator():
    with emulated.emulating() as running:
        yield running


@pytest.fixture
def place(request):
    """The device; and a function that says whether any FFT has run on it."""
    if HAS_GPU:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        return torch.device("cuda", 0), lambda: torch.cuda.max_memory_allocated() > before + 1e5
    calls = request.getfixturevalue("emulator").calls
    return emulated.DEVICE, lambda: any("fft" in name for name, _ in calls)


RANDOM = np.random.default_rng(0)
PHOTO = data.astronaut()[60:140, 170:266] / 255
GRAY, BLUR = PHOTO.mean(-1), kernels.gaussian_kernel(1.0)
STACK = np.stack([np.roll(GRAY, z, 1)[:32, :40] for z in range(16)])
HOLES = RANDOM.random(GRAY.shape) < 0.2


def noisy(x, sigma=0.04):
    return (x + RANDOM.normal(0, sigma, x.shape)).astype("f4")


def blurred(x):
    return noisy(kernels.blur(torch.tensor(x), BLUR, periodic=True).numpy(), 0.005)


def jpeg(x):
    Image.fromarray((255 * x).astype("u1")).save(file := io.BytesIO(), "JPEG", quality=15)
    return np.array(Image.open(file))


def points(peak):
    scene = np.zeros(GRAY.shape)
    scene[10::20, 9::25] = peak
    return scene


CASES = {
    "a photograph": (vtv.denoise, (255 * noisy(PHOTO).clip(0, 1)).astype("u1"), {}),
    "photons": (vtv.denoise, RANDOM.poisson(300 * GRAY).astype("u2"), {}),
    "a given sigma, in tiles": (vtv.denoise, noisy(np.tile(GRAY, 2)), {"sigma": 0.04, "tile": 128}),
    "a JPEG": (vtv.denoise, jpeg(data.astronaut()[:160, 100:260] / 255), {}),
    "repeated pixels": (vtv.denoise, noisy(GRAY).repeat(2, 0).repeat(2, 1), {}),
    "a stack": (vtv.denoise, noisy(STACK), {"axes": "ZYX"}),
    "a stack of smooth noise": (
        vtv.denoise,
        (STACK + blurred(noisy(0 * STACK, 0.2))),
        {"axes": "ZYX"},
    ),
    "holes": (vtv.inpaint, noisy(PHOTO), {"holes": HOLES, "sigma": "auto"}),
    "a blur": (vtv.deblur, blurred(GRAY), {"kernel": BLUR}),
    "lights": (vtv.deblur, blurred(0.7 * GRAY + points(30)).clip(0, 1), {"kernel": BLUR}),
    "stars": (vtv.deblur, blurred(points(5)), {"kernel": BLUR}),
    "a blurred stack": (
        vtv.deblur,
        noisy(STACK),
        {"kernel": kernels.gaussian_kernel([1.0] * 3), "axes": "ZYX"},
    ),
    "an enlargement": (
        vtv.reconstruct,
        noisy(GRAY[:24, :32]),
        {"operator": operators.Downsample(2), "sigma": 0.04},
    ),
    "k-space": (
        vtv.reconstruct,
        (np.fft.fftshift(np.fft.fft2(GRAY, norm="ortho")) * ~HOLES).astype("c8"),
        {"operator": operators.Fourier(~HOLES), "sigma": 0.01, "model": "fixed"},
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_an_array_is_restored_on_the_device_that_is_named(name, place):
    (function, image, arguments), (device, has_run) = CASES[name], place
    expected = function(image, **arguments)
    assert not has_run()
    actual = function(image, **arguments, device=device)
    assert has_run() and isinstance(actual, np.ndarray) and actual.dtype == expected.dtype
    assert np.std(1.0 * actual - expected) < 2e-3 * np.std(expected)


@pytest.mark.parametrize("name", ["a given sigma, in tiles", "an enlargement"])
def test_a_tensor_is_restored_on_its_own_device_unless_another_is_named(name, place):
    (function, image, arguments), (device, has_run) = CASES[name], place
    image = torch.from_numpy(image).to(device)
    on_the_cpu = function(image, **arguments, device="cpu")
    assert HAS_GPU or not has_run()
    own = function(image, **arguments)
    assert has_run() and own.device == on_the_cpu.device == device
    assert (own - on_the_cpu).abs().max() < 2e-3


def test_a_profile_serves_any_device(place):
    image = CASES["a photograph"][1]
    profile = vtv.measure_noise(image, device=place[0])
    assert (
        np.std(1.0 * vtv.denoise(image, profile, device=place[0]) - vtv.denoise(image, profile))
        < 0.2
    )


def test_a_kernel_from_the_host_blurs_an_image_on_a_device(place):
    image = torch.rand(12, 16)
    torch.testing.assert_close(
        kernels.blur(image.to(place[0]), BLUR).cpu(), kernels.blur(image, BLUR)
    )


def test_reconstruct_checks_values_there_and_the_layer_does_not_wait(place):
    image = torch.rand(8, 8).to(place[0])
    with pytest.raises(ValueError, match="must be finite"):
        vtv.reconstruct(image / 0, operators.Downsample(2))
    with pytest.raises(ValueError, match="sigma must be finite and at least 0"):
        vtv.reconstruct(image, operators.Downsample(2), -image[0, 0])
    assert VTVSplitBregman()(image, -image[0, 0]).shape == image.shape


@pytest.mark.parametrize("model", [None, "fixed"])
def test_reconstruct_decomposes_each_side_once_and_makes_no_float64(model, emulator):
    image, sigma = torch.rand(8, 12).to(emulated.DEVICE), torch.tensor(0.1).to(emulated.DEVICE)
    vtv.reconstruct(image, operators.Downsample(2), sigma, model=model)
    assert sum("eigh" in name for name, _ in emulator.calls) == 2
    assert not any(torch.float64 in types for _, types in emulator.calls)


def to_tf32(x):
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@pytest.mark.parametrize("taps", [[0.25, 0.5, 0.25], [-0.3, 0.61, -0.3]])
def test_an_operator_that_rounds_as_tf32_is_linear(taps):
    matrix = to_tf32(sum(x * torch.eye(64).roll(i, 0) for i, x in enumerate(taps)))

    def forward(x, matrix=matrix):
        return to_tf32(matrix @ to_tf32(x)) @ matrix.T

    check_operator(None, forward, lambda y: forward(y, matrix.T), torch.zeros(64, 64))
    for wrong in (lambda x: forward(x) + 1e-3, lambda x: forward(x).clamp(-9, 9)):
        with pytest.raises(ValueError, match="not linear"):
            check_operator(None, wrong, wrong, torch.zeros(64, 64))


@pytest.mark.skipif(not HAS_GPU, reason="no CUDA device")
def test_our_operators_pass_with_tf32(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    assert vtv.reconstruct(torch.rand(3, 64, 64).cuda(), operators.Downsample(2)).isfinite().all()


@pytest.mark.parametrize(
    ("free", "plane", "block"), [(80e9, 2032, 240), (2e9, 496, 48), (1e6, 48, 48)]
)
def test_tiles_follow_the_devices_memory(free, plane, block, monkeypatch):
    monkeypatch.setattr(tiles, "free_memory", lambda device: free)
    assert [tiles.tile_for(torch.device("cuda"), dims) for dims in (2, 3)] == [plane, block]


def test_running_out_of_memory_names_the_tile(emulator):
    emulator.most_values, image = 400_000, noisy(np.tile(GRAY, (3, 3)))
    with pytest.raises(torch.OutOfMemoryError, match=r"tile of 240×288; give a smaller tile"):
        vtv.denoise(image, 0.04, model="fixed", device=emulated.DEVICE)
    assert (
        vtv.denoise(image, 0.04, model="fixed", device=emulated.DEVICE, tile=128).std()
        < image.std()
    )


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta"])
def test_a_device_that_is_not_there_is_one_line(name):
    for call in (
        vtv.denoise,
        vtv.measure_noise,
        lambda x, device: vtv.reconstruct(x, None, device=device),
    ):
        with pytest.raises(
            ValueError, match=rf"^the device '{name}' is not available: .{{9,400}}\Z"
        ):
            call(GRAY, device=name)


def test_triton_where_it_cannot_run_is_one_line(monkeypatch):
    layer = VTVSplitBregman(backend="triton")
    pytest.importorskip("triton")
    with pytest.raises(RuntimeError, match=r"^backend='triton' cannot run: .*the image is on meta"):
        layer(torch.rand(8, 8, device="meta"))
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.raises(
        RuntimeError, match=r"^backend='triton' cannot run: Triton is not installed"
    ):
        layer(torch.rand(8, 8))
