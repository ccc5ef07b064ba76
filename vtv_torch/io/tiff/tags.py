"""The tags that describe a page, as opposed to those that lay out its bytes."""

import re
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import tifffile

from .. import exif, ifd, xmp_iptc
from ..picture import Picture

DESCRIPTION, XMP, IPTC, NO_DATA = 270, 700, 33723, 42113
_PHOTOSHOP, _ICC = 34377, 34675
_BYTE, _ASCII, _LONG, _UNDEFINED, _RATIONALS, _DIRECTORIES = 1, 2, 4, 7, (5, 10), (13, 18)
# Written anew: resolution, orientation, palette and profile, and the details of a compression.
_REWRITTEN = {254, 255, 274, 282, 283, 288, 289, 292, 293, 296, 320, 347, *range(512, 533), _ICC}
# These point elsewhere into the file, or hold a copy of the picture.
_UNMOVABLE = {*range(33628, 33632), 33560, 34361, 34362, 34412, 37724, *range(65420, 65460)}
# Those of EXIF's first directory: description, make, model, software, date, artist, copyright.
_SHARED_WITH_EXIF = (DESCRIPTION, 271, 272, 305, 306, 315, 33432)
_ONLY_A_SHAPE = re.compile(r'\{"shape": \[[\d, ]*\]\}')  # tifffile's description of a plain array


class Tag(NamedTuple):
    """As tifffile writes it. Bytes are in the file's own order."""

    code: int
    kind: int
    count: int  # type: ignore[assignment]
    value: Any
    once: bool = False  # only on the first page of a series


def copy_tags(page: Any, losses: list[str]) -> list[Tag]:
    tags, file = [], page.parent.filehandle
    for tag in page.tags:
        if tag.code in _REWRITTEN or tag.code in tifffile.TIFF.TAG_FILTERED:
            continue
        if tag.code in _UNMOVABLE or tag.dtype in _DIRECTORIES:
            losses.append(f"the tag {tag.name}, which cannot be moved to another file, is left out")
            continue
        file.seek(tag.valueoffset)
        value: Any = file.read(tag.valuebytecount)
        if tag.code == XMP:
            value = xmp_iptc.xmp_without_previews(value, losses)
        elif tag.code == _PHOTOSHOP:
            value = xmp_iptc.write_resources(xmp_iptc.read_resources(value, losses))
        elif tag.dtype in _RATIONALS:
            code = f"{page.parent.byteorder}{2 * tag.count}{'I' if tag.dtype == 5 else 'i'}"
            value = struct.unpack(code, value)
        if value:
            tags.append(Tag(tag.code, int(tag.dtype), tag.count, value))
    return tags


def describe(picture: Picture, page: Any, tags: list[Tag]) -> None:
    """Give ``picture`` what other formats can hold of the tags, and name the rest."""
    values = {tag.code: tag.value for tag in reversed(tags)}
    resources = xmp_iptc.read_resources(values.get(_PHOTOSHOP, b""), [])
    picture.xmp, picture.iptc = values.get(XMP), values.get(IPTC, resources.get(xmp_iptc.IPTC))
    picture.exif = _read_exif(page, picture.losses)
    general = {XMP, IPTC, 305, *(_SHARED_WITH_EXIF if picture.exif else ())}
    if _ONLY_A_SHAPE.fullmatch(page.description):
        general.add(DESCRIPTION)
    if names := [tifffile.TIFF.TAGS.get(code, str(code)) for code in sorted({*values} - general)]:
        picture.exclusive.append(f"the TIFF tags {', '.join(names)}")


def _read_exif(page: Any, losses: list[str]) -> bytes | None:
    if not any(code in page.tags for code in (271, 272, 315, 33432, *exif.SUB_DIRECTORIES)):
        return None
    structured = page.is_shaped or page.is_ome or page.is_imagej
    codes = (*_SHARED_WITH_EXIF[structured:], exif.ORIENTATION, *exif.SUB_DIRECTORIES)
    try:
        with Path(page.parent.filehandle.path).open("rb") as file:
            fields = ifd.Reader(file).fields(page.offset, codes)
    except EOFError:
        losses.append("its EXIF data cannot be read, and is left out")
        return None
    return exif.without_thumbnails(exif.to_bytes(fields, page.parent.byteorder), losses)


def general_tags(picture: Picture) -> list[Tag]:
    """The tags for a picture from another format."""
    texts = exif.parse(picture.exif, _SHARED_WITH_EXIF)
    tags = [Tag(code, _ASCII, 0, text) for code, (_, text) in texts.items() if text]
    blocks = (Tag(XMP, _BYTE, 0, picture.xmp), Tag(IPTC, _UNDEFINED, 0, picture.iptc))
    return tags + [tag for tag in blocks if tag.value]


# tifffile writes no EXIF directories. So a tag of the code before holds each one's place in the
# page, and gets its true code and offset once the directory has been added to the file's end.


def exif_placeholders(picture: Picture) -> list[Tag]:
    found = exif.parse(picture.exif, exif.SUB_DIRECTORIES)
    return [Tag(code - 1, _LONG, 1, 0, True) for code in found]


def append_exif(file: BinaryIO, pictures: dict[int, Picture]) -> None:
    """Fill the placeholders of the pages with these numbers, in a file that is no BigTIFF."""
    reader = ifd.Reader(file)
    offset, order = reader.first, reader.order
    for number in range(max(pictures) + 1):
        entries, offset = reader.directory(offset)
        data = pictures[number].exif if number in pictures else None
        for code, (_, fields) in exif.parse(data, exif.SUB_DIRECTORIES).items():
            assert isinstance(fields, dict)
            end = file.seek(0, 2)
            file.write(bytes(end % 2) + ifd.pack(fields, end + end % 2, order))
            file.seek(next(entry.offset for entry in entries if entry.code == code - 1) - 8)
            file.write(struct.pack(f"{order}HHII", code, _LONG, 1, end + end % 2))
