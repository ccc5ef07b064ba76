"""Masks as people draw, export and rasterise them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scipy import ndimage

from ..helpers import as_array, photo
from .test_cli import vtv

STROKES = np.zeros((96, 128), bool)
STROKES[20:28, 10:100] = STROKES[50:80, 60:64] = True
RAMP = (100 + np.add.outer(np.arange(96), np.arange(128)) / 4).astype("f4")


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", np.where(STROKES, np.float32(0), RAMP))


def layer(color, alpha=255):
    return np.where(STROKES[..., None], [*color, alpha], [255, 255, 255, 0]).astype("u1")


def labels():
    return (ndimage.label(STROKES)[0] ** 8).astype("u2")  # 1 and 256


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("black.png", layer((0, 0, 0))),
        ("faint-red.png", layer((90, 0, 0), alpha=60)),
        ("white.png", layer((255, 255, 255))),
        ("two.png", STROKES * np.uint8(2)),
        ("hundred.png", STROKES * np.uint8(100)),
        ("hundred.jpg", STROKES * np.uint8(100)),
        ("ringing.jpg", STROKES * np.uint8(255)),
        ("labels.png", labels()),
        ("soft.png", ndimage.gaussian_filter(STROKES * 255.0, 0.45).astype("u1")),
        ("floats.tif", np.where(STROKES, np.float32(0.3), np.float32(np.nan))),
    ],
)
def test_exactly_the_strokes_are_filled(name, pixels):
    Image.fromarray(pixels).save(name)
    assert vtv(f"inpaint in.tif -o out.tif --mask {name} --sigma 0") == 0
    result = tifffile.imread("out.tif")
    np.testing.assert_array_equal(result[~STROKES], RAMP[~STROKES])
    assert abs(result - RAMP).max() < 3


@pytest.mark.parametrize(
    ("pixels", "words"),
    [
        (np.zeros((96, 128), "u1"), "marks nothing"),
        (np.zeros((96, 128, 4), "u1"), "marks nothing"),
        (np.full((96, 128), 7, "u1"), "leaves nothing"),
        ((255 * as_array(photo(3))).astype("u1"), "is a photograph"),
        ((30 * as_array(photo(1))).astype("u1"), "is a photograph"),
    ],
)
def test_what_is_no_mask_is_refused(pixels, words, capsys):
    Image.fromarray(pixels).save("mask.png")
    assert vtv("inpaint in.tif -o out.tif --mask mask.png") == 1 and not Path("out.tif").exists()
    (line,) = capsys.readouterr().err.splitlines()
    assert "mask.png" in line and words in line


@pytest.mark.parametrize("target", ["out.tif", "out.zarr"])
def test_a_mask_over_voids_fills_those_and_no_others(target):
    values = np.where(STROKES, np.float32(-9999), RAMP)
    values[:3] = -9999
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, "-9999", True)])
    Image.fromarray(STROKES).save("mask.png")
    assert vtv(f"inpaint in.tif -o {target} --mask mask.png --sigma 0") == 0
    result = tifffile.imread(target) if target == "out.tif" else zarr.open_array(target)[:]
    assert (result[:3] == -9999).all() and abs(result - RAMP)[3:].max() < 3


def test_a_transparency_mask_no_longer_hides_what_was_filled():
    shown = ~STROKES
    shown[:3] = False
    with tifffile.TiffWriter("in.tif") as file:
        file.write(RAMP * shown, metadata=None)
        file.write(shown, photometric="mask", subfiletype=4, metadata=None)
    Image.fromarray(STROKES).save("mask.png")
    assert vtv("inpaint in.tif -o out.tif --mask mask.png --sigma 0") == 0
    with tifffile.TiffFile("out.tif") as file:
        result, mask = (page.asarray() for page in file.pages)
    assert abs(result - RAMP)[3:].max() < 3 and mask[3:].all() and not mask[:3].any()
