"""One plan for every function: what a named model keeps, and what the command says of a plan."""

import logging

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import vtv_torch as vtv
from vtv_torch.cli import main

from ..helpers import as_array, blobs, decibels, example
from .test_noise_kinds import mosaic

PHOTO = 255 * as_array(example("astronaut"))[60:188, 150:278]
GRAY = PHOTO.mean(-1)
KERNEL = vtv.kernels.gaussian_kernel(1.2).numpy()


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("model", ["gray-real", "gray"])
def test_a_named_model_keeps_a_mosaic(model, random):
    clean = mosaic(PHOTO, "RGGB")
    noisy = random.normal(clean, 10)
    assert decibels(vtv.denoise(noisy, model=model), clean) > decibels(noisy, clean) + 2


@pytest.mark.parametrize("model", ["gray-real", "gray"])
def test_a_named_model_keeps_the_tone_curve(model, random, caplog):
    clean = GRAY + 50
    clean[60:66, 60:66] = 1e6
    noisy = random.normal(clean, 10)
    with caplog.at_level(logging.INFO, "vtv_torch"):
        result = vtv.denoise(noisy, model=model)
    assert "far wider than its noise" in caplog.text
    assert decibels(result, clean) > decibels(noisy, clean) + 3


def test_a_named_model_keeps_the_range_of_a_few_counts(random):
    clean = 12 * blobs(1, 128, 128)[0].numpy()
    counts = random.poisson(clean).astype(np.uint8)
    default, named = (decibels(vtv.denoise(counts, model=x), clean) for x in (None, "gray-real"))
    assert named > default - 1 and named > decibels(counts, clean) + 6


@pytest.mark.parametrize("model", ["fixed", "deblur"])
def test_a_named_layer_deblurs_around_what_holds_no_measurement(model, random):
    blurred = random.normal(ndimage.convolve(GRAY + 50, KERNEL), 1)
    damaged = blurred.copy()
    damaged[:, :20], damaged[70, 70] = 0, 900
    result, intact = (vtv.deblur(x, KERNEL, 1, model=model) for x in (damaged, blurred))
    assert not result[:, :20].any()
    assert abs(result - intact)[60:80, 60:80].max() < 15
    assert decibels(result[:, 24:32], intact[:, 24:32]) > 35


def test_inpainting_with_a_kernel_is_deblurring_with_a_mask(random):
    holes = ndimage.binary_dilation(random.random(GRAY.shape) < 0.005, iterations=2)
    blurred = random.normal(ndimage.convolve(GRAY, KERNEL), 2).astype(np.float32) * ~holes
    tifffile.imwrite("in.tif", blurred)
    Image.fromarray(holes).save("mask.png")
    for command in ("inpaint", "deblur"):
        assert (
            main(f"{command} in.tif -o {command}.tif --mask mask.png --gaussian 1.2".split()) == 0
        )
    np.testing.assert_array_equal(tifffile.imread("inpaint.tif"), tifffile.imread("deblur.tif"))


@pytest.mark.parametrize("output", ["out/a.tif", "out/a.zarr"])
@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("denoise", "gray-real"),
        ("denoise --model gray", "by gray "),
        ("deblur --motion 5", "deblur"),
    ],
)
def test_a_dry_run_gives_the_notes_of_a_real_one_and_writes_nothing(
    command, said, output, random, tmp_path, capsys
):
    scene = mosaic(PHOTO, "RGGB") if "denoise" in command else ndimage.uniform_filter1d(GRAY, 5)
    tifffile.imwrite("a.tif", np.pad(random.normal(scene + 100, 3), (0, 40)).astype(np.uint16))
    line = [*command.split(), "a.tif", "-o", output]
    assert main([*line, "--dry-run"]) == 0
    planned = capsys.readouterr()
    assert [x.name for x in tmp_path.iterdir()] == ["a.tif"]
    assert "would be" in planned.out and said in planned.out
    assert ("Bayer mosaic" if "denoise" in command else "constant fill") in planned.err
    assert main(line) == 0
    assert {*planned.err.splitlines()} <= {*capsys.readouterr().err.splitlines()}


def test_a_refusal_names_the_argument_in_python_and_the_flag_in_the_command(random, capsys):
    stack = random.random((4, 64, 64)).astype(np.float32)
    with pytest.raises(ValueError, match="kernel=") as refusal:
        vtv.deblur(stack, axes="ZYX")
    assert "--" not in str(refusal.value)
    tifffile.imwrite("a.tif", stack, photometric="minisblack")
    assert main(["deblur", "a.tif", "-o", "b.tif"]) == 1
    message = capsys.readouterr().err
    assert all(x in message for x in ("--na", "--kernel", "--axes")) and "=" not in message
