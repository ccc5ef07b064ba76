"""Metadata survives a change of format, or is named; and no thumbnail does."""

import io
import itertools
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin, PngImagePlugin, TiffImagePlugin

from ..helpers import denoise_file, pair, png_chunk, png_file

XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/"><title>Größe</title></x:xmpmeta>'.encode()
IPTC = b"\x1c\x02\x00\x00\x02\x00\x04\x1c\x02\x78\x00\x08a hamlet"
FORMATS = (".jpg", ".png", ".webp", ".tif")


def resource(number, body):
    return struct.pack(">4sHHI", b"8BIM", number, 0, len(body)) + body + bytes(len(body) % 2)


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def thumbnail():
    file = io.BytesIO()
    Image.fromarray(pair(3)[1][::2, ::2]).save(file, "JPEG")
    return file.getvalue()


@pytest.fixture
def photograph(tmp_path):
    exif = Image.Exif()
    exif[274], exif[271], exif[34665], exif[34853] = 6, "Maker", {34855: 3200}, {1: "N"}
    extra = segment(0xE1, b"http://ns.adobe.com/xap/1.0/\0" + XMP)
    extra += segment(0xED, b"Photoshop 3.0\0" + resource(1028, IPTC))
    Image.fromarray(pair(3)[1]).save(tmp_path / "a.jpg", exif=exif, extra=extra)
    return tmp_path / "a.jpg"


@pytest.mark.parametrize(("first", "second"), list(itertools.product(FORMATS, repeat=2)))
def test_through_any_two_formats(first, second, photograph, capsys):
    path = photograph
    for suffix in (first, second, ".jpg"):
        path = denoise_file(path, "--strength=0", suffix=suffix).rename(
            path.with_name(f"b{suffix}")
        )
        with Image.open(path) as image:
            exif = image.getexif()
            assert (exif[274], exif[271]) == (6, "Maker")
            assert exif.get_ifd(34665)[34855] == 3200 and exif.get_ifd(34853)[1] == "N"
            assert image.info["xmp"] == XMP
    iptc, notes = IptcImagePlugin.getiptcinfo(Image.open(path)), capsys.readouterr().err
    if ".webp" in (first, second):
        assert not iptc and "WEBP cannot hold IPTC" in notes
    else:
        assert iptc[2, 120] == b"a hamlet" and not notes


@pytest.mark.parametrize("suffix", [".bmp", ".npy"])
def test_what_is_dropped_is_named(suffix, photograph, capsys):
    denoise_file(photograph, "--strength=0", suffix=suffix)
    notes = capsys.readouterr().err
    assert all(word in notes for word in ("orientation", "XMP", "IPTC"))


def test_what_only_the_own_format_holds_is_named(tmp_path, capsys):
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", "someone")
    Image.fromarray(pair()[1]).save(tmp_path / "a.png", pnginfo=text)
    tifffile.imwrite(tmp_path / "a.tif", pair()[1], extratags=[(33550, "d", 3, (1.0, 1.0, 0.0))])
    for name, suffix, word in (
        ("a.png", ".tif", "PNG's text"),
        ("a.tif", ".png", "ModelPixelScale"),
    ):
        denoise_file(tmp_path / name, "--strength=0")
        assert not capsys.readouterr().err
        denoise_file(tmp_path / name, "--strength=0", suffix=suffix)
        assert word in capsys.readouterr().err


def exif_with(picture):
    """A first directory with the make, and a second with the thumbnail."""
    first = struct.pack("<2sHIHHHI4sI", b"II", 42, 8, 1, 271, 2, 4, b"Cam\0", 26)
    second = struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 56, 514, 4, 1, len(picture), 0)
    return b"Exif\0\0" + first + second + picture


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("place", ["EXIF", "Photoshop", "XMP", "MPO"])
def test_no_thumbnail_remains(place, suffix, tmp_path, capsys):
    small, image = thumbnail(), Image.fromarray(pair(3)[1])
    mark = small[-60:-20]
    options = {"exif": exif_with(small if place == "EXIF" else b"")}
    if place == "Photoshop":
        options["extra"] = segment(0xED, b"Photoshop 3.0\0" + resource(1036, bytes(28) + small))
    elif place == "XMP":
        mark = small.hex().encode()
        packet = b"<a><xmp:Thumbnails><xmpGImg:image>%s</xmpGImg:image></xmp:Thumbnails></a>" % mark
        options["extra"] = segment(0xE1, b"http://ns.adobe.com/xap/1.0/\0" + packet)
    elif place == "MPO":
        options |= {
            "format": "MPO",
            "save_all": True,
            "append_images": [Image.open(io.BytesIO(small))],
        }
    image.save(tmp_path / "a.jpg", **options)
    out = denoise_file(tmp_path / "a.jpg", suffix=suffix)
    assert mark not in out.read_bytes() and out.read_bytes().count(b"\xff\xd8\xff\xe0") == (
        suffix == ".jpg"
    )
    assert Image.open(out).getexif()[271] == "Cam" and np.array(Image.open(out)).shape == (
        48,
        64,
        3,
    )
    assert any(
        place in line and "left out" in line for line in capsys.readouterr().err.splitlines()
    )


def test_a_motion_photo_loses_its_video_and_its_claim_to_one(tmp_path, capsys):
    packet = b'<a GCamera:MotionPhoto="1" b="c"><Container:Directory>d</Container:Directory></a>'
    Image.fromarray(pair(3)[1]).save(path := tmp_path / "a.jpg", xmp=packet)
    path.write_bytes(path.read_bytes() + b"\0\0\0\x18ftypmp42\xff\xda" + bytes(99))
    assert Image.open(denoise_file(path)).info["xmp"] == b'<a b="c"></a>'
    assert "video of this motion photo is left out" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_other_bytes_after_the_picture_are_named(suffix, tmp_path, capsys):
    Image.fromarray(pair()[1]).save(path := tmp_path / f"a{suffix}")
    path.write_bytes(path.read_bytes() + b"a depth map")
    denoise_file(path)
    assert "11 bytes that follow the picture are left out" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [*FORMATS, ".bmp", ".npy"])
def test_the_pixels_aspect_ratio(suffix, tmp_path, capsys):
    Image.fromarray(pair(3)[1]).save(path := tmp_path / "a.jpg")
    path.write_bytes(path.read_bytes().replace(b"\0\0\x01\0\x01", b"\0\0\x0a\0\x0b", 1))
    between = denoise_file(path, "--strength=0", suffix=suffix).rename(tmp_path / f"b{suffix}")
    info = Image.open(denoise_file(between, "--strength=0", suffix=".jpg")).info
    kept = (info["jfif_unit"], info["jfif_density"]) == (0, (10, 11))
    assert kept == (suffix in (".jpg", ".png", ".tif")) != ("aspect" in capsys.readouterr().err)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("route", [(".tif",), (".tif", ".tif"), (".tif", ".jpg", ".tif")])
def test_exif_fields_keep_their_types(route, order, tmp_path):
    """Pillow would take these for BYTE, RATIONAL and SHORT."""
    fields = [(36864, 7, 4, b"0232"), (37380, 10, 1, struct.pack(f"{order}I", 68))]
    fields.append((40962, 4, 1, struct.pack(f"{order}I", 64)))
    mark = b"II" if order == "<" else b"MM"
    exif = struct.pack(f"{order}2sHIHHHIIIH", mark, 42, 8, 1, 34665, 4, 1, 26, 0, 3)
    exif += b"".join(struct.pack(f"{order}HHI4s", *x) for x in fields)
    exif += struct.pack(f"{order}Iii", 0, 1, 3)
    Image.fromarray(pair(3)[1]).save(path := tmp_path / "a.jpg", exif=b"Exif\0\0" + exif)
    for suffix in route:
        path = denoise_file(path, "--strength=0", suffix=suffix).rename(tmp_path / f"b{suffix}")
    with Image.open(path) as image:
        directory = TiffImagePlugin.ImageFileDirectory_v2(path.read_bytes()[:8])
        image.fp.seek(image.tag_v2[34665])
        directory.load(image.fp)
    assert directory.tagtype == {36864: 7, 37380: 10, 40962: 4}
    assert dict(directory) == {36864: b"0232", 37380: pytest.approx(1 / 3), 40962: 64}


@pytest.mark.parametrize("depth", [1, 2, 4, 8])
def test_the_transparent_grey_of_a_png(depth, tmp_path):
    values = np.arange(16) % 2**depth
    row = np.packbits(values[:, None] >> np.arange(depth)[::-1] & 1).tobytes()
    data = png_file(16, 2, depth, 0, [row] * 2, png_chunk(b"tRNS", b"\0\x01"))
    (path := tmp_path / "a.png").write_bytes(data)
    grey, alpha = np.array(Image.open(denoise_file(path, "--strength=0")))[0].T
    assert np.array_equal(grey, values * 255 // (2**depth - 1))
    assert np.array_equal(alpha, 255 * (values != 1))


def test_a_grey_profile_does_not_go_into_rgb(tmp_path, capsys):
    profile = bytes(16) + b"GRAY" + bytes(120)
    Image.fromarray(pair()[1]).save(path := tmp_path / "a.png", icc_profile=profile)
    assert Image.open(denoise_file(path)).info["icc_profile"] == profile
    assert "icc_profile" not in Image.open(denoise_file(path, suffix=".webp")).info
    assert "grey ICC profile" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [*FORMATS, ".bmp"])
@pytest.mark.parametrize("fraction", [(0, 0), (72, 0), (0, 1), (100_000_000, 1)])
def test_resolutions_that_are_unknown_or_atomic(fraction, suffix, tmp_path, capsys):
    path, stand_in = tmp_path / "a.tif", (12345, 7)
    tifffile.imwrite(path, pair()[1], resolution=[stand_in] * 2, resolutionunit="centimeter")
    path.write_bytes(
        path.read_bytes().replace(*(struct.pack("<II", *x) for x in (stand_in, fraction)))
    )
    out = denoise_file(path, suffix=suffix)
    assert np.array(Image.open(out)).shape[:2] == (48, 64)
    noted = "cannot hold a resolution" in capsys.readouterr().err
    assert noted == (all(fraction) and suffix != ".tif")
    if all(fraction) and suffix == ".tif":
        assert Image.open(out).info["dpi"][0] == 2.54e8
