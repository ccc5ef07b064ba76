"""A TIFF file as pictures, one for each series of alike pages."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ...arrays.axes import array_axes, looks_like_bands
from ..exif import ORIENTATION
from ..picture import COLOR_CHANNELS, Layout, Picture, Request, Samples, blank, pixel_aspect, voxel
from . import damage, ome
from .pages import LOSSLESS, Pages, turned
from .tags import DESCRIPTION, NO_DATA, Tag, copy_tags, describe

_SPACES = {
    PHOTOMETRIC.MINISBLACK: "gray",
    PHOTOMETRIC.MINISWHITE: "gray",
    PHOTOMETRIC.MASK: "gray",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.PALETTE: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_UNITS_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}  # by ResolutionUnit: in, cm, mm, µm
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
ALONE: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}  # these would open other files


def read(path: Path, request: Request) -> list[Picture]:
    losses, pictures = list[str](), list[Picture]()
    damage.check_directories(path, losses)
    with tifffile.TiffFile(path, **ALONE) as file:
        damage.check_description(file)
        xml = file.ome_metadata and ome.of_one_file(file.ome_metadata)
    with tifffile.TiffFile(path, omexml=xml, **ALONE) as file:
        listed = ome.images(xml) if xml else []
        series = _series(file, listed, losses)
        images = [one for one in series if not one.keyframe.is_mask]
        request.check_size(sum(one.size // one.keyframe.samplesperpixel for one in images))
        for one in series:
            if one.keyframe.is_mask:
                _attach_mask(one, pictures, request.decode)
                continue
            picture, is_ome = _read_series(one, request.decode), listed and one.kind == "ome"
            sides, unit = ome.voxel_sides(listed[len(pictures)]) if is_ome else _imagej_sides(one)
            picture.spacing = voxel(sides)
            picture.microns = unit if picture.spacing else None
            pictures.append(picture)
        if xml and series[0].kind == "ome":
            _describe_planes(pictures, series, xml, file.pages.first.description)
    pictures[0].losses += losses
    return pictures


def _attach_mask(series: Any, pictures: list[Picture], decode: bool) -> None:
    """A transparency mask, as GDAL writes one, belongs to the page before it."""
    if not pictures or series.shape != pictures[-1].pixels.shape[1:3]:
        raise ValueError("it has a transparency mask that does not fit the page before it")
    pictures[-1].mask = _read_series(series, decode)
    pictures[-1].exclusive.append("the TIFF's transparency mask")


def _series(file: Any, listed: list[Any], losses: list[str]) -> list[Any]:
    """Every page that is not marked as a smaller copy of another, in order."""
    series = file.series
    if not series:
        raise ValueError("the TIFF holds no image")
    if series[0].kind == "ome":
        if len(series) != len(listed) or any(x is None for s in series for x in s.pages):
            raise ValueError("its OME-XML lists planes that are not in the file")
    elif listed:
        raise ValueError("its OME-XML does not fit its pages")
    # Without metadata, tifffile groups pages out of order, and takes any half size for a level.
    if series[0].kind in ("generic", "uniform") and (file.is_shaped or file.is_imagej):
        raise RuntimeError("its pages are not those that its description lists")
    if series[0].kind == "generic" and (len(series) > 1 or series[0].is_pyramidal):
        series = [tifffile.TiffPageSeries([page.aspage()], parent=file) for page in file.pages]
    kept = [one for one in series if not one.keyframe.is_reduced] or series
    if len(kept) < len(series) or any(one.is_pyramidal or one.keyframe.subifds for one in kept):
        losses.append("thumbnails and the lower resolutions of a pyramid are left out")
    elif (count := len(file.pages) - sum(len(one.pages) for one in kept)) > 0:
        losses.append(f"{count} pages that the file's own metadata does not list are left out")
    return kept


def _resolution(page: Any) -> list[tuple[int, int]] | None:
    """Across and down, as fractions. A 0 above or below the line says that it is unknown."""
    found = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    found = [x[:2] if isinstance(x, tuple) else (x, 1) for x in found]
    return found if all(x and x > 0 for fraction in found for x in fraction) else None


def _imagej_sides(series: Any) -> tuple[list[float], float | None]:
    """The slices' ``spacing`` is in the unit of the resolution, unless they have their own.

    ImageJ leaves out a ``spacing`` of 1.
    """
    found, fractions = series.keyframe.parent.imagej_metadata or {}, _resolution(series.keyframe)
    if fractions is None or not found.keys() & {"spacing", "unit"}:
        return [], None
    unit, (across, down) = found.get("unit"), (length / count for count, length in fractions)
    units = found.get("zunit", unit), found.get("yunit", unit), unit
    return ome.in_one_unit((found.get("spacing", 1), down, across), units)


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


def _read_series(series: Any, decode: bool) -> Picture:
    page, photometric, losses = series.keyframe, _photometric(series), list[str]()
    damage.check_series(series)
    damage.refuse_short_segments(page)
    values = series.asarray() if decode else blank(series.shape, series.dtype)
    axes, bits = series.axes, page.bitspersample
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
    colors = COLOR_CHANNELS[space]
    unnamed = page.samplesperpixel - colors - len(page.extrasamples)
    extras = (*[EXTRASAMPLE.UNSPECIFIED] * unnamed, *page.extrasamples)
    meanings = dict(enumerate(extras, pixels.shape[-1] - len(extras)))
    bands = tuple(c for c in range(colors, pixels.shape[-1]) if meanings.get(c) not in _ALPHAS)
    per_inch = _UNITS_PER_INCH.get(page.resolutionunit)
    across, down = (count / length for count, length in _resolution(page) or [(0, 1)] * 2)
    picture = Picture(
        pixels,
        space,
        icc=page.iccprofile,
        dpi=(per_inch * across, per_inch * down) if per_inch and across else None,
        aspect=None if per_inch else pixel_aspect(across, down),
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
        "planarconfig": None if not interleaved else "separate" if planar else "contig",
        "extrasamples": extras or None,
    }
    file, compression = page.parent, COMPRESSION(page.compression).name
    replaced = "" if compression in LOSSLESS else compression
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
    colors = np.concatenate([table[indices[..., 0]], indices[..., 1:]], -1)
    return colors, axes.replace("S", "") + "S"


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
    lossless = compression.name in LOSSLESS
    options = {
        "photometric": photometric,
        "compression": compression if lossless else COMPRESSION.ADOBE_DEFLATE,
        "predictor": page.predictor if lossless and page.predictor != 1 else None,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "subfiletype": page.subfiletype & 6 or None,  # a page of a document, or a mask
        "truncate": series.is_truncated and series.kind in ("imagej", "shaped"),
    }
    if page.colormap is not None and photometric != PHOTOMETRIC.RGB:
        options |= {"colormap": page.colormap, "photometric": page.photometric}
    if resolution := _resolution(page):
        options |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    return options
