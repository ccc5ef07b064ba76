"""The chunks of a PNG file. Pixels go through libpng, since Pillow cuts colour to 8 bits."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from . import editorial
from .picture import Picture

_HEADER = 33  # bytes up to the end of the IHDR chunk
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_COLOR = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_OTHER = (b"pHYs", b"tIME", b"oFFs", b"sCAL", b"pCAL")
_HANDLED = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"iCCP", b"eXIf")
_XMP, _PROFILE = b"XML:com.adobe.xmp", b"Raw profile type "  # the second is ImageMagick's
_LONGEST_TEXT = 64 << 20

Chunk = tuple[bytes, bytes]


def chunks(data: bytes) -> list[Chunk]:
    """The type and body of each chunk, but for the pixels' bodies. All are checked."""
    found, at, view = list[Chunk](), 8, memoryview(data)
    while not found or (found[-1][0] != b"IEND" and at < len(data)):
        end = at + 8 + int.from_bytes(view[at : at + 4], "big")
        name, checksum = data[at + 4 : at + 8], data[end : end + 4]
        if len(checksum) < 4:
            raise ValueError("truncated or damaged PNG: it ends before its last chunk")
        if name[:1].isupper() and zlib.crc32(view[at + 4 : end]) != int.from_bytes(checksum, "big"):
            raise ValueError(
                f"truncated or damaged PNG: {name.decode('latin-1')} fails its checksum"
            )
        found.append((name, b"" if name == b"IDAT" else data[at + 8 : end]))
        at = end + 4
    return found


def _text(name: bytes, body: bytes) -> bytes:
    rest = body.partition(b"\0")[2]
    if name == b"tEXt":
        return rest
    packed, text = (True, rest[1:]) if name == b"zTXt" else (rest[0], rest[2:].split(b"\0", 2)[-1])
    return zlib.decompressobj().decompress(text, _LONGEST_TEXT) if packed else text


def read_chunks(found: list[Chunk], picture: Picture) -> None:
    """Add to ``picture`` what the file holds besides pixels, profile and resolution."""
    kept, profiles, dropped = [], {}, set()
    for name, body in found:
        key = body.partition(b"\0")[0]
        if name in _TEXT and key == _XMP:
            profiles[b"xmp"] = _text(name, body)
        elif name in _TEXT and key.removeprefix(_PROFILE) in (
            b"exif",
            b"APP1",
            b"xmp",
            b"iptc",
            b"8bim",
        ):
            digits = b"".join(_text(name, body).split()[2:])
            profiles.setdefault(key.removeprefix(_PROFILE), bytes.fromhex(digits.decode()))
        elif name == b"eXIf":
            profiles[b"exif"] = body
        elif name in (*_TEXT, *_COLOR, *_OTHER):
            kept.append((name, body))
        elif name not in _HANDLED:
            dropped.add(name.decode("latin-1"))
    picture.exif, picture.xmp = profiles.get(b"exif", profiles.get(b"APP1")), profiles.get(b"xmp")
    iptc = profiles.get(b"iptc") or profiles.get(b"8bim") or b""
    wrapped = editorial.read_resources(iptc, picture.losses).get(editorial.IPTC)
    picture.iptc = wrapped if iptc.startswith(b"8BIM") else iptc or None
    picture.native["PNG"] = kept
    for names, what in ((_TEXT, "PNG's text"), (_COLOR, "PNG's gamma and colour space")):
        picture.exclusive += [what] * any(name in names for name, _ in kept)
    if dropped:
        picture.losses.append(f"the chunks {', '.join(sorted(dropped))} are left out")


def _by_pillow(image: Image.Image, **options: Any) -> bytes:
    file = io.BytesIO()
    image.save(file, "PNG", **options)
    return file.getvalue()


def write(path: Path, pixels: np.ndarray, picture: Picture, options: dict[str, Any]) -> None:
    """Write ``(H, W, channels)``, with the chunks in which Pillow encodes the ``options``."""
    own = picture.native.get("PNG", [])
    names = {name for name, _ in own}
    made = chunks(_by_pillow(Image.new("L", (1, 1)), **options))[1:-2]
    extra = [chunk for chunk in made if chunk[0] not in names] + own
    if picture.xmp:
        extra.append((b"iTXt", _XMP + bytes(5) + picture.xmp))
    if picture.iptc:
        block = editorial.write_resources({editorial.IPTC: picture.iptc})
        text = f"\niptc\n{len(block):8}\n{block.hex()}\n".encode()
        extra.append((b"tEXt", _PROFILE + b"iptc\0" + text))
    data: bytes | bytearray
    if pixels.dtype == bool:
        data = _by_pillow(Image.fromarray(pixels[..., 0]))
    else:
        # The encoder reads every stride, and `ascontiguousarray` leaves those of length 1 as any.
        data = imagecodecs.png_encode(pixels.ravel().reshape(pixels.shape), level=4)
    with path.open("wb") as file:
        file.write(data[:_HEADER])
        for name, body in extra:
            checksum = struct.pack(">I", zlib.crc32(name + body))
            file.write(struct.pack(">I", len(body)) + name + body + checksum)
        file.write(memoryview(data)[_HEADER:])
