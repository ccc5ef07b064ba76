"""A TIFF file as pictures, one for each series of alike pages."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ...pictures.axes import array_axes, looks_like_bands
from ..exif import ORIENTATION
from ..picture import COLOR_CHANNELS, Layout, Picture, Request, Samples, blank, voxel
from . import ome
from .pages import Pages, turned
from .tags import DESCRIPTION, NO_DATA, Tag, copy_tags, describe

_SPACES = {
    PHOTOMETRIC.MINISBLACK: "gray",
    PHOTOMETRIC.MINISWHITE: "gray",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.PALETTE: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_LOSSLESS = {"NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD"}
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_ALONE: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}  # these would open other files


class _Damage(logging.Handler):
    """tifffile logs a broken chain of pages and goes on, which would lose pages silently."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise ValueError(f"truncated or damaged TIFF: {record.getMessage()}")


def read(path: Path, request: Request) -> list[Picture]:
    guard, losses = _Damage(), list[str]()
    tifffile.logger().addHandler(guard)
    try:
        with tifffile.TiffFile(path, **_ALONE) as file:
            xml = file.ome_metadata and ome.of_one_file(file.ome_metadata)
        with tifffile.TiffFile(path, omexml=xml, **_ALONE) as file:
            series = _series(file, xml, losses)
            request.check_size(sum(s.size // s.keyframe.samplesperpixel for s in series))
            pictures = [_read_series(one, request.decode) for one in series]
            for number, (picture, one) in enumerate(zip(pictures, series, strict=True)):
                is_ome = xml and one.kind == "ome"
                picture.spacing = voxel(
                    ome.voxel_sides(str(xml), number) if is_ome else _imagej_sides(one)
                )
            if xml and series[0].kind == "ome":
                _describe_planes(pictures, series, xml, file.pages.first.description)
    finally:
        tifffile.logger().removeHandler(guard)
    pictures[0].losses += losses
    return pictures


def _series(file: Any, xml: str | None, losses: list[str]) -> list[Any]:
    """Every page that is not marked as a smaller copy of another, in order."""
    series = file.series
    if not series:
        raise ValueError("the TIFF holds no image")
    if xml and series[0].kind == "ome":
        if len(series) != ome.image_count(xml) or any(x is None for s in series for x in s.pages):
            raise ValueError("its OME-XML lists planes that are not in the file")
    elif xml and ome.image_count(xml):
        raise ValueError("its OME-XML does not fit its pages")
    # Without metadata, tifffile groups pages out of order, and takes any half size for a level.
    if series[0].kind == "generic" and (len(series) > 1 or series[0].is_pyramidal):
        series = [tifffile.TiffPageSeries([page.aspage()], parent=file) for page in file.pages]
    kept = [one for one in series if not one.keyframe.is_reduced] or series
    if len(kept) < len(series) or any(one.is_pyramidal or one.keyframe.subifds for one in kept):
        losses.append("thumbnails and the lower resolutions of a pyramid are left out")
    elif (count := len(file.pages) - sum(len(one.pages) for one in kept)) > 0:
        losses.append(f"{count} pages that the file's own metadata does not list are left out")
    return kept


def _imagej_sides(series: Any) -> list[Any]:
    """The slices' ``spacing`` is in the unit of the resolution, unless they have their own."""
    found = series.keyframe.parent.imagej_metadata or {}
    if "spacing" not in found or not all(series.keyframe.resolution):
        return []
    unit, (across, down) = found.get("unit"), series.keyframe.resolution
    sides = found["spacing"], 1 / down, 1 / across
    return ome.in_one_unit(sides, (found.get("zunit", unit), found.get("yunit", unit), unit))


def _describe_planes(pictures: list[Picture], series: list[Any], xml: str, original: str) -> None:
    """Planes are written in their own order, so the XML on the first page must say so."""
    numbers = [page.index for one in series for page in one.pages]
    if numbers == list(range(len(numbers))) and xml == original:
        return
    text = ome.in_page_order(xml, [len(one.pages) for one in series]).encode()
    for tags in (tags for picture in pictures for tags in picture.native["TIFF"].tags):
        tags[:] = [tag for tag in tags if tag.code != DESCRIPTION]
    pictures[0].native["TIFF"].tags[0].insert(0, Tag(DESCRIPTION, 2, 0, text, once=True))


def _photometric(series: Any) -> PHOTOMETRIC:
    page = series.keyframe
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        return PHOTOMETRIC.RGB  # the decoder converts it
    if page.photometric == PHOTOMETRIC.PALETTE and (page.parent.is_imagej or series.kind == "ome"):
        return PHOTOMETRIC.MINISBLACK  # intensities, with a table to show them by
    if page.photometric not in _SPACES:
        raise ValueError(f"the colour space {PHOTOMETRIC(page.photometric).name} is not supported")
    if (
        page.photometric == PHOTOMETRIC.SEPARATED
        and page.samplesperpixel - len(page.extrasamples) != 4
    ):
        raise ValueError("inks other than CMYK are not supported")
    if not isinstance(page.bitspersample, int):
        raise ValueError(f"samples of unequal depth, {page.bitspersample}, are not supported")
    return PHOTOMETRIC(page.photometric)


def _values(series: Any, decode: bool) -> np.ndarray:
    if decode:
        return series.asarray()
    last = series.pages[-1]
    if (
        max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False)))
        > last.parent.filehandle.size
    ):
        raise ValueError("truncated or damaged TIFF: it ends before its pixels do")
    return blank(series.shape, series.dtype)


def _read_series(series: Any, decode: bool) -> Picture:
    page, photometric, losses = series.keyframe, _photometric(series), list[str]()
    values, axes, bits = _values(series, decode), series.axes, page.bitspersample
    planar = page.samplesperpixel > 1 and page.planarconfig == 2
    one_page = page.shape[-3:] if page.samplesperpixel > 1 else page.shape[-2:]
    tags = _tags(series, math.prod(values.shape) // math.prod(one_page), losses)
    if photometric == PHOTOMETRIC.PALETTE:
        values, axes = _colors(values, axes, page)
        one_page, planar, bits = (page.imagelength, page.imagewidth, values.shape[-1]), False, 8
        photometric = PHOTOMETRIC.RGB
        if page.is_shaped:  # whose description gives the old shape
            tags = [[tag for tag in each if tag.code != DESCRIPTION] for each in tags]
        losses.append("a palette cannot hold the result, which is RGB")
    elif bits < 8:
        values = np.rint(np.arange(2**bits) * 255 / (2**bits - 1)).astype(np.uint8)[
            values.view(np.uint8)
        ]
    packed = bits if values.dtype.kind == "u" and bits != 8 * values.dtype.itemsize else None

    layout, space = Layout(values.shape, axes), _SPACES[photometric]
    interleaved = page.samplesperpixel > 1 or space == "rgb"
    fits = (
        "S" in axes and axes.replace("S", "").endswith("YX") if interleaved else {*"YX"} <= {*axes}
    )
    if not fits:  # the metadata's axes do not show what a page holds
        letters = "QSYX" if planar else "QYXS" if interleaved else "QYX"
        layout = Layout((values.size // math.prod(one_page), *one_page), letters)
    pixels = turned(layout.to_pixels(values), photometric, packed)
    colors, extras = COLOR_CHANNELS[space], tuple(page.extrasamples)
    meanings = dict(
        zip(range(pixels.shape[-1] - len(extras), pixels.shape[-1]), extras, strict=True)
    )
    bands = tuple(c for c in range(colors, pixels.shape[-1]) if meanings.get(c) not in _ALPHAS)
    per_inch = _UNITS_PER_INCH.get(page.resolutionunit) if "XResolution" in page.tags else None
    picture = Picture(
        pixels,
        space,
        icc=page.iccprofile,
        dpi=None if per_inch is None else tuple(per_inch * x for x in page.resolution),
        orientation=int(page.tags.valueof(ORIENTATION, 1)),
        losses=losses,
        layout=layout,
        samples=Samples(
            bands=bands,
            bits=packed,
            inverted=photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind != "u",
            premultiplied=[x for x in extras if x in _ALPHAS][:1] == [EXTRASAMPLE.ASSOCALPHA],
            no_data=_no_data(page, pixels.dtype, photometric, packed),
        ),
    )
    describe(picture, page, tags[0])
    options = _options(series, photometric) | {
        "planarconfig": None if not interleaved else "separate" if planar else "contig"
    }
    file, compression = page.parent, COMPRESSION(page.compression).name
    replaced = "" if compression in _LOSSLESS else compression
    picture.native["TIFF"] = Pages(
        (-1, *one_page), options, tags, file.byteorder, file.is_bigtiff, replaced
    )
    if series.kind == "shaped" and axes.endswith("QYX") and looks_like_bands(values.shape):
        # An array (H, W, bands) that was saved with no word of its axes.
        return picture.read_as(Layout(values.shape, array_axes(values.shape), guessed=True))
    return picture


def _colors(indices: np.ndarray, axes: str, page: Any) -> tuple[np.ndarray, str]:
    """A palette's colours, with any further samples after them."""
    table = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    indices = indices.view(np.uint8) if indices.dtype == bool else indices
    if "S" not in axes:
        return table[indices], axes + "S"
    if page.bitspersample != 8:
        raise ValueError("a palette with further samples is supported only at 8 bits")
    indices = np.moveaxis(indices, axes.index("S"), -1)
    return np.concatenate([table[indices[..., 0]], indices[..., 1:]], -1), axes.replace(
        "S", ""
    ) + "S"


def _no_data(
    page: Any, dtype: np.dtype, photometric: PHOTOMETRIC, bits: int | None
) -> float | None:
    """GDAL's mark, as the picture's values have it."""
    text = page.tags.valueof(NO_DATA)
    if text is None or page.photometric == PHOTOMETRIC.PALETTE:
        return None
    mark = float(str(text).replace(",", "."))
    if bits and bits < 8:
        mark = round(mark * 255 / (2**bits - 1))
    if photometric == PHOTOMETRIC.MINISWHITE and dtype.kind == "u":
        mark = (2**bits - 1 if bits and bits > 8 else np.iinfo(dtype).max) - mark
    return mark


def _tags(series: Any, planes: int, losses: list[str]) -> list[list[Tag]]:
    """Each page's tags, or one list if the first page's say all that the others' do."""
    whole = len(series.pages) == planes and not series.keyframe.parent.is_imagej
    pages = [page.aspage() for page in series.pages] if whole else [series.keyframe]
    first, *others = (copy_tags(page, losses) for page in pages)
    if any(tags != others[0] or not {*tags} <= {*first} for tags in others):
        return [first, *others]
    return [[tag._replace(once=not others or tag not in others[0]) for tag in first]]


def _options(series: Any, photometric: PHOTOMETRIC) -> dict[str, Any]:
    page = series.keyframe
    compression = COMPRESSION(page.compression)
    lossless = compression.name in _LOSSLESS
    options = {
        "photometric": photometric,
        "extrasamples": page.extrasamples or None,
        "compression": compression if lossless else COMPRESSION.ADOBE_DEFLATE,
        "predictor": page.predictor if lossless and page.predictor != 1 else None,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "subfiletype": page.subfiletype & 2 or None,  # a page of a document
        "truncate": series.is_truncated and series.kind in ("imagej", "shaped"),
    }
    if page.colormap is not None and photometric != PHOTOMETRIC.RGB:
        options |= {"colormap": page.colormap, "photometric": page.photometric}
    if "XResolution" in page.tags and "YResolution" in page.tags:
        resolution = [page.tags[name].value[:2] for name in ("XResolution", "YResolution")]
        options |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    return options
