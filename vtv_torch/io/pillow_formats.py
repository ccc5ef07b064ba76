"""PNG, JPEG, WebP and BMP, through Pillow. 16-bit PNG goes through imagecodecs."""

import io
import struct
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from .picture import Picture, cast, check_size, space_of

# Opening through these classes skips Pillow's global size limit, which ours replaces.
_OPENERS: dict[str, Any] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
_ORIENTATION = 0x0112
_PNG_HEADER = 33  # bytes up to the end of the IHDR chunk
_PNG_NOTES = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")


def _png_chunks(data: bytes) -> list[tuple[bytes, memoryview]]:
    """The type and the whole bytes of each chunk."""
    chunks, at = [], 8
    while at + 12 <= len(data):
        end = at + 12 + struct.unpack_from(">I", data, at)[0]
        chunks.append((data[at + 4 : at + 8], memoryview(data)[at:end]))
        at = end
    return chunks


def read(path: Path, kind: str, max_megapixels: float) -> list[Picture]:
    with _OPENERS[kind](path) as image:
        check_size(image.width * image.height, max_megapixels)
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("animations are not supported; save the frames as a multi-page TIFF")
        image.load()
        native: dict[str, Any] = {}
        data = path.read_bytes() if kind == "PNG" else b""
        if data:
            native[kind] = b"".join(raw for name, raw in _png_chunks(data) if name in _PNG_NOTES)
        losses = []
        if data and data[24] == 16:  # the bit depth; Pillow cuts colour to 8 bits
            pixels = imagecodecs.png_decode(data)
        else:
            mode = image.mode
            if mode in ("1", "P", "PA") or "transparency" in image.info:
                mode = ("L" if mode in ("1", "L") else "RGB") + "A" * image.has_transparency_data
                losses.append(f"a palette or colour key cannot hold the result, which is {mode}")
            pixels = np.array(image if mode == image.mode else image.convert(mode))
        pixels = np.atleast_3d(pixels)[None]
        dpi = image.info.get("dpi")
        return [
            Picture(
                pixels,
                "cmyk" if image.mode == "CMYK" else space_of(pixels.shape[-1]),
                icc=image.info.get("icc_profile") or None,
                dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
                exif=image.info.get("exif"),
                orientation=image.getexif().get(_ORIENTATION, 1),
                native=native,
                losses=losses,
            )
        ]


def _fit(picture: Picture, kind: str, losses: list[str]) -> tuple[np.ndarray, str]:
    """The pixels ``(H, W, channels)`` and colour space that the format holds."""
    pixels, space, colors = picture.pixels[0], picture.space, picture.colors.shape[-1]
    alpha = kind in ("PNG", "WEBP") and space != "cmyk"
    if pixels.shape[-1] > colors + alpha:
        losses.append(f"{kind} cannot hold {'more than one' if alpha else 'this'} alpha channel")
        pixels = pixels[..., : colors + alpha]
    dtype: Any = np.dtype(np.uint16 if kind == "PNG" and pixels.dtype != np.uint8 else np.uint8)
    if pixels.dtype != dtype:
        (black, span), white = picture.value_range(), np.iinfo(dtype).max
        losses.append(
            f"{kind} cannot hold {pixels.dtype}: {black:g} to {black + span:g} became 0 to {white}"
        )
        opaque = np.iinfo(pixels.dtype).max if pixels.dtype.kind != "f" else 1
        scaled = [(pixels[..., :colors] - black) / span, pixels[..., colors:] / opaque]
        pixels = cast(np.concatenate(scaled, axis=-1) * white, dtype)
    if space == "cmyk" and kind != "JPEG":
        losses.append(f"{kind} cannot hold CMYK or its profile: it became RGB")
        return np.asarray(_image(pixels, space).convert("RGB")), "rgb"
    if space == "gray" and kind == "WEBP":
        losses.append("WEBP cannot hold grey: it became RGB")
    return pixels, space


def _image(pixels: np.ndarray, space: str) -> Image.Image:
    mode = "CMYK" if space == "cmyk" else ("L", "LA", "RGB", "RGBA")[pixels.shape[-1] - 1]
    size = (pixels.shape[1], pixels.shape[0])
    return Image.frombuffer(mode, size, np.ascontiguousarray(pixels), "raw", mode, 0, 1)


def _metadata(picture: Picture, kind: str, same_space: bool, losses: list[str]) -> dict[str, Any]:
    exif = picture.exif
    if exif is None and picture.orientation != 1:
        tags = Image.Exif()
        tags[_ORIENTATION] = picture.orientation
        exif = tags.tobytes()
    options = {}
    for key, value, name, holds in (
        ("icc_profile", picture.icc if same_space else None, "an ICC profile", kind != "BMP"),
        ("exif", exif, "EXIF data or an orientation", kind != "BMP"),
        ("dpi", picture.dpi, "a resolution", kind != "WEBP"),
    ):
        if value is not None and holds:
            options[key] = value
        elif value is not None:
            losses.append(f"{kind} cannot hold {name}")
    return options


def _png(pixels: np.ndarray, options: dict[str, Any], notes: bytes) -> list[Any]:
    """libpng's encoding of the pixels, with the chunks in which Pillow encodes the options."""
    carrier = io.BytesIO()
    Image.new("L", (1, 1)).save(carrier, "PNG", **options)
    extra = [raw for _, raw in _png_chunks(carrier.getvalue())[1:-2]]
    data = memoryview(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=4))
    return [data[:_PNG_HEADER], *extra, notes, data[_PNG_HEADER:]]


def write(path: Path, kind: str, pages: list[Picture]) -> list[str]:
    picture, losses = pages[0], list[str]()
    pixels, space = _fit(picture, kind, losses)
    options = _metadata(picture, kind, space == picture.space, losses)
    if kind == "PNG":
        with path.open("wb") as file:
            file.writelines(_png(pixels, options, picture.native.get(kind, b"")))
        return losses
    if kind == "JPEG":
        options |= {"quality": 95, "subsampling": 0}
    elif kind == "WEBP":
        options |= {"lossless": True, "exact": True}
    _image(pixels, space).save(path, kind, **options)
    return losses
