"""Measure a channel, and restore its planes or volumes."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ..estimation.mosaic import SITES, is_mosaic
from ..estimation.outliers import despeckled
from ..estimation.rician import rician_level, without_bias
from ..estimation.stripes import find_stripes
from ..estimation.tone import find_tone
from ..estimation.unmeasured import padding, padding_level
from .job import Job, Note, Observer, Solver
from .plane import noise_of, process_plane
from .plane_noise import measure, sample_of, sensor_noise, to_fill
from .planes import Planes, either
from .profile import ChannelProfile, PlaneNoise
from .ranges import Range, Scale, as_double, bulk, value_range
from .rounding import stored
from .volumes.third_axis import process_volume

_MOST_OFFSET = 0.4  # about the highest level of black, as a share of white, that a grey meter knows
_APART = 4.0  # a channel whose span is this many times smaller than the picture's gets its own
_PLANES, _VALUES = 8, 1_000_000  # of a channel's sample
_FEW_COUNTS = 48
# A volume whose range has fewer levels is restored in floats, since its second pass would take the
# rounding of the first for detail.
_FEW_LEVELS = 255
_NEXT_TO_NOTHING = 0.0008  # of the range
_RICIAN_IN_COLOR = "rician is for magnitudes, with one value at each pixel; this is in colour"


def measure_channels(
    picture: Planes, channel_axes: int, layer: Solver, job: Job, observer: Observer
) -> Iterator[ChannelProfile]:
    """All but the noise, of which each plane has its own."""
    ranged = picture._replace(source=despeckled(picture.source)) if job.outliers else picture
    whole = _range(ranged, layer, observer)
    for index in np.ndindex(picture.source.shape[:channel_axes]):
        channel, own, scale = picture.cut(index), ranged.cut(index), Scale(whole)
        if job.operation == "denoise":
            scale = scale._replace(padding=_padding(channel, observer))
        if scale.padding is not None and layer.trained_range is None:
            marks = either(padding(own.source, scale.padding), own.nodata)
            nodata = None if marks is None else np.broadcast_to(marks, own.source.shape)
            scale = scale._replace(range=_own_range(own._replace(nodata=nodata), layer))
        elif channel_axes and layer.trained_range is None:
            apart = _own_range(own, layer)
            if layer.meter is not None or _APART * apart.span < whole.span:
                scale = scale._replace(range=apart)
        if job.finds_noise and not layer.color and channel.source.dtype == np.uint8:
            scale = scale._replace(range=_of_few_counts(own) or scale.range)
        mosaic = _has_mosaic(channel, job, observer)
        if job.finds_noise and not job.rician and channel.source.dtype != np.uint8:
            scale = scale._replace(tone=find_tone(_values(own, scale, mosaic)))
        if scale.tone is not None:
            name = "color-real" if layer.color else "gray-real"
            text = "its range is far wider than its noise, so the brightest parts stay as they are"
            observer.note(Note(text, "model", name, doubtful=False))
        sigma = magnitude_noise(channel, scale, job) if job.rician else None
        yield ChannelProfile(scale, mosaic, rician=sigma)


def _own_range(planes: Planes, layer: Solver) -> Range:
    if layer.meter is None or layer.color:
        return value_range(planes.source, planes.missing())
    return value_range(planes.source, planes.missing(), most_offset=_MOST_OFFSET)


def _of_few_counts(planes: Planes) -> Range | None:
    """A photon counter's 8 bits may hold only a few, whose noise would pass for rounding."""
    if max(x.bands(_VALUES // _PLANES).source.max() for x in planes.some(_PLANES)) > _FEW_COUNTS:
        return None
    return Range(0.0, max(bulk(planes.source, planes.missing())[1], 1.0))


def _range(planes: Planes, layer: Solver, observer: Observer) -> Range:
    """The range that the layer was trained in, if the values lie in it, or else their own."""
    if layer.trained_range is None:
        return _own_range(planes, layer)
    black, white = layer.trained_range
    low, high = bulk(planes.source, planes.missing())
    span = white - black
    other_type = planes.source.dtype == np.uint8 and white > 255 * 1.5
    if black - span < low and black + span / 100 < high < black + 4 * span and not other_type:
        return Range(black, span)
    own = _own_range(planes, layer)
    text = f"the model was trained on values from {black:g} to {white:g}"
    observer.note(Note(f"{text}; {own.black:g} to {own.black + own.span:g} is scaled to that"))
    return own


def _padding(channel: Planes, observer: Observer) -> float | None:
    for plane in channel.some(3):
        source, _, _, nodata = plane.bands(_VALUES)
        level = padding_level(source)
        if level is not None and (nodata is None or not nodata[source == level].all()):
            text = f"areas of the value {level:g} are padding, which stays as it is"
            observer.note(Note(text, doubtful=False))
            return level
    return None


def _has_mosaic(planes: Planes, job: Job, observer: Observer) -> bool:
    *stack, height, width, colors = planes.source.shape
    if job.bayer and (colors > 1 or min(height, width) < 2):
        raise ValueError("a Bayer mosaic has one value at each pixel, and at least 2×2 of them")
    if job.bayer is not None or colors > 1:
        return bool(job.bayer)
    middle: Any = planes.cut(tuple(size // 2 for size in stack))
    if found := is_mosaic(middle.source[..., 0]):
        text = "this is a Bayer mosaic, so its four planes are restored apart"
        observer.note(Note(text, "bayer", False, doubtful=False))
    return found


def sites_of(planes: Planes, mosaic: bool) -> list[Planes]:
    return [planes.cut((..., *site, np.s_[:])) for site in SITES] if mosaic else [planes]


def _values(channel: Planes, scale: Scale, mosaic: bool) -> torch.Tensor:
    """A sample ``(colours, H, W)`` in the image's units, with NaN for what is not read."""
    planes = [x for plane in channel.some(_PLANES) for x in sites_of(plane, mosaic)]
    width, parts = min(x.source.shape[1] for x in planes), []
    for plane in planes:
        part = plane.cut(np.s_[:, :width]).bands(_VALUES // len(planes))
        unread = either(part.missing(), scale.padded(part.source), ~np.isfinite(part.source))
        parts.append(part.source if unread is None else np.where(unread, np.nan, part.source))
    return as_double(np.concatenate(parts))


def magnitude_noise(channel: Planes, scale: Scale, job: Job) -> float:
    if channel.source.shape[-1] > 1:
        raise ValueError(_RICIAN_IN_COLOR)
    if isinstance(job.sigma, float):
        return job.sigma
    return rician_level(_values(channel, scale, False)[0])


def shared_noise(
    planes: Planes, profile: ChannelProfile, layer: Solver, job: Job, observer: Observer
) -> PlaneNoise:
    """One noise for a stack's planes, and for a mosaic's four, which share a sensor."""
    parts = [x for plane in planes.some(_PLANES) for x in sites_of(plane, profile.mosaic)]
    sample = sample_of(parts, profile.scale, layer, job)
    if profile.mosaic and job.finds_noise and (found := sensor_noise(sample, len(parts), layer)):
        return found
    return measure(sample, layer, job, observer)


def for_magnitudes(profile: ChannelProfile, job: Job) -> tuple[ChannelProfile, Job]:
    """Rician noise has one level, which is known by now."""
    if not job.rician:
        return profile, job
    if profile.rician is None:
        raise ValueError(_RICIAN_IN_COLOR)
    plain = profile._replace(noise=None, scale=profile.scale._replace(tone=None))
    return plain, dataclasses.replace(job, sigma=profile.rician)


def site_noises(
    plane: Planes, profile: ChannelProfile, layer: Solver, job: Job, observer: Observer
) -> list[PlaneNoise]:
    """That of a plane, or of each of a mosaic's four."""
    sites = sites_of(plane, profile.mosaic)
    if profile.noise is not None or (profile.mosaic and job.finds_noise):
        return [profile.noise or shared_noise(plane, profile, layer, job, observer)] * len(sites)
    return [noise_of(site, profile.scale, layer, job, observer) for site in sites]


def process_channel(
    channel: Planes,
    profile: ChannelProfile,
    deep: bool,
    job: Job,
    observer: Observer,
    known: Sequence[Any] | None = None,
) -> None:
    """Restore ``(..., [D,] H, W, colours)``. A tile is given the noise ``known`` of each site."""
    profile, job = for_magnitudes(profile, job)
    layer = job.layer(color=channel.source.shape[-1] == 3)
    scale = profile.scale
    if job.kernel is None:
        scale = scale.within(channel.source, channel.nodata)
    if job.rician:
        _check_magnitude(channel, scale)
    process = process_volume if deep else process_plane
    for place in np.ndindex(channel.source.shape[: -3 - deep]):
        whole, noises = channel.cut(place), known
        work = without_stripes(whole, scale, profile.mosaic, job) if job.stripes else whole
        is_coarse = deep and whole.target.dtype.kind != "f" and scale.span < _FEW_LEVELS
        if job.stripes or job.rician or is_coarse:  # rounding comes last
            work = work._replace(target=work.source.astype(np.result_type(work.source, np.float32)))
        if noises is None:
            noises = (
                [profile.noise] * 4 if deep else site_noises(work, profile, layer, job, observer)
            )
        for plane, noise in zip(sites_of(work, profile.mosaic), noises, strict=False):
            process(plane, scale, layer, job, observer, noise)
        if work is not whole:
            result = work.target
            if job.rician and profile.rician:
                result = without_bias(result, profile.rician)
            padded = scale.padded(whole.source)
            padded = padded if padded is None or whole.holes is None else padded & ~whole.holes
            kept = either(whole.nodata, padded)
            whole.target[...] = stored(result, whole.target.dtype, whole.source, kept)


def _check_magnitude(channel: Planes, scale: Scale) -> None:
    if scale.limits[0] >= 0:
        return
    unread = either(channel.missing(), scale.padded(channel.source))
    if ((channel.source < 0) & (True if unread is None else ~unread)).any():
        raise ValueError(
            f"rician is for magnitudes, which are never negative; this has {scale.limits[0]:g}"
        )


def without_stripes(planes: Planes, scale: Scale, mosaic: bool, job: Job) -> Planes:
    work = planes._replace(source=planes.source.astype(np.result_type(planes.source, np.float32)))
    for site in sites_of(work, mosaic):
        for place in np.ndindex(site.source.shape[:-3]):
            plane = site.cut(place)
            unread = either(to_fill(plane, scale, job), plane.nodata, scale.padded(plane.source))
            read = plane.source if unread is None else np.where(unread, np.nan, plane.source)
            for color in range(read.shape[-1]):
                rows, columns = find_stripes(read[..., color])
                plane.source[..., color] -= np.where(
                    np.isnan(read[..., color]), 0, rows[:, None] + columns
                )
    return work


def report_removed(channel: Planes, scale: Scale, job: Job, observer: Observer) -> None:
    squares = count = 0.0
    for plane in channel.some(4 * _PLANES):
        source, target, _, _ = part = plane.bands(_VALUES // 4)
        change = target[..., : source.shape[-1]].astype(np.float64) - source
        unread = either(part.missing(), scale.padded(source), ~np.isfinite(change))
        change = change if unread is None else change[~np.broadcast_to(unread, change.shape)]
        squares, count = squares + np.square(change / scale.span).sum(), count + change.size
    level = math.sqrt(squares / max(count, 1))
    observer.removed(level * scale.span)
    if (
        job.operation == "denoise"
        and not isinstance(job.sigma, float)
        and count
        and level < _NEXT_TO_NOTHING * min(job.strength, 1) ** 2
    ):
        is_thin = min(channel.source.shape[-3:-1]) < 16
        cause = "it is too thin to measure its noise" if is_thin else "almost no noise was found"
        observer.note(Note(f"{cause}, so almost nothing was removed", "sigma"))
