"""What goes through Pillow: reading JPEG and BMP, and writing those, WebP and PNG's metadata."""

import dataclasses
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin

from . import exif, jpeg, jpeg_scans, png
from .convert import as_shown, is_bilevel, to_depth
from .picture import COLOR_CHANNELS, Picture, Request, Samples, blank, space_of

# Opening through these classes skips Pillow's global size limit, which ours replaces.
_OPENERS: Any = {"JPEG": JpegImagePlugin.JpegImageFile, "BMP": BmpImagePlugin.BmpImageFile}
# The least and the most dots per inch that each format's integers hold.
_RESOLUTIONS = {"JPEG": (0.5, 65535)} | dict.fromkeys(("PNG", "BMP"), (0.013, 0.0254 * 2**31))


def read(path: Path, request: Request) -> list[Picture]:
    with _OPENERS[request.kind](path) as image:
        request.check_size(image.width * image.height)
        if request.kind == "JPEG":
            data = path.read_bytes()
            trailer = data[jpeg_scans.check(data) :]
        else:
            _check_bmp(image, path.stat().st_size)
        picture = _decode(image, request.decode or request.kind == "BMP")
        dpi = image.info.get("dpi")
        picture.dpi = (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None
        picture.icc, picture.exif = image.info.get("icc_profile") or None, image.info.get("exif")
        if request.kind == "JPEG":
            jpeg.read_segments(image, trailer, picture)
    return [exif.oriented_without_previews(picture)]


def _check_bmp(image: Any, size: int) -> None:
    """Pillow pads a cut file if the host program has set ``LOAD_TRUNCATED_IMAGES``."""
    decoder, _, offset, (_, stride, *_) = image.tile[0]
    if decoder == "raw" and offset + stride * image.height > size + 3:  # the last row's padding
        raise EOFError("it ends before its pixels do")


def _decode(image: Image.Image, wanted: bool) -> Picture:
    """The pixels, with a palette resolved."""
    mode = {"1": "L", "P": "RGB"}.get(image.mode, image.mode)
    losses = ["a palette cannot hold the result, which is RGB"] * (image.mode == "P")
    pixels = blank((image.height, image.width, Image.getmodebands(mode)), np.uint8)
    if wanted:
        pixels = np.atleast_3d(np.array(image if mode == image.mode else image.convert(mode)))
    space = "cmyk" if mode == "CMYK" else space_of(pixels.shape[-1])
    samples = Samples(bits=1 if image.mode == "1" else None)
    return Picture(pixels[None], space, losses=losses, samples=samples)


def _fit(picture: Picture, kind: str, losses: list[str]) -> tuple[np.ndarray, str]:
    """The pixels ``(H, W, channels)`` and colour space that the format holds."""
    picture, space = as_shown(picture, losses), picture.space
    holds_alpha = kind in ("PNG", "WEBP") and space != "cmyk"
    if bands := len(picture.samples.bands):
        losses.append(f"{kind} cannot hold further bands: {bands} of them are left out")
    if len(picture.alphas) > holds_alpha:
        which = "more than one" if holds_alpha else "this"
        losses.append(f"{kind} cannot hold {which} alpha channel")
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
    icc, (least, most) = picture.icc if same_space else None, _RESOLUTIONS.get(kind, (1, 0))
    if kind == "WEBP" and icc and icc[16:20] == b"GRAY":
        icc = None
        losses.append("WEBP cannot hold a grey ICC profile")
    fits = all(least < dots < most for dots in picture.dpi or ())
    dpi = "a resolution" + f" of {max(picture.dpi or [0]):.4g} dpi" * (kind != "WEBP")
    for key, value, name, holds in (
        ("icc_profile", icc, "an ICC profile", kind != "BMP"),
        ("exif", tags, "EXIF data or an orientation", kind != "BMP"),
        ("dpi", picture.dpi, dpi, fits),
        ("", picture.aspect, "the pixels' aspect ratio", kind in ("PNG", "JPEG")),
        ("xmp" * (kind == "WEBP"), picture.xmp, "XMP data", kind != "BMP"),
        ("", picture.iptc, "IPTC data", kind in ("PNG", "JPEG")),
    ):
        if value is not None and not holds:
            losses.append(f"{kind} cannot hold {name}")
        elif value is not None and key:
            options[key] = value
    return options


def write(file: BinaryIO, kind: str, pages: list[Picture]) -> list[str]:
    picture, losses = pages[0], list[str]()
    pixels, space = _fit(picture, kind, losses)
    options = _metadata(picture, kind, space == picture.space, losses)
    if kind == "PNG":
        png.write(file, pixels, picture, options)
    elif kind == "JPEG":
        jpeg.write(file, _image(pixels, space), picture, options, losses)
    else:
        lossless = {"lossless": True, "exact": True} if kind == "WEBP" else {}
        _image(pixels, space).save(file, kind, **options, **lossless)
    return losses
