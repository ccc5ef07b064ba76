"""Find out from the file itself whether a TIFF is whole.

tifffile logs what is broken and goes on with what is left, and its log belongs to the host program.
"""

import json
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import tifffile
from tifffile import COMPRESSION

from .. import ifd, jpeg_scans
from .pages import LOSSLESS

_OME = re.compile(r"\s*(<\?xml.*?\?>|<!--.*?-->|\s)*+<([\w.-]+:)?OME\b", re.DOTALL)


def check_directories(path: Path, losses: list[str]) -> None:
    """The chain of pages, and the value of every tag, must lie in the file."""
    with path.open("rb") as file:
        reader, seen = ifd.Reader(file), set[int]()
        offset = reader.first
        while offset:
            if offset in seen:
                raise RuntimeError("its chain of pages runs in a circle")
            seen.add(offset)
            entries, offset = reader.directory(offset)
            if not entries:
                raise RuntimeError(f"the directory of page {len(seen)} is empty")
            for code, kind, place, size in entries:
                if size is not None and place + size > reader.size:
                    raise EOFError(f"it ends before the value of its tag {code} does")
                if size is None and code in tifffile.TIFF.TAG_FILTERED:  # these lay out the pixels
                    raise RuntimeError(f"its tag {code} has the unknown type {kind}")
                if size is None:  # TIFF 6.0 tells readers to skip it
                    losses.append(f"the tag {code}, of the unknown type {kind}, is left out")


def check_description(file: Any) -> None:
    """OME-XML must be complete."""
    if file.pages and _OME.match(text := file.pages.first.description):
        try:
            ElementTree.fromstring(text)
        except ElementTree.ParseError as error:
            raise RuntimeError(f"its OME-XML is cut off or malformed ({error})") from None


def check_series(series: Any) -> None:
    """It must have the planes that its metadata promise, and each page all its strips or tiles."""
    key, file = series.keyframe, series.keyframe.parent
    promised = len(series.pages) * key.size if not series.is_truncated else series.size
    if series.kind == "shaped" and key.description.startswith("{"):
        promised = math.prod(json.loads(key.description)["shape"])
    if series.kind in ("shaped", "imagej") and promised != series.size:
        raise RuntimeError("its pages are not those that its description lists")
    if series.is_truncated and key.dataoffsets[0] + series.nbytes > file.filehandle.size:
        raise EOFError("it ends before its pixels do")
    for page in series.pages:
        _check_page(page, key)


def refuse_short_segments(key: Any) -> None:
    """Have the pages that ``key`` describes raise on a strip or tile that unpacks to too little.

    From 2026.11.12 on, tifffile pads such a segment with its fill value, which a predictor turns
    into a repeat of the pixel before. So a segment that ends in either is unpacked again.
    """
    if COMPRESSION(key.compression).name not in LOSSLESS:
        return
    decode = key.decode

    def checked(data: Any, index: int, **options: Any) -> Any:
        values, place, shape = decoded = decode(data, index, **options)
        if values is None:
            return decoded
        *before, last = values[-1, -1, -2:, -1].tolist()
        if key.predictor > 2 or last in (0, key.nodata, *before) or math.isnan(last):
            _check_segment(key, data, place, shape)
        return decoded

    key.decode = checked


def _check_segment(key: Any, data: Any, place: tuple[int, ...], shape: tuple[int, ...]) -> None:
    sides = zip(key.shaped[1:4], place[1:4], shape[:3], strict=True)
    depth, rows, columns = (min(whole - at, side) for whole, at, side in sides)
    whole, cropped = (
        depth * rows * math.ceil(width * shape[3] * key.bitspersample / 8)
        for width in (shape[2], columns)
    )
    data = imagecodecs.bitorder_decode(data) if key.fillorder == 2 else data
    size = len(
        tifffile.TIFF.DECOMPRESSORS[key.compression](
            data, out=math.prod(shape) * key.dtype.itemsize
        )
    )
    if size < whole and size != cropped:  # some writers crop the tiles at the edge
        raise RuntimeError(f"a strip or tile holds {size} of its {whole} bytes")


def _check_page(page: Any, key: Any) -> None:
    offsets, counts, file = page.dataoffsets, page.databytecounts, key.parent.filehandle
    if min(len(offsets), len(counts)) < math.prod(key.chunked):
        raise RuntimeError("a page lists fewer strips or tiles than its size needs")
    if key.compression == COMPRESSION.NONE and key.is_contiguous:
        needed = key.size * key.bitspersample // 8
        if 0 < sum(counts) < needed:
            raise RuntimeError("a page holds fewer pixels than its size needs")
        offsets, counts = offsets[:1], [needed]  # some writers overstate the last strip
    for offset, count in zip(offsets, counts, strict=False):
        if count and offset + count > file.size:
            raise EOFError("it ends before its pixels do")
        if count and key.compression == COMPRESSION.JPEG and key.bitspersample == 8:
            file.seek(offset)
            tables, data = page.jpegtables or b"\xff\xd8\xff\xd9", file.read(count)
            if key.samplesperpixel in (1, 3) and key.jpegheader is None:
                jpeg_scans.check(tables[:-2] + data[2:])
