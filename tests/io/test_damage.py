"""A damaged file is refused by name, and an odd but whole one is not."""

import gzip
import io
import logging
import struct
import tracemalloc
import zlib

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFile

from vtv_torch.cli import main
from vtv_torch.io import read_picture

from ..helpers import denoise_file, pair, png_chunk, png_file, refusal

END = b"\xff\xd9"
PIXELS = np.tile(pair(3)[1], (3, 2, 1))


def jpeg(mode="RGB", **options):
    file = io.BytesIO()
    Image.fromarray(PIXELS).convert(mode).save(file, "JPEG", quality=90, **options)
    return file.getvalue()


def claiming(data, side):
    at = max(data.find(b"\xff\xc0"), data.find(b"\xff\xc2")) + 5
    return data[:at] + struct.pack(">HH", side, side) + data[at + 4 :]


JPEG_KINDS = pytest.mark.parametrize(
    "kind",
    [{}, {"mode": "L"}, {"mode": "CMYK"}, {"progressive": True}, {"restart_marker_rows": 1}],
    ids=str,
)
JPEG_DAMAGE = {
    "cut": lambda x, half: x[:half],
    "zero-filled": lambda x, half: x[:half].ljust(len(x), b"\0"),
    "zero-filled up to the end marker": lambda x, half: x[:half].ljust(9 * len(x), b"\0") + END,
    "gap": lambda x, half: x[:half] + x[half + 1500 :],
    "ends early": lambda x, half: x[:half] + END + x[half:],
    "lacks its last scan": lambda x, half: x[: x.rfind(b"\xff\xda")] + END,
    "claims more pixels": lambda x, half: claiming(x, 16000),
    "gap after a harmless warning": lambda x, half: x[:20] + b"abc" + x[20:half] + x[half + 1500 :],
}


@JPEG_KINDS
@pytest.mark.parametrize("damage", JPEG_DAMAGE)
def test_a_damaged_jpeg(damage, kind, tmp_path, capsys):
    data = jpeg(**kind)
    (path := tmp_path / "a.jpg").write_bytes(JPEG_DAMAGE[damage](data, len(data) // 2))
    assert "truncated or damaged JPEG" in refusal(path, capsys)


def as_some_phones_write(data):
    """The three numbers that only a progressive scan needs are zeros."""
    at = data.find(b"\0\x3f\0", data.find(b"\xff\xda"))
    return data if b"\xff\xc2" in data else data[:at] + bytes(3) + data[at + 3 :]


@JPEG_KINDS
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:-2] + bytes(300) + END,
        lambda x: x[:-2] + b"\xff\xff" + END + bytes(50),
        lambda x: x.replace(b"\xff\xdb", b"abc\xff\xdb", 1),
        lambda x: x.replace(b"JFIF\0\x01", b"JFIF\0\x03"),
        as_some_phones_write,
    ],
)
def test_a_jpeg_with_a_harmless_oddity(change, kind, tmp_path):
    (path := tmp_path / "a.jpg").write_bytes(change(data := jpeg(**kind)))
    assert np.array_equal(read_picture(path)[0].pixels.squeeze(), Image.open(io.BytesIO(data)))


def test_a_jpeg_with_unusual_subsampling(tmp_path, capsys):
    """Three grey planes, each a scan of its own, of which the first has 3×1 times the samples."""
    planes = [io.BytesIO() for _ in range(3)]
    for file, width in zip(planes, (96, 32, 32), strict=True):
        Image.fromarray(PIXELS[:, :width, 0]).save(file, "JPEG")
    head, *scans = (x.getvalue().split(b"\xff\xda\0\x08\x01\x01") for x in (planes[0], *planes))
    size = struct.pack(">BHH", 8, len(PIXELS), 96)
    channels = b"\x03\x01\x31\0\x02\x11\0\x03\x11\0"
    data = head[0].replace(b"\x0b" + size + b"\x01\x01\x11\0", b"\x11" + size + channels)
    for number, (_, scan) in enumerate(scans, 1):
        data += b"\xff\xda\0\x08\x01" + bytes([number]) + scan[:-2]
    (path := tmp_path / "a.jpg").write_bytes(data + END)
    assert read_picture(path)[0].shape == (len(PIXELS), 96, 3)
    path.write_bytes(data[:-300] + END)
    assert "premature end" in refusal(path, capsys)


@pytest.mark.parametrize(("depth", "kind", "row"), [(8, 0, 16), (8, 2, 48), (16, 0, 32), (1, 0, 2)])
def test_a_png_with_half_of_its_rows(depth, kind, row, tmp_path, capsys):
    (path := tmp_path / "a.png").write_bytes(png_file(16, 16, depth, kind, [bytes(row)] * 16))
    assert read_picture(path)[0].pixels.shape[1:3] == (16, 16)
    path.write_bytes(png_file(16, 16, depth, kind, [bytes(row)] * 8))
    assert "truncated or damaged PNG" in refusal(path, capsys)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".bmp"])
def test_a_cut_file_in_a_host_that_lets_pillow_pad_them(suffix, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    Image.fromarray(PIXELS).save(path := tmp_path / f"a{suffix}")
    path.write_bytes(path.read_bytes()[:-200])
    assert "truncated or damaged" in refusal(path, capsys)


@pytest.fixture
def silence():
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


STACK = np.random.default_rng(0).integers(1, 255, (5, 16, 18), np.uint8)
TIFF_KINDS = {
    "plain": {"metadata": None},
    "shaped": {},
    "shaped, one directory": {"truncate": True},
    "compressed": {"metadata": None, "compression": "zlib", "rowsperstrip": 4},
    "tiled": {"tile": (16, 16), "compression": "packbits"},
    "imagej": {"imagej": True},
    "imagej, one directory": {"imagej": True, "truncate": True},
    "imagej, compressed": {"imagej": True, "compression": "lzw"},
    "ome": {"ome": True},
}


@pytest.mark.parametrize("kind", TIFF_KINDS)
def test_a_tiff_cut_anywhere_is_refused_or_whole(kind, tmp_path, silence):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, **TIFF_KINDS[kind])
    data, (whole,) = path.read_bytes(), read_picture(path)
    assert np.array_equal(whole.pixels[..., 0], STACK)
    for length in [*range(0, len(data), 13), len(data) - 1]:
        path.write_bytes(data[:length])
        try:
            (picture,) = read_picture(path)
        except ValueError as error:
            assert "a.tif" in str(error)
        else:  # only padding was cut
            assert np.array_equal(picture.pixels, whole.pixels) and picture.native == whole.native


@pytest.mark.parametrize("kind", ["tiled", "imagej, compressed", "ome"])
def test_a_chain_that_ends_before_the_described_pages_do(kind, tmp_path, capsys, silence):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, **TIFF_KINDS[kind])
    with tifffile.TiffFile(path) as file:
        link = file.pages[2].offset + 2 + 12 * len(file.pages[2].aspage().tags)
    data = path.read_bytes()
    path.write_bytes(data[:link] + bytes(4) + data[link + 4 :])
    assert "pages" in (line := refusal(path, capsys)) or "planes" in line


@pytest.mark.parametrize(
    "options", [{}, {"rowsperstrip": 4}, {"compression": "zlib"}, {"tile": (16, 16)}]
)
@pytest.mark.parametrize("length", [32, 16000])
def test_a_tiff_that_claims_more_rows(length, options, tmp_path, capsys, silence):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK[0], metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["ImageLength"].overwrite(length)
        if not options:
            file.pages[0].tags["RowsPerStrip"].overwrite(length)
    path.write_bytes(path.read_bytes() + bytes(1000))
    assert "truncated or damaged TIFF" in refusal(path, capsys)


def test_ome_xml_that_was_cut_when_it_was_written(tmp_path, capsys, silence):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, ome=True)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path)[:-40])
    assert "OME-XML is cut off" in refusal(path, capsys)


def test_a_damaged_jpeg_inside_a_tiff(tmp_path, capsys):
    Image.fromarray(PIXELS).save(path := tmp_path / "a.tif", compression="jpeg")
    assert np.array_equal(read_picture(path)[0].pixels[0], tifffile.imread(path))
    data = path.read_bytes()
    path.write_bytes(data[:1500] + END + data[1502:])
    assert "truncated or damaged TIFF" in refusal(path, capsys)


def test_a_private_tag_of_an_unknown_type_is_skipped(tmp_path, capsys):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, extratags=[(65000, "H", 1, 7)])
    path.write_bytes(path.read_bytes().replace(*(struct.pack("<HH", 65000, x) for x in (3, 99))))
    assert np.array_equal(tifffile.imread(denoise_file(path, "--strength=0")), STACK)
    assert "tag 65000, of the unknown type 99, is left out" in capsys.readouterr().err


def test_reading_adds_nothing_to_tifffiles_logger(tmp_path, monkeypatch):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK)
    monkeypatch.setattr(tifffile.logger(), "handlers", ())
    assert np.array_equal(read_picture(path)[0].pixels[..., 0], STACK)


def test_megabytes_of_compressed_png_text(tmp_path):
    chunk = png_chunk(b"zTXt", b"workflow\0\0" + zlib.compress(b"step " * 600_000))
    (path := tmp_path / "a.png").write_bytes(png_file(2, 1, 8, 0, [b"ab"], chunk))
    assert chunk in denoise_file(path).read_bytes()


@pytest.mark.parametrize("options", [{}, {"lossless": True}, {"xmp": b"<x/>"}])
def test_webp_has_our_limit_on_pixels_and_not_pillows(options, tmp_path, capsys, monkeypatch):
    Image.fromarray(PIXELS).save(path := tmp_path / "a.webp", **options)
    expected = np.array(Image.open(path))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    result = denoise_file(path, "--strength=0", "--max-megapixels=0.018432").read_bytes()
    assert np.array_equal(imagecodecs.webp_decode(result), expected)
    assert "0.018432 megapixels is over" in refusal(path, capsys, "--max-megapixels=0.018431")


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_an_animation_is_refused(suffix, tmp_path, capsys):
    first, *others = (Image.fromarray(frame) for frame in STACK)
    first.save(path := tmp_path / f"a{suffix}", save_all=True, append_images=others)
    assert "animations are not supported" in refusal(path, capsys)


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zlib"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (16, 32)}, {"predictor": True}])
@pytest.mark.parametrize("target", ["out.tif", "out.zarr"])
def test_a_strip_that_unpacks_to_too_little(compression, layout, target, tmp_path, capsys):
    if "predictor" in layout and compression in (None, "packbits"):
        layout = {"rowsperstrip": 24}
    path, command = tmp_path / "a.tif", ["denoise", "-o", str(tmp_path / target), "--strength", "0"]
    values = np.pad(pair(dtype=np.uint16)[1], ((0, 9), (0, 5)))  # whose zeros are no damage
    tifffile.imwrite(path, values, compression=compression, **layout)
    assert main([*command, str(path)]) == 0
    with tifffile.TiffFile(path, mode="r+") as file:
        page = file.pages.first
        offset, counts = page.dataoffsets[0], [*page.databytecounts]
        file.filehandle.seek(offset)
        data = tifffile.TIFF.DECOMPRESSORS[page.compression](file.filehandle.read(counts[0]))
        half = tifffile.TIFF.COMPRESSORS[page.compression](bytes(data[: len(data) // 2]))
        file.filehandle.seek(offset)
        file.filehandle.write(half)
        page.tags["TileByteCounts" if page.is_tiled else "StripByteCounts"].overwrite(
            [len(half), *counts[1:]]
        )
    capsys.readouterr()
    assert main([*command, str(path), "--overwrite"]) == 1
    assert "a.tif" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_nifti_header_alone_takes_no_memory(name, tmp_path, capsys):
    header = nibabel.Nifti1Header()
    header.set_data_shape((780,) * 3)
    header["vox_offset"] = 352
    data = header.binaryblock + bytes(40)
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    tracemalloc.start()
    try:
        assert "its header declares 1898208000 bytes" in refusal(tmp_path / name, capsys)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
