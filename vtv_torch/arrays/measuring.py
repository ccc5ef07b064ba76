"""What is measured on a picture before a plan is chosen: its range, padding, mosaic and tones."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from ..estimation.mosaic import lattice_period
from ..estimation.noise_statistics import NoiseStatistics, row_length
from ..estimation.outliers import despeckled
from ..estimation.rician import rician_level
from ..estimation.tone import find_tone
from ..estimation.unmeasured import padding, padding_level
from .image import Pixels, either
from .models import Solver
from .noise import sites_of
from .profile import ChannelProfile
from .ranges import Range, Scale, as_double, bulk, byte_range, value_range
from .report import note
from .request import Request

PLANES, _VALUES = 8, 1_000_000  # of a channel's sample
_MOST_OFFSET = 0.4  # about the highest level of black, as a share of white, that a grey meter knows
_DARKEST = 0.1  # floats under this are in other units than a photograph on [0, 1]
_APART = 4.0  # a channel whose span is this many times smaller than the picture's gets its own
_FEW_COUNTS = 48  # in 8 bits. On the whole range, the noise of so few would pass for rounding.
_BIN = 3  # pixels each way, which are averaged so that single photons do not count as bright
RICIAN_IN_COLOR = "rician is for magnitudes, with one value at each pixel; this is in colour"


def measure_channels(
    picture: Pixels, channel_axes: int, layer: Solver, request: Request
) -> Iterator[ChannelProfile]:
    """All but the noise, of which each plane has its own."""
    ranged = picture.replace(source=despeckled(picture.source)) if request.outliers else picture
    whole, is_free = range_for(ranged, layer), layer.trained_range is None
    # A given level is in the image's units, which a tone curve would change.
    adapts = request.task == "denoise" and request.sigma is None and is_free and layer.dims == 2
    for channel, own in zip(picture.each(channel_axes), ranged.each(channel_axes), strict=True):
        level = _padding(channel) if request.task == "denoise" else None
        scale, of_bytes = (
            Scale(whole, padding=level),
            adapts and byte_range(own.source, own.missing()),
        )
        if level is not None and is_free:
            inside = own.replace(nodata=either(padding(own.source, level), own.nodata))
            scale = scale._replace(range=_own_range(inside, layer))
        elif channel_axes and is_free:
            apart = _own_range(own, layer)
            if layer.meter is not None or _APART * apart.span < whole.span:
                scale = scale._replace(range=apart)
        if of_bytes and channel.colors != 3:
            scale = scale._replace(range=_of_few_counts(own, of_bytes) or scale.range)
        mosaic = _period(channel, request.bayer)
        if adapts and not of_bytes and not request.rician:
            scale = scale._replace(tone=find_tone(_values(own, scale, mosaic)))
        sigma = magnitude_noise(channel, scale, request) if request.rician else None
        yield ChannelProfile(scale, mosaic, rician=sigma)


def given_channels(
    picture: Pixels, channel_axes: int, layer: Solver, request: Request
) -> list[ChannelProfile]:
    """Those of the request's profile, if it fits the picture and the model."""
    profile = request.profile
    assert profile is not None
    there = len(profile.channels), profile.colors
    if (here := (math.prod(picture.size[:channel_axes]), picture.colors)) != there:
        measured, given = (
            "RGB" * (n == 3) * count or f"{count * n} channel" + "s" * (count * n > 1)
            for count, n in (there, here)
        )
        raise ValueError(f"the noise profile was measured on {measured}, and this has {given}")
    levels = (x.noise.level for x in profile.channels if x.noise and request.model is not None)
    for level in (x for x in levels if isinstance(x, NoiseStatistics)):
        if layer.meter is None or level.rows.shape[-1] != row_length(3 if layer.color else 1):
            raise ValueError("the noise profile is for another model; give measure_noise this one")
    if picture.source.dtype.name != profile.dtype:
        types = f"measured on {profile.dtype} and this is {picture.source.dtype.name}"
        note(f"the noise profile was {types}; it is right only in the same units", doubtful=True)
    bayer = request.bayer
    return [x if bayer is None else x._replace(mosaic=1 + bayer) for x in profile.channels]


def _own_range(image: Pixels, layer: Solver | None) -> Range:
    """A meter knows what noise goes with what brightness, so a dark picture must stay dark."""
    values, missing = image.source, image.missing()
    if layer is None or layer.meter is None:
        return value_range(values, missing)
    if of_bytes := byte_range(values, missing):
        return of_bytes
    if layer.color:
        low, high = bulk(values, missing)
        is_unit = values.dtype.kind == "f" and low > -_DARKEST and _DARKEST < high <= 1
        return Range(0.0, 1.0) if is_unit else value_range(values, missing)
    return value_range(values, missing, most_offset=_MOST_OFFSET)


def _of_few_counts(image: Pixels, whole: Range) -> Range | None:
    step, parts = whole.span / 255, (x.bands(_VALUES // PLANES) for x in image.some(PLANES))
    if any((x.source > (_FEW_COUNTS + 0.5) * step).any() for x in parts):
        return None
    return Range(0.0, max(bulk(image.source, image.missing())[1], step))


def range_for(image: Pixels, layer: Solver | None) -> Range:
    """The range that the layer was trained in, if the values lie in it, or else their own."""
    if layer is None or layer.trained_range is None:
        return _own_range(image, layer)
    black, white = layer.trained_range
    (low, high), span = bulk(image.source, image.missing()), white - black
    other_type = image.source.dtype == np.uint8 and white > 255 * 1.5
    if black - span < low and black + span / 100 < high < black + 4 * span and not other_type:
        return Range(black, span)
    own = _own_range(image, layer)
    text = f"the model was trained on values from {black:g} to {white:g}"
    note(f"{text}; {own.black:g} to {own.black + own.span:g} is scaled to that", doubtful=True)
    return own


def _padding(channel: Pixels) -> float | None:
    for part in (plane.bands(_VALUES) for plane in channel.some(3)):
        level = padding_level(part.source)
        if level is not None and not part.is_all(part.source != level):
            return level
    return None


def _period(channel: Pixels, bayer: bool | None) -> int:
    if bayer and (channel.colors > 1 or min(channel.size[-2:]) < 2):
        raise ValueError("a Bayer mosaic has one value at each pixel, and at least 2×2 of them")
    if bayer is not None or channel.colors > 1:
        return 2 if bayer else 1
    return lattice_period(channel.central().source[..., 0])


def _values(channel: Pixels, scale: Scale, period: int) -> torch.Tensor:
    """A sample ``(colours, H, W)`` in the image's units, with NaN for what is missing."""
    planes = [x for plane in channel.some(PLANES) for x in sites_of(plane, period)]
    width, parts = min(x.size[1] for x in planes), []
    for plane in planes:
        part = plane.cut(np.s_[:, :width]).bands(_VALUES // len(planes))
        missing = either(part.missing(), scale.padded(part.source), ~np.isfinite(part.source))
        parts.append(part.source if missing is None else np.where(missing, np.nan, part.source))
    return as_double(np.concatenate(parts))


def magnitude_noise(channel: Pixels, scale: Scale, request: Request) -> float:
    if channel.colors > 1:
        raise ValueError(RICIAN_IN_COLOR)
    if isinstance(request.sigma, float):
        return request.sigma
    return rician_level(_values(channel, scale, 1)[0])


def is_mostly_dark(channel: Pixels) -> bool:
    """Whether over half of the pixels lie in the lowest tenth of the range."""
    if channel.source.dtype == np.uint8 and channel.colors == 3:  # a photograph, even by night
        return False
    rows, columns = (side // _BIN for side in channel.size[-2:])
    starts = _BIN * np.arange(0, rows, channel.count() // 4_000_000 + 1)
    part = channel.cut(np.s_[..., (starts[:, None] + np.arange(_BIN)).ravel(), : _BIN * columns])
    values, missing = part.source.astype(np.float64), part.missing()
    np.copyto(values, np.nan, where=False if missing is None else missing)
    squares = values.reshape(-1 if values.size else 0, _BIN, columns, _BIN, channel.colors)
    with np.errstate(invalid="ignore"):  # of infinite values
        bins = squares.mean((1, 3))
    if not len(bins := bins[np.isfinite(bins)]):
        return False
    low, high = bulk(bins)
    return bool(np.median(bins) <= low + 0.1 * (high - low))
