"""`deblur` with no kernel."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import vtv_torch as vtv
from vtv_torch import kernels
from vtv_torch.cli import main

from ..helpers import decibels, through_jpeg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCENE = data.astronaut()[20:260, 100:360].astype(np.float64)
TURN = torch.linspace(0, 4, 200)
SHAKE = kernels.path_kernel(5 * (TURN.sin() - TURN.sin().mean()), 4 * (TURN - 2)).numpy()


def shot(kernel, scene=SCENE, sigma=2):
    blurred = ndimage.convolve(scene, kernel if scene.ndim == 2 else kernel[..., None])
    return through_jpeg(np.random.default_rng(0).normal(blurred, sigma), 92)


def likeness(found, kernel):
    """The correlation at the best shift, with both a little smoothed."""
    a, b = (ndimage.gaussian_filter(np.pad(x, 4), 0.8) for x in (found, kernel))
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize(
    "kernel", [SHAKE, kernels.motion_kernel(27, 115).numpy()], ids=["shake", "line"]
)
def test_it_finds_the_path_and_its_size(kernel):
    f = shot(kernel)
    found = vtv.estimate_kernel(f)
    assert likeness(found, kernel) > 0.9 and len(found) <= max(kernel.shape) + 8
    assert found.dtype == np.float32 and found.min() >= 0 and found.sum() == pytest.approx(1)
    assert decibels(vtv.deblur(f, found), SCENE) > decibels(f, SCENE) + 3


@pytest.mark.parametrize("radius", [8, 21])
def test_strong_defocus_is_found_from_its_rings(radius, tmp_path):
    scene, disc = data.camera().astype(float), kernels.defocus_kernel(radius).numpy()
    f = through_jpeg(
        np.random.default_rng(0).normal(signal.fftconvolve(scene, disc, "valid"), 1), 92
    )
    assert likeness(vtv.estimate_kernel(f), disc) > 0.98
    Image.fromarray(f := f[:128, 100:228]).save(tmp_path / "a.png")
    assert main(f"deblur {tmp_path}/a.png -o {tmp_path}/b.png --defocus {radius}".split()) == 0
    assert np.array_equal(Image.open(tmp_path / "b.png"), vtv.deblur(f, disc))


@pytest.mark.parametrize("kernel", [kernels.gaussian_kernel(1.6), kernels.defocus_kernel(4)])
def test_soft_focus(kernel):
    scene = SCENE.mean(2)
    f = shot(kernel.numpy(), scene, 1)
    assert decibels(vtv.deblur(f), scene) > decibels(f, scene) + 1.5


@pytest.mark.slow
def test_a_large_picture_is_estimated_where_it_has_edges():
    scene = np.full((700, 900), 30.0)
    scene[420:660, 600:860] = 0.4 * SCENE.mean(2)
    scene[50:53, 80:83] = scene[500:503, 450:453] = 9000
    assert likeness(vtv.estimate_kernel(shot(SHAKE, scene, 1), 25), SHAKE) > 0.9


@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (SCENE.astype(np.uint8), "it is sharp"),
        (data.brick()[:256, :256], "no one blur explains it|it is sharp"),
        (data.page(), "no one blur explains it|it is sharp"),
        (np.full((80, 80), 7.5), "flat"),
        (np.random.default_rng(0).normal(100, 20, (128, 128, 3)), "only noise"),
        (np.full((80, 80), np.nan), "no pixel"),
        (SCENE[:20, :200], "too small"),
    ],
    ids=["sharp", "bricks", "text", "flat", "noise", "empty", "tiny"],
)
@pytest.mark.slow
def test_what_has_no_blur_comes_back_unchanged(image, reason):
    with pytest.warns(UserWarning, match=reason):
        np.testing.assert_array_equal(vtv.deblur(image), image)


def test_a_tensor_and_a_size():
    f = torch.from_numpy(shot(SHAKE)).permute(2, 0, 1) / 255
    assert likeness(found := vtv.estimate_kernel(f, 24).numpy(), SHAKE) > 0.9
    assert found.shape == (24, 24)
    for image, size, message in (
        (f, 2, "size"),
        (f, 201, "half"),
        (f.expand(2, -1, -1, -1), 9, "batch"),
    ):
        with pytest.raises(ValueError, match=message):
            vtv.estimate_kernel(image, size)


def test_the_command_saves_a_kernel_that_it_reads_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(shot(SHAKE)).save("a.png")
    assert main(["deblur", "a.png", "-o", "b.png", "--save-kernel", "--compare"]) == 0
    assert "a shake of" in capsys.readouterr().err
    assert main(["deblur", "a.png", "-o", "c.png", "--kernel", "b.kernel.npy", "--compare"]) == 0
    blind, given, shown, plain = (
        np.asarray(Image.open(f"{name}.png"), int) for name in ("b", "c", "b.compare", "c.compare")
    )
    assert abs(blind - given).max() <= 1 and abs(shown - plain)[:40, 260:300].mean() > 30
    (tmp_path / "d.kernel.npy").write_bytes(b"mine")
    assert main(["deblur", "a.png", "-o", "d.png", "--save-kernel"]) == 1
    assert (tmp_path / "d.kernel.npy").read_bytes() == b"mine" and not (tmp_path / "d.png").exists()


def test_a_stack_is_refused(tmp_path, capsys):
    stack = np.zeros((5, 64, 64), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack)
    assert main(["deblur", str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif")]) == 1
    assert "--na" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"microscope_psf.*kernel="):
        vtv.deblur(stack, axes="ZYX")
