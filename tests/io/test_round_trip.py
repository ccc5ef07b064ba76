"""At strength 0, every lossless kind of file gives back its values and its metadata."""

import contextlib
import io
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from hypothesis import example, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, PngImagePlugin

from ..helpers import denoise_file, write_tiff

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
TYPES = ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]
SIZES = st.tuples(st.integers(1, 20), st.integers(1, 20))
PLACES = {273, 279, 278, 324, 325}  # where the bytes lie, which may change
of = st.sampled_from


def values(shape, dtype, bits=None):
    random, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "b" or bits:
        return random.integers(0, 2 ** (bits or 1), shape).astype(dtype)
    return np.frombuffer(random.bytes(int(np.prod(shape)) * dtype.itemsize), dtype).reshape(shape)


def round_trip(suffix, write, read):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / f"a{suffix}")
        with contextlib.redirect_stderr(io.StringIO()) as notes:
            np.testing.assert_equal(read(denoise_file(path, "--strength=0")), read(path))
        assert "left out" not in notes.getvalue()


def read_tiff(path):
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        tags = [{t.code: t.value for t in page.tags if t.code not in PLACES} for page in pages]
        series = [(one.axes, one.dtype, one.asarray()) for one in file.series]
        return file.byteorder, file.is_bigtiff, tags, series


@settings(max_examples=150)
@example(
    (2, 3),
    ("u1", None),
    ("minisblack", 1, ()),
    {"planarconfig": "contig", "byteorder": ">", "bigtiff": True},
    1,
)
@given(
    SIZES,
    of([(t, None) for t in TYPES] + [("u1", 2), ("u1", 4), ("u2", 12), ("?", None)]),
    of(
        [("minisblack", 1, x) for x in ((), (0,), (2,), (0, 0, 0, 0))]
        + [("miniswhite", 1, ()), ("separated", 4, ())]
        + [("rgb", 3, x) for x in ((), (0,), (1,), (2, 0))]
    ),
    st.fixed_dictionaries(
        {
            "compression": of([None, "zlib", "lzw", "packbits"]),
            "planarconfig": of(["contig", "separate"]),
            "byteorder": of("<>"),
            "bigtiff": st.booleans(),
            "tile": of([None, (16, 16)]),
            "metadata": of([None, {}, {"note": "µ"}]),
        }
    ),
    st.integers(1, 3),
)
def test_tiff(size, depth, meaning, options, planes):
    (dtype, bits), (photometric, colors, extras) = depth, meaning
    if bits or dtype == "?":  # as far as tifffile writes them
        options = options | {"compression": None, "tile": None, "bitspersample": bits}
        photometric, colors, extras = photometric if colors == 1 else "minisblack", 1, ()
    samples = colors + len(extras)
    if samples == 1:
        shape, options = (planes, *size), options | {"planarconfig": None}
    else:
        shape = (
            (planes, *size, samples)
            if options["planarconfig"] == "contig"
            else (planes, samples, *size)
        )
    tags = [
        (274, "H", 1, 6),
        (315, "s", 0, "Ærø".encode()),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (286, 5, 1, (1, 3)),
    ]

    def write(path):
        more = {"extrasamples": extras or None, "resolution": ((10, 3), (7, 1)), "iccprofile": ICC}
        array = values(shape, dtype, bits)
        write_tiff(path, array, photometric=photometric, extratags=tags, **options, **more)

    round_trip(".tif", write, read_tiff)


@given(
    of(["imagej", "ome"]), of(["u1", "u2", "f4"]), of(["YX", "ZYX", "TZCYX", "CYX", "TYXS"]), SIZES
)
def test_hyperstacks(kind, dtype, axes, size):
    lengths = {"T": 2, "Z": 3, "C": 2, "S": 3, "Y": size[0] + 4, "X": size[1] + 4}
    array = values([lengths[axis] for axis in axes], "u1" if "S" in axes else dtype)
    options = {kind: True, "photometric": "rgb" if "S" in axes else "minisblack"}
    round_trip(
        ".tif",
        lambda path: tifffile.imwrite(path, array, metadata={"axes": axes}, **options),
        read_tiff,
    )


@given(st.integers(1, 4), st.booleans())
def test_pages_keep_their_own_tags(count, alike):
    def write(path):
        with tifffile.TiffWriter(path) as file:
            for number in range(count):
                page = values((8, 9 + (not alike) * number), "u1")
                file.write(
                    page,
                    description=f"page {number}",
                    datetime=f"2020:01:01 00:00:0{number}",
                    metadata=None,
                )

    round_trip(".tif", write, read_tiff)


@given(of([*TYPES, ">u2", ">f4", "?"]), st.lists(of([1, 2, 3, 4, 5, 21]), min_size=2, max_size=4))
def test_npy(dtype, shape):
    round_trip(
        ".npy",
        lambda path: np.save(path, values(shape, dtype)),
        lambda p: [np.load(p), np.load(p).dtype],
    )


@given(of(["u1", "u2"]), st.integers(1, 4), SIZES)
def test_png_depths(dtype, channels, size):
    data = imagecodecs.png_encode(values((*size, channels), dtype))
    round_trip(
        ".png",
        lambda path: path.write_bytes(data),
        lambda p: imagecodecs.png_decode(p.read_bytes()),
    )


@given(
    of(
        [(".png", m) for m in ("1", "L", "LA", "RGB", "RGBA", "P")]
        + [(".bmp", m) for m in ("1", "L", "RGB", "P")]
        + [(".webp", "RGB"), (".webp", "RGBA"), (".tif", "P")]
    ),
    SIZES,
)
def test_through_pillow(case, size):
    (suffix, mode), text, exif = case, PngImagePlugin.PngInfo(), Image.Exif()
    text.add_itxt("Title", "Größe")
    exif[271] = "Maker"
    image = (
        Image.fromarray(values((*size, 4), "u1"))
        .convert("RGB" if mode == "P" else mode)
        .convert(mode)
    )
    options = {
        "dpi": (300, 150),
        "icc_profile": ICC,
        "exif": exif,
        "pnginfo": text,
        "lossless": True,
        "exact": True,
    }

    def read(path):
        with Image.open(path) as image:
            pixels = np.array(image.convert("RGB") if image.mode == "P" else image)
            return (
                pixels,
                dict(image.getexif()).get(271),
                [image.info.get(k) for k in ("dpi", "icc_profile", "Title")],
            )

    round_trip(suffix, lambda path: image.save(path, **options), read)
