"""TIFF, through tifffile: any sample type, several pages, and ImageJ stacks."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT

from .picture import COLOR_CHANNELS, Picture, check_size

_SPACES = {
    PHOTOMETRIC.MINISBLACK: "gray",
    PHOTOMETRIC.MINISWHITE: "gray",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.PALETTE: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_PHOTOMETRICS = {"gray": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_LOSSLESS = {"NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD"}
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
_ORIENTATION = 274


class _Damage(logging.Handler):
    """tifffile logs a broken chain of pages and goes on, which would lose pages silently."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise ValueError(f"truncated or damaged TIFF: {record.getMessage()}")


def read(path: Path, kind: str, max_megapixels: float) -> list[Picture]:
    guard = _Damage()
    tifffile.logger().addHandler(guard)
    try:
        with tifffile.TiffFile(path) as file:
            series = file.series
            if len(series) > 1 and series[0].kind == "generic":  # these group pages out of order
                series = [
                    tifffile.TiffPageSeries([page.aspage()], parent=file) for page in file.pages
                ]
            if not series:
                raise ValueError("the TIFF holds no image")
            check_size(sum(s.size // s.keyframe.samplesperpixel for s in series), max_megapixels)
            return [_read_series(file, one) for one in series]
    finally:
        tifffile.logger().removeHandler(guard)


def _invert_if(photometric: Any, pixels: np.ndarray) -> np.ndarray:
    """Between a file in which zero is white and a `Picture`, in which it is black."""
    return ~pixels if photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u" else pixels


def _read_series(file: Any, series: Any) -> Picture:
    page, axes, losses = series.keyframe, series.axes, []
    photometric = page.photometric
    if photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        photometric = PHOTOMETRIC.RGB  # the decoder converts it
    if photometric not in _SPACES:
        raise ValueError(f"the colour space {PHOTOMETRIC(photometric).name} is not supported")
    data = series.asarray()
    size = (page.imagelength, page.imagewidth)
    planar = page.samplesperpixel > 1 and page.planarconfig == 2
    if planar:
        pixels = np.moveaxis(data.reshape(-1, page.samplesperpixel, *size), 1, -1)
    else:
        pixels = data.reshape(-1, *size, page.samplesperpixel)
    shape, colormap = data.shape, None
    if photometric == PHOTOMETRIC.PALETTE and file.is_imagej:  # intensities, with a display table
        photometric, colormap = PHOTOMETRIC.MINISBLACK, page.colormap
    elif photometric == PHOTOMETRIC.PALETTE:
        table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        pixels, shape, axes = table.astype(np.uint8)[pixels[..., 0]], (*shape, 3), axes + "S"
        losses.append("a palette cannot hold the result, which is RGB")
    elif pixels.dtype == bool:
        pixels = pixels * np.uint8(255)
        losses.append("one bit cannot hold the result, which has 8")

    pixels = _invert_if(photometric, pixels)
    if page.subifds:
        losses.append("the lower resolutions of a pyramid are left out")
    compression = COMPRESSION(page.compression)
    if compression.name not in _LOSSLESS:
        losses.append(f"{compression.name} compression became deflate, which loses nothing")
        compression = COMPRESSION.ADOBE_DEFLATE
    options = {
        "photometric": "rgb" if photometric == PHOTOMETRIC.PALETTE else photometric,
        "planarconfig": None if pixels.shape[-1] == 1 else "separate" if planar else "contig",
        "extrasamples": page.extrasamples or None,
        "compression": compression,
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "colormap": colormap,
        "metadata": None,
    }
    if file.is_imagej:
        kept = {k: v for k, v in file.imagej_metadata.items() if k not in _IMAGEJ_LAYOUT}
        options["metadata"] = kept | {"axes": axes.replace("I", "Z")}
    elif file.is_shaped:
        kept = next(iter(file.shaped_metadata[file.series.index(series) :]), {})
        options["metadata"] = {key: value for key, value in kept.items() if key != "shape"}
    elif page.description:  # OME-XML among others, which stays true of the same pages
        options["description"] = page.description.encode()
    per_inch = _UNITS_PER_INCH.get(page.resolutionunit) if "XResolution" in page.tags else None
    return Picture(
        pixels,
        _SPACES[photometric],
        icc=page.iccprofile,
        dpi=None if per_inch is None else tuple(per_inch * x for x in page.resolution),
        orientation=int(page.tags.valueof(_ORIENTATION, 1)),
        native={"TIFF": (shape, file.is_imagej, options)},
        losses=losses,
    )


def _plain_layout(picture: Picture) -> tuple[tuple[int, ...], bool, dict[str, Any]]:
    channels = picture.pixels.shape[-1]
    options = {
        "photometric": _PHOTOMETRICS[picture.space],
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": ["unassalpha"] * (channels - COLOR_CHANNELS[picture.space]) or None,
        "compression": "zlib",
    }
    dpi = {} if picture.dpi is None else {"resolution": picture.dpi, "resolutionunit": "inch"}
    return picture.shape, False, options | dpi


def write(path: Path, kind: str, pages: list[Picture]) -> list[str]:
    layouts = [page.native.get(kind) or _plain_layout(page) for page in pages]
    imagej = layouts[0][1]
    big = not imagej and sum(page.pixels.nbytes for page in pages) > math.ldexp(0.9, 32)
    with tifffile.TiffWriter(path, imagej=imagej, bigtiff=big, ome=False) as file:
        for page, (shape, _, options) in zip(pages, layouts, strict=True):
            separate = options["planarconfig"] == "separate"
            pixels = _invert_if(options["photometric"], page.pixels)
            pixels = np.moveaxis(pixels, -1, 1) if separate else pixels
            turn = [(_ORIENTATION, "H", 1, page.orientation, False)] * (page.orientation != 1)
            file.write(pixels.reshape(shape), iccprofile=page.icc, extratags=turn, **options)
    return ["EXIF data other than the orientation is not carried into TIFF"] * bool(pages[0].exif)
