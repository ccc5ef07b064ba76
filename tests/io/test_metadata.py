"""Metadata survives a change of format, or is named; and no thumbnail does."""

import io
import itertools
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin, PngImagePlugin

from ..helpers import denoise_file, pair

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
