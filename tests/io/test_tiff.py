"""What a TIFF's samples mean, and that none of its pages is lost or moved."""

import re
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from vtv_torch.io import Picture, write_picture
from vtv_torch.io.training_files import read_headers, read_planes

from ..helpers import assert_restored, denoise_file, error, pair, refusal, write_tiff


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def as_png(path, *extra):
    return imagecodecs.png_decode(denoise_file(path, *extra, suffix=".png").read_bytes())


@pytest.mark.parametrize("storage", ["contig", "separate", "unlabelled", "npy"])
def test_extra_samples_are_bands(storage, path, capsys):
    spans = (300, 20000, 4000, 900, 60000)
    clean, degraded = (
        np.dstack(x) for x in zip(*(pair(1, np.uint16, s) for s in spans), strict=True)
    )
    if storage == "npy":
        np.save(path := path.with_suffix(".npy"), degraded)
    elif storage == "unlabelled":
        tifffile.imwrite(path, degraded)
    else:
        stored = np.moveaxis(degraded, -1, 0) if storage == "separate" else degraded
        tifffile.imwrite(path, stored, photometric="minisblack", planarconfig=storage)
    result = tifffile.imread(denoise_file(path, suffix=".tif"))
    result = np.moveaxis(result, 0, -1) if storage == "separate" else result
    for band in range(len(spans)):
        assert_restored(result[..., band], clean[..., band], degraded[..., band])
    assert ("--axes" in capsys.readouterr().err) == (storage in ("unlabelled", "npy"))
    assert as_png(path).shape == (48, 64) and "4 of them are left out" in capsys.readouterr().err


def test_only_alpha_that_is_called_so_is_left_alone(path):
    (clean, degraded), (infrared, noisy_infrared), alpha = pair(3), pair(), pair()[1]
    stored = np.dstack([degraded, noisy_infrared, alpha])
    tifffile.imwrite(
        path,
        stored,
        photometric="rgb",
        planarconfig="contig",
        extrasamples=["unspecified", "unassalpha"],
    )
    result = tifffile.imread(denoise_file(path))
    assert_restored(result[..., :3], clean, degraded)
    assert_restored(result[..., 3], infrared, noisy_infrared)
    assert np.array_equal(result[..., 4], alpha) and np.array_equal(as_png(path)[..., 3], alpha)


def test_axes_override_the_file(path):
    clean, degraded = (np.moveaxis(x, -1, 0) for x in pair(3))
    tifffile.imwrite(path, degraded, photometric="minisblack")
    assert_restored(tifffile.imread(denoise_file(path, "--axes=SYX")), clean, degraded)
    assert_restored(np.moveaxis(as_png(path, "--axes=SYX"), -1, 0), clean, degraded)


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize(
    ("dtype", "bits"), [("u1", 2), ("u1", 4), ("u1", 6), ("u2", 12), ("f4", 32)]
)
def test_another_format_gets_the_tones_that_a_viewer_shows(photometric, dtype, bits, path):
    white = 1 if dtype == "f4" else 2**bits - 1
    shown = pair(1, dtype, white if bits < 8 or photometric == "minisblack" else 0.4 * white)[0]
    stored = white - shown if photometric == "miniswhite" else shown
    write_tiff(path, stored, photometric=photometric, bitspersample=bits)
    result = as_png(path, "--strength=0")
    assert np.abs(result / np.iinfo(result.dtype).max - shown / white).max() < 1 / 255


def test_four_bits_are_restored_in_eight(path):
    clean, degraded = pair(1, np.float32, 15)
    write_tiff(path, np.rint(degraded).astype(np.uint8), bitspersample=4)
    assert error(as_png(path, "--sigma=0.9") / 17, clean) < 0.3 * error(degraded, clean)
    with tifffile.TiffFile(denoise_file(path)) as file:
        assert file.pages[0].bitspersample == 4
        assert error(file.asarray(), clean) < 0.5 * error(degraded, clean)


def test_a_palette_of_one_bit(path):
    marks, table = pair()[0] > 128, np.zeros((3, 256), np.uint16)
    table[:, :2] = np.array([[200, 10], [30, 90], [0, 250]]) * 257
    tifffile.imwrite(
        path,
        marks,
        photometric="minisblack",
        extratags=[(320, "H", 6, table[:, :2].ravel().tolist())],
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(3)
    assert np.array_equal(as_png(path, "--strength=0"), np.array(Image.open(path).convert("RGB")))


def test_premultiplied_alpha(path):
    clean, alpha = (
        pair(3)[0],
        np.linspace(100, 255, 64).astype(np.uint8) + np.zeros((48, 1), np.uint8),
    )
    stored = np.dstack([np.rint(clean * (alpha[..., None] / 255)).astype(np.uint8), alpha])
    tifffile.imwrite(path, stored, photometric="rgb", extrasamples=["assocalpha"])
    result = as_png(path, "--sigma=1")
    assert error(result[..., :3], clean) < 4 and np.array_equal(result[..., 3], alpha)
    kept = tifffile.imread(denoise_file(path, "--sigma=40"))
    assert (kept[..., :3] <= kept[..., 3:]).all()


@pytest.mark.parametrize(
    ("dtype", "mark"), [("f4", "-9999"), ("f4", "nan"), ("f4", "-3.4028235e+38"), ("i2", "0")]
)
def test_geotiff_keeps_its_tags_and_its_no_data(dtype, mark, path):
    clean, degraded = pair(1, dtype, 500, -250)
    stored = np.where(degraded == 0, 1, degraded).astype(dtype)
    stored[:20, :25] = float(mark)
    geo = [
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 1)),
        (42113, "s", 0, mark),
    ]
    tifffile.imwrite(path, stored, extratags=geo)
    with tifffile.TiffFile(denoise_file(path)) as file:
        result, tags = file.asarray(), file.pages[0].tags
        assert all(tags[code].value == value for code, _, _, value in geo)
    nodata = np.isnan(stored) | (stored == stored[0, 0])
    assert np.array_equal(np.isnan(result) | (result == stored[0, 0]), nodata)
    assert_restored(result[~nodata], clean[~nodata], degraded[~nodata])


def ome_file(path, entries):
    planes = np.arange(6, dtype=np.uint8)[:, None, None] * 40 + np.zeros((20, 24), np.uint8)
    xml = (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="24"'
        f' SizeY="20" SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeXUnit="µm">'
        f"{entries}</Pixels></Image></OME>"
    )
    tifffile.imwrite(path, planes, description=xml.encode(), metadata=None, ome=False)


def tiff_data(order, link=lambda page: ""):
    return "".join(
        f'<TiffData IFD="{page}" PlaneCount="1" FirstZ="{i % 3}" FirstC="{i // 3}">'
        f"{link(page)}</TiffData>"
        for i, page in enumerate(order)
    )


@pytest.mark.parametrize("order", [(5, 4, 3, 2, 1, 0), (0, 2, 4, 1, 3, 5), (3, 0, 5, 1, 2, 4)])
@pytest.mark.parametrize("link", ["", '<UUID FileName="a.tif">urn:uuid:1</UUID>'])
def test_ome_planes_keep_their_place(order, link, path):
    ome_file(path, tiff_data(order, lambda page: link))
    with tifffile.TiffFile(denoise_file(path)) as file:
        assert file.asarray()[..., 0, 0].ravel().tolist() == [40 * page for page in order]
        assert file.series[0].axes == "CZYX" and "µm" in file.ome_metadata
        assert "a.tif" not in file.ome_metadata  # which would lead back to the noisy planes


def test_ome_sets_that_are_not_all_here_are_refused(path, capsys):
    ome_file(
        path,
        tiff_data(range(6), lambda i: f'<UUID FileName="{i // 3}.tif">urn:uuid:{i // 3}</UUID>'),
    )
    assert "multi-file OME-TIFF set (0.tif, 1.tif)" in refusal(path, capsys)
    ome_file(path, tiff_data(range(4)))
    assert "planes that are not in the file" in refusal(path, capsys)


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("marked", [False, True])
def test_a_smaller_page_is_a_level_only_if_it_is_marked(marked, metadata, path, capsys):
    pages = [pair(), [x[::2, ::2] for x in pair()]]
    with tifffile.TiffWriter(path) as file:
        for number, (_, degraded) in enumerate(pages):
            file.write(degraded, subfiletype=number * marked, metadata=metadata)
    with tifffile.TiffFile(denoise_file(path, "--sigma=15")) as file:
        for page, arrays in zip(file.pages, pages[: 2 - marked], strict=True):
            assert_restored(page.asarray(), *arrays)
    assert ("lower resolutions" in capsys.readouterr().err) == marked


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_imagej_keeps_its_micrometres_and_labels(encoding, path):
    stack = np.stack([pair()[1]] * 2)
    tifffile.imwrite(
        path, stack, imagej=True, metadata={"axes": "ZYX", "unit": "um", "Labels": ["a", "é"]}
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        text = re.sub("unit=um", "unit=µm", file.pages[0].description)
        file.pages[0].tags["ImageDescription"].overwrite(text.encode(encoding))
    with tifffile.TiffFile(denoise_file(path)) as file:
        assert (file.imagej_metadata["unit"], file.imagej_metadata["Labels"]) == ("µm", ["a", "é"])
        assert file.series[0].axes == "ZYX" and file.series[0].dataoffset  # ImageJ needs one block


def test_a_view_with_odd_strides_is_written(tmp_path):
    pixels = pair()[0]
    for suffix in (".png", ".tif", ".bmp"):
        write_picture(tmp_path / f"a{suffix}", [Picture(pixels[None, :, :, None], "gray")])
        assert np.array_equal(Image.open(tmp_path / f"a{suffix}"), pixels)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".bmp", ".tif", ".npy"])
def test_headers_say_what_decoding_gives_and_find_a_cut_file(suffix, tmp_path):
    path, exif = tmp_path / f"a{suffix}", Image.Exif()
    exif[274] = 6
    for pixels in (pair()[1], pair(3)[1]):
        np.save(path, pixels) if suffix == ".npy" else Image.fromarray(pixels).save(path, exif=exif)
        ((height, width, color, _),), (plane,) = read_headers(path), read_planes(path)
        assert plane.shape == (3 if color else 1, height, width)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises((OSError, ValueError), match=path.name):
        read_headers(path)


def test_a_fourth_band_that_is_not_declared_does_not_become_alpha(path):
    clean, degraded = (np.dstack(x) for x in zip(pair(3), pair(), strict=True))
    tifffile.imwrite(path, degraded, photometric="rgb", metadata=None)
    path.write_bytes(path.read_bytes().replace(*(struct.pack("<HH", x, 3) for x in (338, 65000))))
    with tifffile.TiffFile(denoise_file(path)) as file:
        assert file.pages[0].extrasamples == (tifffile.EXTRASAMPLE.UNSPECIFIED,)
        assert_restored(file.asarray()[..., 3], clean[..., 3], degraded[..., 3])


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_mask_page_is_kept_and_marks_no_data(channels, metadata, path, capsys):
    (clean, degraded), valid = pair(channels), np.ones((48, 64), bool)
    degraded[:20, :25], valid[:20, :25] = 0, False
    options = {"tile": (16, 16), "compression": "zlib", "metadata": metadata}
    with tifffile.TiffWriter(path) as file:
        for step in (1, 2):  # and an overview of both, as GDAL adds
            file.write(degraded[::step, ::step], subfiletype=step - 1, **options)
            file.write(valid[::step, ::step], subfiletype=step + 3, photometric="mask", **options)
    with tifffile.TiffFile(denoise_file(path)) as file:
        result, mask = (page.asarray() for page in file.pages)
        assert file.pages[1].is_mask and np.array_equal(mask, valid) and not result[~valid].any()
    assert_restored(result[valid], clean[valid], degraded[valid])
    assert np.array_equal(as_png(path), result)
    assert "cannot hold the TIFF's transparency mask" in capsys.readouterr().err
