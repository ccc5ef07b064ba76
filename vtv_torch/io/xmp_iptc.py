"""XMP packets, and Photoshop's resources, in which JPEG keeps IPTC data. Both may hold previews."""

import re
import struct

IPTC = 1028
_THUMBNAILS = (1033, 1036)
_COPIES = (1058, 1059, 1060)  # of the EXIF and XMP data, with any previews of theirs
_PREVIEW = rb"(?:xmp|xap):Thumbnails|(?:xmpGImg|xapGImg):image|GImage:Data"
_MOTION = rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*|G?Container:Directory"


def _xmp_properties(names: bytes) -> re.Pattern[bytes]:
    """It matches them as elements and as attributes."""
    pattern = rb"<(%s)\b[^>]*(?<!/)>.*?</\1>|\s(?:%s)=([\"']).*?\2" % (names, names)
    return re.compile(pattern, re.DOTALL)


def xmp_without_attachments(xmp: bytes | None) -> bytes | None:
    """Without the pointers to a video and to other data that followed a JPEG picture."""
    return _xmp_properties(_MOTION).sub(b"", xmp or b"") or None


def xmp_without_previews(xmp: bytes | None, losses: list[str]) -> bytes | None:
    cleared, count = _xmp_properties(_PREVIEW).subn(b"", xmp or b"")
    if count:
        losses.append("the XMP thumbnail, which shows the unrestored picture, is left out")
    return cleared or None


def xmp_orientation(xmp: bytes | None) -> int:
    found = re.search(rb"tiff:Orientation(?:=[\"']|>)([1-8])", xmp or b"")
    return int(found[1]) if found else 1


def read_resources(data: bytes, losses: list[str]) -> dict[int, bytes]:
    """Each resource by its number, less the thumbnails."""
    resources, at = {}, 0
    while data[at : at + 4] == b"8BIM" and at + 12 <= len(data):
        number, name_length = struct.unpack_from(">HB", data, at + 4)
        at += 6 + (name_length + 2) // 2 * 2
        size = int.from_bytes(data[at : at + 4], "big")
        resources[number] = data[at + 4 : at + 4 + size]
        at += 4 + size + size % 2
    if resources.keys() & {*_THUMBNAILS}:
        losses.append("Photoshop's thumbnail, which shows the unrestored picture, is left out")
    return {k: body for k, body in resources.items() if k not in (*_THUMBNAILS, *_COPIES)}


def write_resources(resources: dict[int, bytes]) -> bytes:
    return b"".join(
        struct.pack(">4sHHI", b"8BIM", number, 0, len(body)) + body + bytes(len(body) % 2)
        for number, body in resources.items()
    )
