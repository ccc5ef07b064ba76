"""Files come back in kind. Other libraries than the package's own readers check them."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from vtv_torch.cli import main

from ..helpers import assert_restored, denoise_file, error, pair, uneven_kernel

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("name", ["a b é.PNG", "a.jpg", "a.bmp", "a.TIF"])
def test_8_bits_with_profile_and_resolution(name, channels, tmp_path):
    clean, degraded = pair(channels)
    Image.fromarray(degraded).save(
        tmp_path / name,
        dpi=(300, 150),
        icc_profile=ICC,
        **({"quality": 100, "subsampling": 0} if "jpg" in name else {}),
    )
    result = Image.open(denoise_file(tmp_path / name))
    assert_restored(result, clean, degraded)
    assert [float(x) for x in result.info["dpi"]] == pytest.approx((300, 150), abs=0.1)
    assert "bmp" in name or result.info["icc_profile"] == ICC


@pytest.mark.parametrize(
    ("name", "channels"), [("a.png", 1), ("a.png", 3), ("a.webp", 3), ("a.tif", 3)]
)
def test_alpha_passes_untouched(name, channels, tmp_path):
    (clean, degraded), alpha = pair(channels), np.arange(48 * 64).reshape(48, 64).astype(np.uint8)
    Image.fromarray(np.dstack([degraded, alpha])).save(tmp_path / name, lossless=True, exact=True)
    result = np.asarray(Image.open(denoise_file(tmp_path / name)))
    assert np.array_equal(result[..., -1], alpha)
    assert_restored(result[..., :-1].squeeze(), clean, degraded)


@pytest.mark.parametrize("channels", [1, 3])
def test_16_bit_png(channels, tmp_path):
    clean, degraded = pair(channels, np.uint16, 65535)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(degraded)))
    result = imagecodecs.png_decode(denoise_file(tmp_path / "a.png").read_bytes())
    assert_restored(result, clean, degraded)
    assert len(np.unique(result)) > 1000


def test_palette_becomes_rgb_and_says_so(tmp_path, capsys):
    clean, degraded = pair(3)
    Image.fromarray(degraded).quantize(256).save(tmp_path / "a.png")
    assert_restored(Image.open(denoise_file(tmp_path / "a.png")), clean, degraded)
    assert "palette" in capsys.readouterr().err


def test_grey_saved_as_rgb_is_grey(tmp_path):
    degraded = Image.fromarray(pair()[1])
    degraded.save(tmp_path / "a.png")
    degraded.convert("RGB").save(tmp_path / "a.bmp")
    grey, rgb = (
        np.asarray(Image.open(denoise_file(tmp_path / name))) for name in ("a.png", "a.bmp")
    )
    assert np.array_equal(rgb, np.dstack([grey] * 3))


def test_cmyk(tmp_path, capsys):
    clean, degraded = (np.dstack(arrays) for arrays in zip(pair(3), pair(1), strict=True))
    Image.frombytes("CMYK", (64, 48), degraded.tobytes()).save(tmp_path / "a.jpg", quality=100)
    result = Image.open(denoise_file(tmp_path / "a.jpg"))
    assert result.mode == "CMYK"
    assert_restored(result, clean, degraded)
    assert Image.open(denoise_file(tmp_path / "a.jpg", suffix=".png")).mode == "RGB"
    assert "cannot hold CMYK" in capsys.readouterr().err


@pytest.mark.parametrize("orientation", range(1, 9))
def test_kernels_refer_to_the_picture_as_it_is_shown(orientation, tmp_path):
    exif, kernel = Image.Exif(), uneven_kernel(3, 5) ** 4
    exif[0x0112] = orientation
    np.save(tmp_path / "k.npy", kernel.numpy())
    Image.fromarray(pair()[0]).save(tmp_path / "a.jpg", exif=exif)
    ImageOps.exif_transpose(Image.open(tmp_path / "a.jpg")).save(tmp_path / "b.png")
    inputs = [str(tmp_path / name) for name in ("a.jpg", "b.png")]
    for i, path in enumerate(inputs):
        options = ["--kernel", str(tmp_path / "k.npy"), "--sigma", "4", "--model", "fixed"]
        assert main(["deblur", path, "-o", str(tmp_path / f"{i}.png"), *options]) == 0
    turned = Image.open(tmp_path / "0.png")
    assert turned.size == (64, 48)
    assert np.array_equal(ImageOps.exif_transpose(turned), Image.open(tmp_path / "1.png"))


@pytest.mark.parametrize("suffix", [".tif", ".npy"])
@pytest.mark.parametrize(
    ("dtype", "span", "offset"),
    [
        (np.uint16, 4095, 0),
        (np.uint16, 300, 20000),
        (np.int16, 4000, -2000),
        (np.int32, 1e8, 0),
        (np.float32, 1, 0),
        (np.float32, 1e-7, 0),
        (np.float64, 10, 1e9),
        (np.float16, 50, -5),
    ],
)
def test_any_type_and_range(suffix, dtype, span, offset, tmp_path, capsys):
    clean, degraded = pair(1, dtype, span, offset)
    save, load = (np.save, np.load) if suffix == ".npy" else (tifffile.imwrite, tifffile.imread)
    save(tmp_path / f"a{suffix}", degraded)
    assert_restored(load(denoise_file(tmp_path / f"a{suffix}")), clean, degraded)
    assert float(capsys.readouterr().out.split("removed")[-1].split()[0]) == pytest.approx(
        0.06 * span, rel=0.2
    )
    assert np.array_equal(
        load(denoise_file(tmp_path / f"a{suffix}", "--sigma=0", "--overwrite")), degraded
    )


def test_imagej_stacks(tmp_path):
    clean, degraded = (np.stack([[x, x[::-1]]] * 3) for x in pair(1, np.uint16, 4095))
    notes = {"axes": "TCYX", "unit": "um", "finterval": 0.5}
    tifffile.imwrite(
        tmp_path / "a.tif", degraded, imagej=True, metadata=notes, resolution=(2.5, 2.5)
    )
    with tifffile.TiffFile(denoise_file(tmp_path / "a.tif")) as file:
        assert_restored(file.asarray(), clean, degraded)
        assert file.series[0].axes == "TCYX" and file.pages[0].resolution == (2.5, 2.5)
        assert file.imagej_metadata["unit"] == "um" and file.imagej_metadata["finterval"] == 0.5


@pytest.mark.parametrize("metadata", [None, {}])
def test_compressed_pages_of_different_kinds(metadata, tmp_path, capsys):
    grey, color = pair(1, np.uint16, 65535), [np.moveaxis(x[:40], -1, 0) for x in pair(3)]
    pages = [grey, color, [x[::-1] for x in grey]]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for _, x in pages:
            kind = {"photometric": "rgb", "planarconfig": "separate"} if x.ndim == 3 else {}
            file.write(x, compression="lzw", metadata=metadata, **kind)
    with tifffile.TiffFile(denoise_file(tmp_path / "a.tif")) as file:
        for page, arrays in zip(file.pages, pages, strict=True):
            assert page.compression.name == "LZW"
            assert_restored(page.asarray(), *arrays)
    assert main(["denoise", str(tmp_path / "a.tif"), "-o", str(tmp_path / "one.png")]) == 1
    assert "PNG cannot hold 3 pages" in capsys.readouterr().err


def test_a_tiff_in_which_zero_is_white(tmp_path):
    clean, degraded = pair()
    tifffile.imwrite(tmp_path / "a.tif", 255 - degraded, photometric="miniswhite")
    for suffix in (".tif", ".png"):
        assert_restored(
            Image.open(denoise_file(tmp_path / "a.tif", suffix=suffix)), clean, degraded
        )


def test_ome_tiff(tmp_path):
    clean, degraded = (np.stack([x, x[::-1]]) for x in pair(1, np.uint16, 4095))
    tifffile.imwrite(
        tmp_path / "a.tif", degraded, ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 0.3}
    )
    with tifffile.TiffFile(denoise_file(tmp_path / "a.tif")) as file:
        assert_restored(file.asarray(), clean, degraded)
        assert file.series[0].axes == "ZYX" and 'PhysicalSizeX="0.3"' in file.ome_metadata


def test_nan_pixels_are_filled_and_do_not_spread(tmp_path):
    clean, degraded = pair(1, np.float32, 1)
    holed = degraded.copy()
    holed[10:13, 20:24], holed[30, 5] = np.nan, np.inf
    np.save(tmp_path / "a.npy", holed)
    assert_restored(np.load(denoise_file(tmp_path / "a.npy")), clean, degraded)


def test_what_a_format_cannot_hold_is_said(tmp_path, capsys):
    clean, degraded = pair(3, np.uint16, 65535)
    tifffile.imwrite(tmp_path / "a.tif", np.dstack([degraded, degraded[..., 0]]), iccprofile=ICC)
    assert error(Image.open(denoise_file(tmp_path / "a.tif", suffix=".bmp")), clean / 257) < 100
    notes = capsys.readouterr().err
    assert all(word in notes for word in ("alpha", "uint16", "ICC"))


def test_a_huge_picture_is_refused_from_its_header(tmp_path, capsys):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", 30000, 30000, 8, 2, 0, 0, 0))
    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT") + chunk(b"IEND")
    )
    assert main(["denoise", str(tmp_path / "a.png"), "-o", str(tmp_path / "b.png")]) == 1
    assert "900 megapixels is over the limit of 500" in capsys.readouterr().err
