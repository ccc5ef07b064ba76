"""Bring a picture's samples to what another format, or a viewer, takes them for."""

import dataclasses

import numpy as np

from ..arrays.rounding import cast
from ..common.ranges import Range
from .picture import COLOR_CHANNELS, Picture


def opaque(picture: Picture) -> float:
    """The value of full alpha, and of white where the type alone fixes that."""
    bits, dtype = picture.samples.bits, picture.pixels.dtype
    if dtype.kind == "f":
        return 1.0
    return float(2**bits - 1 if bits and bits > 8 else np.iinfo(dtype).max)


def in_true_values(picture: Picture, losses: list[str]) -> Picture:
    """With its scaling applied."""
    if picture.samples.scaling is None:
        return picture
    (slope, intercept), dtype = picture.samples.scaling, np.result_type(picture.pixels, np.float32)
    losses.append(f"the scaling was applied, so the values are {dtype}")
    pixels = picture.pixels.astype(dtype) * slope + intercept
    samples = picture.samples._replace(scaling=None)
    return dataclasses.replace(picture, pixels=pixels, samples=samples)


def as_shown(picture: Picture, losses: list[str]) -> Picture:
    """With zero as black and colours that do not depend on alpha, in the same type if unscaled."""
    picture = in_true_values(picture, losses)
    samples = picture.samples
    if not (samples.inverted or samples.premultiplied):
        return picture
    colors, shown = picture.colors.astype(np.float64), None
    if samples.premultiplied:
        alpha = picture.pixels[..., picture.alphas[:1]] / opaque(picture)
        colors = np.divide(colors, alpha, out=np.zeros_like(colors), where=alpha > 0)
        colors = colors if picture.pixels.dtype.kind == "f" else colors.clip(None, opaque(picture))
        losses.append("premultiplied alpha became straight alpha")
    if samples.inverted:
        black, span = shown = display_range(picture)
        colors = 2 * black + span - colors
        losses.append("zero was white, so the values were inverted")
    pixels, nodata = picture.pixels.copy(), picture.nodata()
    pixels[..., : colors.shape[-1]] = cast(colors, pixels.dtype)
    pixels = pixels if nodata is None else np.where(nodata, picture.pixels, pixels)
    plain = samples._replace(inverted=False, premultiplied=False, shown=shown)
    return dataclasses.replace(picture, pixels=pixels, samples=plain)


def display_range(picture: Picture) -> Range:
    """As the file states it; or [0, 1] for floats that keep to that; or as the values suggest."""
    if picture.samples.bits or picture.samples.shown:
        return picture.samples.shown or Range(0.0, opaque(picture))
    black, span = found = picture.value_range()
    stated = picture.samples.inverted and picture.pixels.dtype.kind == "f"
    return Range(0.0, 1.0) if stated and black > -0.1 and black + span < 1.1 else found


def to_depth(picture: Picture, dtype: np.dtype, kind: str, losses: list[str]) -> np.ndarray:
    """The first plane ``(H, W, channels)`` in an unsigned type, from black to its white."""
    pixels, colors = picture.pixels[0], COLOR_CHANNELS[picture.space]
    white = np.iinfo(dtype).max
    if pixels.dtype == dtype and opaque(picture) == white:
        return pixels
    black, span = display_range(picture)
    depth = f"{picture.samples.bits} bits" if picture.samples.bits else pixels.dtype
    losses.append(f"{kind} cannot hold {depth}: {black:g} to {black + span:g} became 0 to {white}")
    scaled = np.array(pixels, np.float64)
    scaled[..., :colors] = (scaled[..., :colors] - black) / span
    scaled[..., colors:] /= opaque(picture)
    return cast(scaled * white, dtype)


def is_bilevel(picture: Picture) -> bool:
    """Whether it came in one bit, and still fits in that."""
    single = picture.samples.bits == 1 and picture.pixels.shape[-1] == 1
    return single and bool(np.isin(picture.pixels, (0, 255)).all())


def left_behind(picture: Picture, kind: str) -> list[str]:
    """What only the picture's own format holds, if ``kind`` is another."""
    sized = kind not in ("TIFF", "NIfTI") and picture.microns is not None
    lost = [*picture.exclusive, *["the voxel size"] * sized]
    return [] if kind in picture.native else [f"{kind} cannot hold {x}" for x in lost]
