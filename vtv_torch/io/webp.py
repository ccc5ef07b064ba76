"""Read WebP through libwebp, since Pillow holds it to a process-wide limit on the size."""

import struct
from pathlib import Path

import imagecodecs

from . import exif
from .picture import Picture, Request

_UNDERSTOOD = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")


def _chunks(data: bytes) -> list[tuple[bytes, memoryview]]:
    found, at, end = [], 12, 8 + int.from_bytes(data[4:8], "little")
    if data[8:12] != b"WEBP":
        raise ValueError("named as WEBP, but holds other RIFF data")
    if end > len(data):
        raise EOFError("it ends before its last chunk")
    while at < end:
        name, size = struct.unpack_from("<4sI", data, at)
        found.append((name, memoryview(data)[at + 8 : at + 8 + size]))
        at += 8 + size + size % 2
    return found


def _pixel_count(name: bytes, body: memoryview) -> int:
    """From the first chunk: that of the extended, the lossless or the lossy format."""
    if name == b"VP8X":
        width, height = (int.from_bytes(body[at : at + 3], "little") + 1 for at in (4, 7))
    elif name == b"VP8L":
        width, height = ((struct.unpack_from("<I", body, 1)[0] >> x & 0x3FFF) + 1 for x in (0, 14))
    else:
        width, height = (side & 0x3FFF for side in struct.unpack_from("<HH", body, 6))
    return width * height


def read(path: Path, request: Request) -> list[Picture]:
    data = path.read_bytes()
    chunks = _chunks(data)
    request.check_size(_pixel_count(*chunks[0]))
    request.check_still(sum(name == b"ANMF" for name, _ in chunks))
    picture, bodies = Picture(imagecodecs.webp_decode(data)[None], "rgb"), dict(chunks)
    picture.icc, picture.exif, picture.xmp = (
        bytes(bodies.get(name, b"")) or None for name in (b"ICCP", b"EXIF", b"XMP ")
    )
    if others := sorted(name.decode("latin-1") for name in bodies.keys() - {*_UNDERSTOOD}):
        picture.losses.append(f"the chunks {', '.join(others)} are left out")
    return [exif.oriented_without_previews(picture)]
