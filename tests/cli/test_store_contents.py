"""What a store's metadata say of its values is believed, and is true of the result."""

import base64
import struct

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import vtv_torch

from .test_cli import vtv
from .test_stores import QUICK, STACK, one_line, read

RANDOM = np.random.default_rng(0)
FIELD = (15 + np.linspace(0, 3, 160) + RANDOM.normal(0, 0.5, (128, 160))).astype("f4")
VOIDS = RANDOM.random(FIELD.shape) < 0.02


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_a_tiff_gives_it(command):
    tags = [(42113, "s", 0, "-9999", True)]
    tifffile.imwrite("in.tif", np.where(VOIDS, np.float32(-9999), FIELD), extratags=tags)
    assert vtv(f"{command} in.tif -o out.tif") == 0
    return tifffile.imread("out.tif")


@pytest.mark.parametrize(
    "options",
    [
        {"attributes": {"_FillValue": -9999}},
        {"attributes": {"_FillValue": base64.b64encode(struct.pack("<d", -9999)).decode()}},
        {"attributes": {"missing_value": [-9999.0]}},
        {"fill_value": -9999, "zarr_format": 2},
    ],
)
@pytest.mark.parametrize("command", ["denoise", "deblur --gaussian 1 --model deblur"])
def test_marks_of_no_data_are_treated_as_a_tiffs(options, command):
    values = np.where(VOIDS, np.float32(-9999), FIELD)
    store = zarr.create_array("in.zarr", data=values, chunks=(50, 50), **options)
    assert vtv(f"{command} in.zarr -o out.zarr") == 0
    result = zarr.open_array("out.zarr")[:]
    np.testing.assert_array_equal(result == -9999, VOIDS)
    np.testing.assert_allclose(result, as_a_tiff_gives_it(command), atol=1e-3)
    if command == "denoise":
        np.testing.assert_array_equal(vtv_torch.denoise(store), result)
        assert (result - 15 - np.linspace(0, 3, 160))[~VOIDS].std() < 0.15


def test_unwritten_chunks_stay_unwritten():
    store = zarr.create_array(
        "in.zarr", shape=(192, 160), chunks=(64, 80), dtype="f4", fill_value=np.nan
    )
    store[:128] = FIELD
    assert vtv("denoise in.zarr -o out.zarr") == 0
    result = zarr.open_array("out.zarr")[:]
    assert np.isnan(result[128:]).all() and np.diff(result[:128]).std() < 0.1


def test_a_tiffs_mark_goes_into_the_store_and_not_into_its_means():
    values = np.tile(np.where(VOIDS, np.float32(-9999), FIELD), (1, 4))
    values[:8] = -9999
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, "-9999", True)])
    assert vtv("denoise in.tif -o out.ome.zarr --strength 0 --max-megapixels 0.01") == 0
    half = zarr.open_array("out.ome.zarr/1")
    means = np.ma.masked_equal(values, -9999).reshape(64, 2, 320, 2).mean((1, 3)).filled(-9999)
    np.testing.assert_allclose(half[:], means, rtol=1e-5)
    assert half.fill_value == -9999


def pyramid(group, values, paths, version="0.4", axes=None, **more):
    """Every second pixel of each level, as its transforms say."""
    datasets = []
    for n, path in enumerate(paths):
        if path not in group:
            group.create_array(path, data=values[:: 2**n, :: 2**n].copy())
        moves = [{"type": "scale", "scale": [2.0**n] * 2}]
        datasets.append({"path": path, "coordinateTransformations": moves})
    axes = axes or [{"name": x, "type": "space"} for x in "yx"]
    return {
        "axes": axes,
        "datasets": datasets,
        **({"version": version} if version == "0.4" else {}),
        **more,
    }


def image(path, values=STACK[0], paths="01", version="0.4", attributes=None, **more):
    group = zarr.create_group(path, zarr_format=2 if version == "0.4" else 3)
    described = {
        "multiscales": [pyramid(group, values, paths, version, **more)],
        **(attributes or {}),
    }
    group.attrs.update(described if version == "0.4" else {"ome": described | {"version": version}})
    return group


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_labels_are_known_by_their_metadata(version, capsys):
    zarr.create_group("in.zarr", zarr_format=2 if version == "0.4" else 3)
    image("in.zarr/raw", version=version)
    image("in.zarr/cells", version=version, attributes={"image-label": {}})
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 0
    np.testing.assert_array_equal(zarr.open_array("out.zarr/cells/0")[:], STACK[0])
    assert (zarr.open_array("out.zarr/raw/0")[:] != STACK[0]).mean() > 0.5
    assert vtv(f"denoise in.zarr/cells -o ids.zarr {QUICK}") == 1
    one_line(capsys, "cells", "holds labels")


def test_every_pyramid_is_restored():
    group = image("in.zarr")
    others = [pyramid(group, STACK[0], ["0", "smooth"]), pyramid(group, STACK[1], "ab")]
    group.attrs["multiscales"] = group.attrs["multiscales"] + others
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 0
    result = zarr.open_group("out.zarr")
    for path, plane in (("0", STACK[0]), ("a", STACK[1])):
        whole = vtv_torch.denoise(plane, 10, model="gray-small", tile=128)
        assert abs(result[path][:] - 1.0 * whole).mean() < 0.2
    np.testing.assert_array_equal(result["smooth"][:], result["1"][:])
    assert abs(result["b"][:].mean() - result["a"][:].mean()) < 1


@pytest.mark.parametrize("more", [{"type": "nearest", "metadata": {"order": 0}}, {}])
def test_a_spot_lies_in_the_same_place_on_every_level(more):
    y, x = np.mgrid[:256, :256]
    image("in.zarr", np.exp(-((y - 120.0) ** 2 + (x - 135.0) ** 2) / 800), "01234", **more)
    assert vtv("denoise in.zarr -o out.zarr --strength 0") == 0
    result = read("out.zarr")
    for level, moves in zip(result.data, result.metadata["coordinateTransformations"], strict=True):
        shift = moves[1]["translation"] if len(moves) > 1 else 0
        place = np.array(ndimage.center_of_mass(level.compute())) * moves[0]["scale"] + shift
        np.testing.assert_allclose(place, (120, 135), atol=0.05)
    (described,) = zarr.open_group("out.zarr").attrs["multiscales"]
    assert described.get("type") == ("mean" if more else None) and "metadata" not in described


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("folders", [["0"], ["0", ""]])
def test_consolidated_metadata_are_renewed_in_every_group(version, folders):
    zarr.create_group("in.zarr", zarr_format=2 if version == "0.4" else 3)
    image("in.zarr/0", version=version)
    for folder in folders:
        zarr.consolidate_metadata(f"in.zarr/{folder}")
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 0
    direct = zarr.open_array("out.zarr/0/0")
    assert direct.chunks != zarr.open_array("in.zarr/0/0").chunks
    for folder in folders:
        group = zarr.open_consolidated(f"out.zarr/{folder}", mode="r")
        np.testing.assert_array_equal(group["0" if folder else "0/0"][:], direct[:])


def test_axes_need_no_type():
    image("typed.zarr")
    image("in.zarr", axes=[{"name": "y"}, {"name": "x"}])
    assert (
        vtv(f"denoise in.zarr -o a.zarr {QUICK}")
        == vtv(f"denoise typed.zarr -o b.zarr {QUICK}")
        == 0
    )
    np.testing.assert_array_equal(*(zarr.open_array(f"{x}.zarr/0")[:] for x in "ab"))


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (4, {"photometric": "rgb", "extrasamples": ["unspecified"]}),
        (4, {"photometric": "rgb", "extrasamples": ["unassalpha"]}),
        (5, {"photometric": "rgb", "extrasamples": ["unspecified"] * 2, "compression": "zlib"}),
        (4, {"photometric": "minisblack"}),
        (2, {"photometric": "minisblack", "extrasamples": ["unassalpha"]}),
        (4, {"photometric": "separated"}),
    ],
)
def test_a_tiffs_samples_mean_the_same_in_a_store(channels, options):
    values = np.moveaxis(STACK[:channels] // 2, 0, -1).astype(np.uint8)
    tifffile.imwrite("in.tif", values, planarconfig="contig", **options)
    for name in ("out.tif", "out.zarr", "out.ome.zarr"):
        assert vtv(f"denoise in.tif -o {name} --sigma 5") == 0
    whole = tifffile.imread("out.tif")
    assert (whole[..., -1] == values[..., -1]).all() == ("unassalpha" in str(options))
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], whole)
    np.testing.assert_array_equal(np.moveaxis(zarr.open_array("out.ome.zarr/0")[:], 0, -1), whole)
