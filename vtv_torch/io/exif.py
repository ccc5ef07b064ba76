"""EXIF data, as the bytes that follow a JPEG's marker: a prefix, and then a small TIFF."""

import io
import re
import struct
from typing import Any

from . import ifd, xmp_iptc
from .picture import Picture

PREFIX = b"Exif\0\0"
ORIENTATION = 274
SUB_DIRECTORIES = ifd.POINTERS[:2]
_THUMBNAIL_DATA = ((513, 514), (273, 279))  # tags of offsets and lengths: JPEG, or strips
_EMBEDDED_JPEG = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0\xe1].*?\xff\xda.*?\xff\xd9", re.DOTALL)


def parse(exif: bytes | None, codes: tuple[int, ...] | None = None) -> ifd.Fields:
    """The fields, or those with these ``codes``; or none if they cannot be read."""
    try:
        reader = ifd.Reader(io.BytesIO((exif or b"").removeprefix(PREFIX)))
        return reader.fields(reader.first, codes)
    except EOFError:
        return {}


def to_bytes(fields: ifd.Fields, order: str = "<") -> bytes:
    header = b"II*\0\x08\0\0\0" if order == "<" else b"MM\0*\0\0\0\x08"
    return PREFIX + header + ifd.pack(fields, len(header), order)


def _orientation(exif: bytes | None, default: int) -> int:
    field = parse(exif, (ORIENTATION,)).get(ORIENTATION)
    return field.value[0] if field and isinstance(field.value, bytes) and field.value else default


def with_orientation(exif: bytes | None, orientation: int) -> bytes | None:
    """Unchanged if it says so already, since rewriting moves what a maker's notes point to."""
    if _orientation(exif, 1) == orientation:
        return exif
    fields = parse(exif) | {ORIENTATION: ifd.Field(ifd.SHORT, struct.pack("<H", orientation))}
    return to_bytes(fields, ">" if exif and exif.startswith(PREFIX + b"MM") else "<")


def oriented_without_previews(picture: Picture) -> Picture:
    """Take the orientation from a picture's EXIF or XMP data, and clear the thumbnails in both."""
    picture.xmp = xmp_iptc.xmp_without_previews(picture.xmp, picture.losses)
    picture.exif = without_thumbnails(picture.exif, picture.losses) if picture.exif else None
    picture.orientation = _orientation(picture.exif, xmp_iptc.xmp_orientation(picture.xmp))
    return picture


def without_thumbnails(exif: bytes, losses: list[str]) -> bytes:
    """With the prefix, and no picture in it. Every other byte keeps its place."""
    data = bytearray(exif.removeprefix(PREFIX))
    before, order = bytes(data), "<" if data[:2] == b"II" else ">"

    def number(code: str, at: int) -> int:
        return struct.unpack_from(order + code, data, at)[0]

    def entries(directory: int) -> range:
        return range(directory + 2, directory + 2 + 12 * number("H", directory), 12)

    def values(entry: int) -> tuple[Any, ...]:
        code = f"{order}{number('I', entry + 4)}{'H' if number('H', entry + 2) == 3 else 'I'}"
        inline = struct.calcsize(code) <= 4
        return struct.unpack_from(code, data, entry + 8 if inline else number("I", entry + 8))

    try:
        link = entries(number("I", 4)).stop
        if second := number("I", link):  # the second directory is the thumbnail's
            struct.pack_into("I", data, link, 0)
            tags = {number("H", entry): entry for entry in entries(second)}
            for offsets, lengths in _THUMBNAIL_DATA:
                if offsets in tags and lengths in tags:
                    for start, size in zip(
                        values(tags[offsets]), values(tags[lengths]), strict=False
                    ):
                        data[start : start + size] = bytes(len(data[start : start + size]))
    except struct.error:
        pass  # of a damaged directory, no reader follows the links
    cleared = _EMBEDDED_JPEG.sub(lambda found: bytes(len(found[0])), bytes(data))
    if cleared != before:
        losses.append("the EXIF thumbnail, which shows the unrestored picture, is left out")
    return PREFIX + cleared
