"""Pictures as a TIFF file, stored as they were if they came from one."""

import math
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ..convert import is_bilevel
from ..exif import ORIENTATION
from ..picture import COLOR_CHANNELS, Picture
from . import ome
from .pages import Pages, turned
from .tags import DESCRIPTION, NO_DATA, Tag, append_exif, exif_placeholders, general_tags

_PHOTOMETRICS = {
    "gray": PHOTOMETRIC.MINISBLACK,
    "rgb": PHOTOMETRIC.RGB,
    "cmyk": PHOTOMETRIC.SEPARATED,
}
_EXTREMES = (280, 281, 340, 341)  # the least and greatest sample, in the samples' own type
_CLASSIC_LIMIT = math.ldexp(0.9, 32)  # bytes


def _plain_pages(picture: Picture, losses: list[str]) -> Pages:
    """For a picture from another format."""
    channels, tags = picture.pixels.shape[-1], general_tags(picture)
    extra = range(COLOR_CHANNELS[picture.space], channels)
    options: dict[str, Any] = {
        "photometric": _PHOTOMETRICS[picture.space],
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": ["unassalpha" if c in picture.alphas else "unspecified" for c in extra]
        or None,
        "compression": COMPRESSION.ADOBE_DEFLATE,
        "metadata": None if any(tag.code == DESCRIPTION for tag in tags) else {},
    }
    stack = picture.stored_layout.stack()
    if "NIfTI" in picture.native and channels == 1:  # whose axes have names
        shape, axes = (*stack.shape, *picture.pixels.shape[1:3]), f"{stack.axes}YX"
        options["metadata"] = {"axes": axes}
        if picture.spacing and (picture.microns or picture.spacing != (1, 1, 1)):
            xml = ome.describe(shape, axes, picture.pixels.dtype, picture.spacing, picture.microns)
            if xml is None:
                losses.append("OME-TIFF cannot hold this type or these axes, and so the voxel size")
            else:
                options["metadata"], tags = None, [Tag(DESCRIPTION, 2, 0, xml.encode(), once=True)]
        return Pages(shape, options, [tags])
    if picture.dpi or picture.aspect:
        unit = "inch" if picture.dpi else "none"
        options |= {"resolution": picture.dpi or picture.aspect, "resolutionunit": unit}
    return Pages(picture.shape, options, [tags])


def _encoded(
    picture: Picture, pages: Pages, losses: list[str]
) -> tuple[np.ndarray, dict[str, Any]]:
    """The array to write, at the file's own depth, and the options for it."""
    options: dict[str, Any] = {"metadata": None, "software": False} | pages.options
    if pages.replaced:
        losses.append(f"{pages.replaced} compression became deflate, which loses nothing")
    native, bits = "TIFF" in picture.native, picture.samples.bits
    pixels = turned(picture.pixels, options["photometric"], bits)
    if is_bilevel(picture):
        pixels, options["predictor"] = pixels > 0, None
    elif bits == 1 or (bits and not native):
        losses.append(f"{bits}-bit samples became 8-bit ones")
    elif bits:
        if bits < 8:
            pixels = np.rint(np.arange(256) * (2**bits - 1) / 255).astype(np.uint8)[pixels]
        if options["compression"] != COMPRESSION.NONE:
            losses.append(f"{bits}-bit samples are written without compression")
        pixels = pixels.clip(None, 2**bits - 1)
        options |= {"bitspersample": bits, "compression": None, "predictor": None, "tile": None}
    array = picture.stored_layout.from_pixels(pixels) if native else pixels
    return array.reshape(pages.shape), options


def for_floats(pages: Pages, no_data: float | None) -> Pages:
    """How to store in float32, with zero as black, what was stored in another type."""
    options = {name: x for name, x in pages.options.items() if name != "colormap"}
    if options["photometric"] in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE):
        options["photometric"] = PHOTOMETRIC.MINISBLACK

    def retyped(tag: Tag) -> Tag:
        if tag.code == NO_DATA and no_data is not None:
            return tag._replace(count=0, value=repr(float(no_data)).encode())
        if tag.code == DESCRIPTION:  # Latin-1 gives every byte back
            return tag._replace(
                count=0, value=ome.as_floats(tag.value.decode("latin-1")).encode("latin-1")
            )
        return tag

    tags = [[retyped(tag) for tag in each if tag.code not in _EXTREMES] for each in pages.tags]
    return pages._replace(options=options | {"predictor": None}, tags=tags)


def _packed(array: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    """One strip of packed bits for each plane. tifffile's packing scrambles big-endian files."""
    axes = 3 if options["planarconfig"] == "contig" else 2
    height, shifts = array.shape[-axes], np.arange(options["bitspersample"], dtype=np.uint8)[::-1]
    planes = array.reshape(-1, height, math.prod(array.shape[1 - axes :]))
    strips = (
        b"".join(np.packbits((row[:, None] >> shifts & 1).ravel()).tobytes() for row in plane)
        for plane in planes
    )
    return {"data": strips, "shape": array.shape, "dtype": array.dtype, "rowsperstrip": height}


def write(stream: BinaryIO, kind: str, pictures: list[Picture]) -> list[str]:
    losses, with_exif, count = list[str](), {}, 0
    pictures = [x for picture in pictures for x in (picture, picture.mask) if x is not None]
    layouts: list[Pages] = [x.native.get(kind) or _plain_pages(x, losses) for x in pictures]
    large = sum(picture.pixels.nbytes for picture in pictures) > _CLASSIC_LIMIT
    big = layouts[0].bigtiff or (large and not layouts[0].options.get("truncate"))
    order: Any = layouts[0].byteorder
    with tifffile.TiffWriter(stream, bigtiff=big, byteorder=order, ome=False) as file:
        for picture, pages in zip(pictures, layouts, strict=True):
            array, options = _encoded(picture, pages, losses)
            turn = [Tag(ORIENTATION, 3, 1, picture.orientation)] * (picture.orientation != 1)
            places = exif_placeholders(picture)
            if places and big:
                losses.append("the camera's EXIF data is not carried into BigTIFF")
            elif places:
                with_exif[count] = picture
            parts = [array] if len(pages.tags) == 1 else list(array)
            for number, (part, tags) in enumerate(zip(parts, pages.tags, strict=True)):
                extra = [*tags, *turn, *(places if number == 0 and not big else ())]
                data = _packed(part, options) if "bitspersample" in options else {"data": part}
                file.write(**data, iccprofile=picture.icc, extratags=extra, **options)
            count += len(array) if kind in picture.native else len(picture.pixels)
    if with_exif:
        append_exif(stream, with_exif)
    return losses
