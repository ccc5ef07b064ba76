"""PNG, JPEG, WebP and BMP, through Pillow."""

import dataclasses
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from . import editorial, exif, jpeg, png
from .convert import as_shown, is_bilevel, to_depth
from .picture import COLOR_CHANNELS, Picture, Request, Samples, blank, space_of

# Opening through these classes skips Pillow's global size limit, which ours replaces.
_OPENERS: dict[str, Any] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
_PNG_DEPTH = 24  # the place of the bit depth in the file


def read(path: Path, request: Request) -> list[Picture]:
    kind = request.kind
    with _OPENERS[kind](path) as image:
        request.check_size(image.width * image.height)
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("animations are not supported; save the frames as a multi-page TIFF")
        data = path.read_bytes() if kind == "PNG" else b""
        chunks = png.chunks(data) if data else []
        checked = kind == "PNG" or (kind == "JPEG" and not request.decode and jpeg.is_whole(path))
        picture = _decode(image, data, request.decode or not checked)
        dpi = image.info.get("dpi")
        picture.dpi = (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None
        picture.icc = image.info.get("icc_profile") or None
        picture.exif, picture.xmp = image.info.get("exif"), image.info.get("xmp")
        if kind == "PNG":
            png.read_chunks(chunks, picture)
        elif kind == "JPEG":
            jpeg.read_segments(image, picture)
    picture.xmp = editorial.xmp_without_previews(picture.xmp, picture.losses)
    picture.exif = exif.without_thumbnails(picture.exif, picture.losses) if picture.exif else None
    turned = editorial.xmp_orientation(picture.xmp)
    picture.orientation = exif.parse(picture.exif).get(exif.ORIENTATION, turned)
    return [picture]


def _decode(image: Image.Image, data: bytes, wanted: bool) -> Picture:
    """The pixels, with palettes and colour keys resolved. ``data`` is the file, if it is a PNG."""
    mode, losses, depth = image.mode, [], data[_PNG_DEPTH] if data else 8
    if depth < 16 and (mode in ("1", "P", "PA") or "transparency" in image.info):
        mode = ("L" if mode in ("1", "L") else "RGB") + "A" * image.has_transparency_data
        if (image.mode, mode) != ("1", "L"):
            losses.append(f"a palette or colour key cannot hold the result, which is {mode}")
    if not wanted:
        gray = depth == 16 and not data[_PNG_DEPTH + 1] & 2
        pixels = blank(
            (image.height, image.width, 1 if gray else Image.getmodebands(mode)), np.uint8
        )
    elif depth == 16:
        pixels = imagecodecs.png_decode(data)
    else:
        pixels = np.array(image if mode == image.mode else image.convert(mode))
    pixels = np.atleast_3d(pixels)[None]
    bits = 1 if image.mode == "1" else depth if depth < 8 and image.mode == "L" else None
    space = "cmyk" if image.mode == "CMYK" else space_of(pixels.shape[-1])
    return Picture(pixels, space, losses=losses, samples=Samples(bits=bits))


def _fit(picture: Picture, kind: str, losses: list[str]) -> tuple[np.ndarray, str]:
    """The pixels ``(H, W, channels)`` and colour space that the format holds."""
    picture, space = as_shown(picture, losses), picture.space
    holds_alpha = kind in ("PNG", "WEBP") and space != "cmyk"
    if bands := len(picture.samples.bands):
        losses.append(f"{kind} cannot hold further bands: {bands} of them are left out")
    if len(picture.alphas) > holds_alpha:
        losses.append(
            f"{kind} cannot hold {'more than one' if holds_alpha else 'this'} alpha channel"
        )
    kept = [*range(COLOR_CHANNELS[space]), *picture.alphas[:holds_alpha]]
    if len(kept) < picture.pixels.shape[-1]:
        picture = dataclasses.replace(picture, pixels=picture.pixels[..., kept])
    deep = kind == "PNG" and picture.pixels.dtype != np.uint8 and space != "cmyk"
    pixels = to_depth(picture, np.dtype(np.uint16 if deep else np.uint8), kind, losses)
    bits = picture.samples.bits or 8
    if kind in ("PNG", "BMP") and is_bilevel(picture):
        return pixels > 0, space
    if bits < 8:
        losses.append(f"{bits}-bit samples became 8-bit ones")
    if space == "cmyk" and kind != "JPEG":
        losses.append(f"{kind} cannot hold CMYK or its profile: it became RGB")
        return np.asarray(_image(pixels, space).convert("RGB")), "rgb"
    if space == "gray" and kind == "WEBP":
        losses.append("WEBP cannot hold grey: it became RGB")
    return pixels, space


def _image(pixels: np.ndarray, space: str) -> Image.Image:
    if pixels.dtype == bool:
        return Image.fromarray(pixels[..., 0])
    mode = "CMYK" if space == "cmyk" else ("L", "LA", "RGB", "RGBA")[pixels.shape[-1] - 1]
    size = (pixels.shape[1], pixels.shape[0])
    return Image.frombuffer(mode, size, np.ascontiguousarray(pixels), "raw", mode, 0, 1)


def _metadata(picture: Picture, kind: str, same_space: bool, losses: list[str]) -> dict[str, Any]:
    """Pillow's options. `png` and `jpeg` add XMP and IPTC data by themselves."""
    tags, options = exif.with_orientation(picture.exif, picture.orientation), {}
    for key, value, name, holds in (
        ("icc_profile", picture.icc if same_space else None, "an ICC profile", kind != "BMP"),
        ("exif", tags, "EXIF data or an orientation", kind != "BMP"),
        ("dpi", picture.dpi, "a resolution", kind != "WEBP"),
        ("xmp" * (kind == "WEBP"), picture.xmp, "XMP data", kind != "BMP"),
        ("", picture.iptc, "IPTC data", kind in ("PNG", "JPEG")),
    ):
        if value is not None and not holds:
            losses.append(f"{kind} cannot hold {name}")
        elif value is not None and key:
            options[key] = value
    return options


def write(path: Path, kind: str, pages: list[Picture]) -> list[str]:
    picture, losses = pages[0], list[str]()
    pixels, space = _fit(picture, kind, losses)
    options = _metadata(picture, kind, space == picture.space, losses)
    if kind == "PNG":
        png.write(path, pixels, picture, options)
    elif kind == "JPEG":
        jpeg.write(path, _image(pixels, space), picture, options, losses)
    else:
        lossless = {"lossless": True, "exact": True} if kind == "WEBP" else {}
        _image(pixels, space).save(path, kind, **options, **lossless)
    return losses
