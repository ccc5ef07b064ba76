"""NIfTI, and stacks whose files name their axes, through the command."""

import gzip
import sys

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import vtv_torch as vtv
from vtv_torch.cli import main
from vtv_torch.io import read_picture

from ..helpers import blobs, denoise_file, refusal

CLEAN = 1000 * blobs(8, 24, 32).numpy()
NOISY = np.random.default_rng(0).normal(CLEAN + 500, 80).astype(np.int16)
AFFINE = np.array([[-0.8, 0.1, 0, 90], [0, 0.8, 0.3, -126], [0, 0, 2.4, -72], [0, 0, 0, 1]])


def save_scan(path, values=NOISY.T, kind=nibabel.Nifti1Image, order="<", scaling=(1, 0)):
    header = kind.header_class(endianness=order)
    header["descrip"] = b"a scan"
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image = kind(values, AFFINE, header, dtype=values.dtype)
    image.header.set_slope_inter(*scaling)
    image.to_filename(path)
    return path


def unpacked(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(
    ("shape", "dtype", "order", "scaling"),
    [
        ((5, 4, 3), "i2", "<", (0.25, -1024)),
        ((5, 4, 3, 2), "u1", "<", (1, 0)),
        ((5, 4), "f4", ">", (1, 0)),
        ((5, 4, 3, 1, 3), "f8", ">", (-2, 1)),
    ],
)
def test_nifti_comes_back_byte_for_byte(tmp_path, suffix, kind, shape, dtype, order, scaling):
    values = np.random.default_rng(0).uniform(0, 200, shape).astype(dtype)
    path = save_scan(tmp_path / f"a{suffix}", values, kind, order, scaling)
    assert unpacked(denoise_file(path, "--strength=0", suffix=suffix)) == unpacked(path)


def test_a_scan_is_denoised_in_its_own_units_and_shown_in_three_cuts(tmp_path, capsys):
    path = save_scan(tmp_path / "a.nii.gz", scaling=(0.5, -100))
    result = nibabel.load(denoise_file(path, "--sigma=40", "--compare", suffix=".nii.gz"))
    printed = capsys.readouterr()
    assert "sigma 40" in printed.out and "--model gray overrides" in printed.err
    assert result.header == nibabel.load(path).header
    np.testing.assert_array_equal(
        result.get_fdata().T, vtv.denoise(NOISY, 80, axes="ZYX") / 2 - 100
    )
    assert Image.open(tmp_path / "out.compare.png").size == (64, 24 + 8 + 8 + 8)


def test_each_time_of_a_series_is_a_volume(tmp_path):
    path = save_scan(tmp_path / "a.nii", np.stack([NOISY.T, NOISY.T], -1))
    result = np.asarray(nibabel.load(denoise_file(path, "--sigma=80")).dataobj)
    assert abs(result[..., 1].T - vtv.denoise(NOISY, 80, axes="ZYX")).max() <= 2


def test_conversions_keep_true_values_and_axes(tmp_path):
    series = np.stack([NOISY.T, NOISY.T + 1], -1)
    path = save_scan(tmp_path / "a.nii", series, scaling=(0.5, -100))
    as_array = np.load(denoise_file(path, "--strength=0", suffix=".npy"))
    np.testing.assert_array_equal(as_array, series / 2 - 100)
    stack = denoise_file(path, "--strength=0", suffix=".tif").rename(tmp_path / "b.tif")
    back = nibabel.load(denoise_file(stack, "--strength=0", suffix=".nii"))
    np.testing.assert_array_equal(back.get_fdata(), as_array)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (2, 4), "metadata": {"spacing": 1.5, "unit": "um"}},
        {
            "ome": True,
            "metadata": {
                "PhysicalSizeX": 0.5,
                "PhysicalSizeY": 0.25,
                "PhysicalSizeZ": 1500,
                "PhysicalSizeZUnit": "nm",
            },
        },
    ],
    ids=["imagej", "ome"],
)
def test_metadata_gives_axes_and_voxels(tmp_path, options):
    stack, path = NOISY.astype(np.uint16), tmp_path / "a.tif"
    tifffile.imwrite(path, stack, **options | {"metadata": options["metadata"] | {"axes": "ZYX"}})
    assert read_picture(path)[0].spacing == pytest.approx((1.5, 0.25, 0.5))
    np.testing.assert_array_equal(
        tifffile.imread(denoise_file(path)), vtv.denoise(stack, axes="ZYX")
    )
    assert main(["deblur", str(path), "-o", str(tmp_path / "b.tif"), "--gaussian=1,0.6,0.6"]) == 0
    kernel = vtv.kernels.gaussian_kernel((1, 0.6, 0.6))
    spaced, even = (vtv.deblur(stack, kernel, axes="ZYX", spacing=x) for x in ((6, 1, 2), None))
    difference = tifffile.imread(tmp_path / "b.tif").astype(int) - [spaced, even]
    assert abs(difference[0]).max() <= 1 and abs(difference[1]).max() > 10


def test_plain_pages_stay_apart_unless_axes_say_otherwise(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", NOISY, metadata=None)
    for axes, flags in (("QYX", []), ("ZYX", ["--axes=ZYX"])):
        result = tifffile.imread(denoise_file(path, "--sigma=80", *flags))
        np.testing.assert_array_equal(result, vtv.denoise(NOISY, 80, axes=axes))


@pytest.mark.parametrize("depth", [3, 5])
def test_kernels_and_masks_can_be_stacks(tmp_path, depth):
    path, out = save_scan(tmp_path / "a.nii"), tmp_path / "out.nii"
    kernel = np.random.default_rng(0).uniform(1, 2, (depth, 2, 4)).astype(np.float32)
    holes = np.random.default_rng(0).random(NOISY.shape) < 0.1
    tifffile.imwrite(tmp_path / "k.tif", kernel, photometric="minisblack", metadata=None)
    save_scan(tmp_path / "m.nii.gz", holes.T.astype(np.uint8))
    flags = f"--kernel={tmp_path}/k.tif", f"--mask={tmp_path}/m.nii.gz", "--sigma=20"
    assert main(["deblur", str(path), "-o", str(out), *flags]) == 0
    spacing = nibabel.load(path).header.get_zooms()[::-1]
    expected = vtv.deblur(NOISY, kernel, 20, axes="ZYX", holes=holes, spacing=spacing)
    np.testing.assert_array_equal(nibabel.load(out).get_fdata().T, expected)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize("length", [30, 400, -5])
def test_a_truncated_scan_is_refused(tmp_path, capsys, suffix, length):
    path = save_scan(tmp_path / f"a{suffix}")
    path.write_bytes(path.read_bytes()[:length])
    assert "truncated or damaged" in refusal(path, capsys)


def test_a_huge_header_is_refused_unread(tmp_path, capsys):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    (path := tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    assert "--max-megapixels" in refusal(path, capsys)


def test_without_nibabel_the_extra_is_named(tmp_path, capsys, monkeypatch):
    path = save_scan(tmp_path / "a.nii")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert "vtv-torch[nifti]" in refusal(path, capsys)


@pytest.mark.parametrize(
    ("options", "metadata", "zooms", "unit"),
    [
        ({"imagej": True, "resolution": (5, 5)}, {"unit": "um"}, (0.2, 0.2, 1), "micron"),
        (
            {"imagej": True, "resolution": (2, 4)},
            {"unit": "\\u00C5"},
            (5e-5, 2.5e-5, 1e-4),
            "micron",
        ),
        (
            {"ome": True},
            {f"PhysicalSize{x}": n for n, x in enumerate("XYZ", 1)},
            (1, 2, 3),
            "micron",
        ),
        (
            {"ome": True},
            {f"PhysicalSize{x}{k}": v for x in "XYZ" for k, v in (("", 2), ("Unit", "mm"))},
            (2, 2, 2),
            "mm",
        ),
    ],
)
def test_a_tiffs_voxel_size_reaches_nifti(tmp_path, options, metadata, zooms, unit):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, NOISY.astype("u2"), metadata=metadata | {"axes": "ZYX"}, **options)
    header = nibabel.load(denoise_file(path, "--strength=0", suffix=".nii")).header
    assert header.get_zooms() == pytest.approx(zooms) and header.get_xyzt_units()[0] == unit


@pytest.mark.parametrize("unit", ["mm", "micron", "unknown"])
def test_a_scans_voxel_size_goes_through_tiff(tmp_path, unit, capsys):
    image = nibabel.Nifti1Image(NOISY.T, np.diag([0.5, 0.25, 2, 1]))
    image.header.set_xyzt_units(unit)
    image.to_filename(path := tmp_path / "a.nii")
    stack = denoise_file(path, "--strength=0", suffix=".tif").rename(tmp_path / "b.tif")
    with tifffile.TiffFile(stack) as file:
        assert 'PhysicalSizeY="0.25"' in file.ome_metadata and file.series[0].axes == "ZYX"
        assert np.array_equal(file.asarray(), NOISY)
    header = nibabel.load(denoise_file(stack, "--strength=0", suffix=".nii")).header
    assert header.get_zooms() == (0.5, 0.25, 2) and header.get_xyzt_units()[0] == unit
    denoise_file(stack, "--strength=0", suffix=".npy")
    assert ("NPY cannot hold the voxel size" in capsys.readouterr().err) == (unit != "unknown")
