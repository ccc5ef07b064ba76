"""PNG, through libpng. Pillow cuts colour to 8 bits, limits text, and accepts missing rows."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from . import exif, xmp_iptc
from .picture import Picture, Request, Samples, blank, pixel_aspect, space_of

_HEADER = 33  # bytes up to the end of the IHDR chunk
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_COLOR = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_OTHER = (b"pHYs", b"tIME", b"oFFs", b"sCAL", b"pCAL")
_PIXELS = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS")
_XMP, _PROFILE = b"XML:com.adobe.xmp", b"Raw profile type "  # the second is ImageMagick's
_LONGEST_TEXT = 256 << 20
_PALETTE = 3
_CHANNELS = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}  # of each colour type

Chunk = tuple[bytes, bytes]


def _chunks(data: bytes) -> tuple[list[Chunk], int]:
    """The type and body of each chunk, and where the last one ends. Critical ones are checked."""
    found, at, view = list[Chunk](), 8, memoryview(data)
    while not found or (found[-1][0] != b"IEND" and at < len(data)):
        end = at + 8 + int.from_bytes(view[at : at + 4], "big")
        name, checksum = data[at + 4 : at + 8], data[end : end + 4]
        if len(checksum) < 4:
            raise EOFError("it ends before its last chunk")
        if name[:1].isupper() and zlib.crc32(view[at + 4 : end]) != int.from_bytes(checksum, "big"):
            raise RuntimeError(f"{name.decode('latin-1')} fails its checksum")
        found.append((name, data[at + 8 : end]))
        at = end + 4
    return found, at


def _packed(name: bytes, body: bytes) -> bytes:
    checksum = zlib.crc32(body, zlib.crc32(name))
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", checksum)


def read(path: Path, request: Request) -> list[Picture]:
    data = path.read_bytes()
    found, end = _chunks(data)
    width, height, depth, kind = struct.unpack_from(">IIBB", found[0][1])
    request.check_size(width * height)
    bodies = dict(found)
    request.check_still(int.from_bytes(bodies.get(b"acTL", b"")[:4], "big"))
    if found[0][0] != b"IHDR" or kind not in _CHANNELS or b"IDAT" not in bodies:
        raise RuntimeError("its header is not valid, or it has no pixels")
    keyed = b"tRNS" in bodies and kind <= _PALETTE
    pixels = blank((height, width, _CHANNELS[kind] + keyed), np.uint8)
    if request.decode:  # without the metadata, over which libpng would log warnings
        bare = [data[:8], *(_packed(*chunk) for chunk in found if chunk[0] in _PIXELS)]
        pixels = np.atleast_3d(imagecodecs.png_decode(b"".join(bare)))
    bits = depth if depth < 8 and kind != _PALETTE else None
    picture = Picture(pixels[None], space_of(pixels.shape[-1]), samples=Samples(bits=bits))
    if keyed or kind == _PALETTE:
        mode = ("L", "LA", "RGB", "RGBA")[pixels.shape[-1] - 1]
        picture.losses.append(f"a palette or colour key cannot hold the result, which is {mode}")
    if data[end:].strip(b"\0\r\n "):
        picture.losses.append(f"{len(data) - end} bytes that follow the picture are left out")
    _read_metadata(found, picture)
    return [exif.oriented_without_previews(picture)]


def _text(name: bytes, body: bytes) -> bytes:
    rest = body.partition(b"\0")[2]
    if name == b"tEXt":
        return rest
    packed, text = (rest[0], rest[2:].split(b"\0", 2)[-1]) if name == b"iTXt" else (True, rest[1:])
    if (
        packed
        and len(text := zlib.decompressobj().decompress(text, _LONGEST_TEXT)) == _LONGEST_TEXT
    ):
        raise ValueError(f"its {name.decode()} chunk unpacks to over {_LONGEST_TEXT >> 20} MB")
    return text


def _read_density(body: bytes, picture: Picture) -> None:
    across, down, per_metre = struct.unpack_from(">IIB", body)
    if not per_metre:
        picture.aspect = pixel_aspect(across, down)
    elif across and down:
        picture.dpi = across * 0.0254, down * 0.0254


def _read_metadata(found: list[Chunk], picture: Picture) -> None:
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
        elif name == b"iCCP":
            try:
                picture.icc = _text(name, body) or None
            except zlib.error:
                dropped.add("iCCP")
        elif name in (*_TEXT, *_COLOR, *_OTHER):
            kept.append((name, body))
            if name == b"pHYs":
                _read_density(body, picture)
        elif name not in _PIXELS:
            dropped.add(name.decode("latin-1"))
    picture.exif, picture.xmp = profiles.get(b"exif", profiles.get(b"APP1")), profiles.get(b"xmp")
    iptc = profiles.get(b"iptc") or profiles.get(b"8bim") or b""
    wrapped = xmp_iptc.read_resources(iptc, picture.losses).get(xmp_iptc.IPTC)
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


def write(file: BinaryIO, pixels: np.ndarray, picture: Picture, options: dict[str, Any]) -> None:
    """Write ``(H, W, channels)``, with the chunks in which Pillow encodes the ``options``."""
    own = picture.native.get("PNG", [])
    names = {name for name, _ in own}
    made = _chunks(_by_pillow(Image.new("L", (1, 1)), **options))[0][1:-2]
    made += [(b"pHYs", struct.pack(">IIB", *picture.aspect, 0))] if picture.aspect else []
    extra = [chunk for chunk in made if chunk[0] not in names] + own
    if picture.xmp:
        extra.append((b"iTXt", _XMP + bytes(5) + picture.xmp))
    if picture.iptc:
        block = xmp_iptc.write_resources({xmp_iptc.IPTC: picture.iptc})
        text = f"\niptc\n{len(block):8}\n{block.hex()}\n".encode()
        extra.append((b"tEXt", _PROFILE + b"iptc\0" + text))
    data: bytes | bytearray
    if pixels.dtype == bool:
        data = _by_pillow(Image.fromarray(pixels[..., 0]))
    else:
        # The encoder reads every stride, and `ascontiguousarray` leaves those of length 1 as any.
        data = imagecodecs.png_encode(pixels.ravel().reshape(pixels.shape), level=4)
    file.write(data[:_HEADER])
    file.writelines(_packed(*chunk) for chunk in extra)
    file.write(memoryview(data)[_HEADER:])
