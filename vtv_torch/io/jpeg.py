"""The segments of a JPEG file that Pillow leaves to its caller."""

import io
import re
import struct
from typing import Any, BinaryIO

from PIL import Image

from . import exif, xmp_iptc
from .picture import Picture, pixel_aspect

_XMP, _PHOTOSHOP = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0"
_UNDERSTOOD = (b"JFIF", b"Exif\0", b"ICC_PROFILE", b"Adobe", b"MPF\0", _XMP, _PHOTOSHOP)
_LONGEST = 65533  # bytes in a segment
_VIDEO = re.compile(rb"\0\0\0.ftyp", re.DOTALL)  # the first box of an MP4 file
_DENSITY = slice(13, 18)  # the unit and the two densities, in the JFIF segment that opens a file


def read_segments(image: Any, trailer: bytes, picture: Picture) -> None:
    """Add to ``picture`` what the opened file holds besides pixels, profile and EXIF data.

    The ``trailer`` is what follows the picture's end marker.
    """
    bodies, losses = [body for name, body in image.applist if name != "COM"], picture.losses
    picture.xmp = next((x.removeprefix(_XMP) for x in bodies if x.startswith(_XMP)), None)
    photoshop = b"".join(x.removeprefix(_PHOTOSHOP) for x in bodies if x.startswith(_PHOTOSHOP))
    resources = xmp_iptc.read_resources(photoshop, losses)
    picture.iptc = resources.pop(xmp_iptc.IPTC, None)
    comments = [body for name, body in image.applist if name == "COM"]
    picture.native["JPEG"] = resources, comments
    picture.exclusive += ["a JPEG comment"] * bool(comments)
    picture.exclusive += ["Photoshop's settings"] * bool(resources)
    if "mp" in image.info:
        losses.append("the further pictures of this MPO file are left out")
    if _VIDEO.search(trailer):
        losses.append("the video of this motion photo is left out")
    elif "mp" not in image.info and trailer.strip(b"\0\xff\r\n "):
        losses.append(f"{len(trailer)} bytes that follow the picture are left out")
    if trailer:
        picture.xmp = xmp_iptc.xmp_without_attachments(picture.xmp)
    if image.info.get("jfif_unit") == 0:
        picture.aspect = pixel_aspect(*image.info["jfif_density"])
        picture.dpi = None if picture.aspect else picture.dpi
    others = [name for name, x in image.applist if name != "COM" and not x.startswith(_UNDERSTOOD)]
    if others:
        losses.append(f"a maker's own segments are left out ({', '.join(sorted({*others}))})")
    if any(x.startswith(b"JFIF") and any(x[12:14]) for x in bodies):
        losses.append("the JFIF thumbnail, which shows the unrestored picture, is left out")


def write(
    file: BinaryIO, image: Image.Image, picture: Picture, options: dict[str, Any], losses: list[str]
) -> None:
    resources, comments = picture.native.get("JPEG", ({}, []))
    resources = resources | ({xmp_iptc.IPTC: picture.iptc} if picture.iptc else {})
    segments = [(0xFE, "a comment", comment) for comment in comments]
    if picture.xmp:
        segments.append((0xE1, "XMP data", _XMP + picture.xmp))
    if resources:
        segments.append((0xED, "IPTC data", _PHOTOSHOP + xmp_iptc.write_resources(resources)))
    extra = b""
    for marker, name, body in segments:
        if len(body) > _LONGEST:
            losses.append(f"JPEG cannot hold {name} of over 64 kB")
        else:
            extra += struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body
    if len(options.get("exif", b"")) > _LONGEST:
        losses.append("JPEG cannot hold EXIF data of over 64 kB; the orientation is kept")
        options = options | {"exif": exif.with_orientation(None, picture.orientation) or b""}
    encoded = io.BytesIO()
    image.save(encoded, "JPEG", quality=95, subsampling=0, extra=extra, **options)
    data = encoded.getbuffer()
    if picture.aspect and data[6:11] == b"JFIF\0":
        data[_DENSITY] = struct.pack(">BHH", 0, *picture.aspect)
    elif picture.aspect:
        losses.append("a CMYK JPEG cannot hold the pixels' aspect ratio")
    file.write(data)
