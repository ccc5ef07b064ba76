"""The segments of a JPEG file that Pillow leaves to its caller."""

import struct
from pathlib import Path
from typing import Any

from PIL import Image

from . import editorial, exif
from .picture import Picture

_XMP, _PHOTOSHOP = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0"
_UNDERSTOOD = (b"JFIF", b"Exif\0", b"ICC_PROFILE", b"Adobe", b"MPF\0", _XMP, _PHOTOSHOP)
_LONGEST = 65533  # bytes in a segment


def is_whole(path: Path) -> bool:
    """Whether the last scan has its end."""
    data = path.read_bytes()
    return data.rfind(b"\xff\xd9") > data.rfind(b"\xff\xda")


def read_segments(image: Any, picture: Picture) -> None:
    """Add to ``picture`` what the opened file holds besides pixels, profile and EXIF data."""
    bodies, losses = [body for name, body in image.applist if name != "COM"], picture.losses
    picture.xmp = next((x.removeprefix(_XMP) for x in bodies if x.startswith(_XMP)), None)
    photoshop = b"".join(x.removeprefix(_PHOTOSHOP) for x in bodies if x.startswith(_PHOTOSHOP))
    resources = editorial.read_resources(photoshop, losses)
    picture.iptc = resources.pop(editorial.IPTC, None)
    comments = [body for name, body in image.applist if name == "COM"]
    picture.native["JPEG"] = resources, comments
    picture.exclusive += ["a JPEG comment"] * bool(comments)
    picture.exclusive += ["Photoshop's settings"] * bool(resources)
    if "mp" in image.info:
        losses.append("the further pictures of this MPO file are left out")
    others = [name for name, x in image.applist if name != "COM" and not x.startswith(_UNDERSTOOD)]
    if others:
        losses.append(f"a maker's own segments are left out ({', '.join(sorted({*others}))})")
    if any(x.startswith(b"JFIF") and any(x[12:14]) for x in bodies):
        losses.append("the JFIF thumbnail, which shows the unrestored picture, is left out")


def write(
    path: Path, image: Image.Image, picture: Picture, options: dict[str, Any], losses: list[str]
) -> None:
    resources, comments = picture.native.get("JPEG", ({}, []))
    resources = resources | ({editorial.IPTC: picture.iptc} if picture.iptc else {})
    segments = [(0xFE, "a comment", comment) for comment in comments]
    if picture.xmp:
        segments.append((0xE1, "XMP data", _XMP + picture.xmp))
    if resources:
        segments.append((0xED, "IPTC data", _PHOTOSHOP + editorial.write_resources(resources)))
    extra = b""
    for marker, name, body in segments:
        if len(body) > _LONGEST:
            losses.append(f"JPEG cannot hold {name} of over 64 kB")
        else:
            extra += struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body
    if len(options.get("exif", b"")) > _LONGEST:
        losses.append("JPEG cannot hold EXIF data of over 64 kB; the orientation is kept")
        options = options | {"exif": exif.with_orientation(None, picture.orientation) or b""}
    image.save(path, "JPEG", quality=95, subsampling=0, extra=extra, **options)
