"""Integers keep their sum, and the command can write the fractions."""

import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

from vtv_torch import denoise

from ..cli.test_cli import vtv
from ..helpers import as_array, blobs, error, noisy, photo


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counts(*shape, dtype=np.uint16):
    rate = 0.3 * blobs(*shape).numpy()
    return rate, np.random.default_rng(0).poisson(rate).astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "offset", "options"),
    [
        ("u2", 0, {}),
        ("u1", 0, {}),
        ("i2", 100, {}),
        ("u2", 0, {"sigma": 0.4, "tile": 128}),
        ("u2", 0, {"stripes": True}),
    ],
)
def test_low_counts_keep_their_sum(dtype, offset, options):
    rate, values = counts(192, 192, dtype=dtype)
    result = denoise(values + offset, **options) - offset
    assert result.dtype == dtype and result.mean() == pytest.approx(values.mean(), rel=0.01)
    before, after = (error(ndimage.uniform_filter(1.0 * x, 7), rate) for x in (values, result))
    assert after < before


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_a_stack_of_low_counts_is_as_good_as_its_floats(kind):
    _, values = counts(12, 64, 64)
    result, floats = (np.asarray(denoise(kind(x), axes="ZYX")) for x in (values, 1.0 * values))
    assert result.sum() == pytest.approx(floats.sum(), rel=0.003) and abs(result - floats).max() < 1


@pytest.mark.parametrize(("channels", "white"), [(1, 255), (3, 255), (3, 40)])
def test_a_photograph_is_rounded_to_the_nearest(channels, white):
    values = (white * as_array(noisy(photo(channels), 0.05).clamp(0, 1))).round().astype("u1")
    np.save("in.npy", values)
    assert vtv("denoise in.npy -o out.npy --dtype float32") == 0
    floats = np.load("out.npy")
    assert floats.dtype == "f4" and (floats % 1).any()
    assert abs(denoise(values) - floats).max() <= 0.5001


TIFFS = {
    "predictor": {"compression": "zlib", "predictor": True},
    "imagej": {"imagej": True, "colormap": np.tile(np.arange(256, dtype="u2") << 8, (3, 1))},
    "ome": {"ome": True, "metadata": {"SignificantBits": 8, "PhysicalSizeX": 0.5}},
}


@pytest.mark.parametrize("kind", [*TIFFS, "nii", "zarr"])
@pytest.mark.parametrize("command", ["denoise", "deblur --gaussian 1"])
def test_floats_are_written_in_the_files_units(kind, command):
    values = counts(64, 64, dtype=np.uint8)[1] + 20
    np.save("in.npy", values)
    assert vtv(f"{command} in.npy -o plain.npy --dtype float32") == 0
    suffix = "tif" if kind in TIFFS else kind
    if kind in TIFFS:
        tifffile.imwrite("in.tif", values, **TIFFS[kind])
    elif kind == "nii":
        nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4)), "in.nii")
    else:
        zarr.create_array("in.zarr", data=values)
    assert vtv(f"{command} in.{suffix} -o out.{suffix} --dtype float32") == 0
    read = {
        "nii": lambda x: np.asarray(nibabel.load(x).dataobj).T,
        "zarr": lambda x: zarr.open(x)[:],
    }
    result = read.get(kind, tifffile.imread)(f"out.{suffix}")
    assert result.dtype == "f4" and result.mean() == pytest.approx(values.mean(), abs=0.02)
    np.testing.assert_allclose(result, np.load("plain.npy"), atol=1e-4)
    if kind == "ome":
        assert 'Type="float"' in tifffile.tiffcomment("out.tif")


def test_alpha_and_marks_keep_their_meaning_in_floats():
    tifffile.imwrite("rgba.tif", np.full((16, 16, 4), 255, "u1"))
    values = np.random.default_rng(0).normal(50, 2, (32, 32))
    values[:4, :4] = least = np.finfo("f8").min
    tifffile.imwrite("voids.tif", values, extratags=[(42113, "s", 0, str(least), True)])
    assert vtv("denoise rgba.tif voids.tif -o out --dtype float32") == 0
    assert (tifffile.imread("out/rgba.tif") == [255, 255, 255, 1]).all()
    with tifffile.TiffFile("out/voids.tif") as file:
        mark = float(file.pages.first.tags.valueof(42113))
        np.testing.assert_array_equal(file.asarray() == mark, values == least)


def test_a_format_without_floats_is_refused(capsys):
    np.save("in.npy", counts(8, 8)[1])
    assert vtv("denoise in.npy -o out.png --dtype float32") == 1
    assert "out.png: cannot hold float32" in capsys.readouterr().err
