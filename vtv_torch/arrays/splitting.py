"""Split an array into pictures and channels, each with its layer."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch

from ..backends.buffers import reuse_buffers
from ..estimation.noise_statistics import NoiseStatistics, row_length
from .channel import (
    magnitude_noise,
    measure_channels,
    process_channel,
    report_removed,
    shared_noise,
)
from .deconvolution import deconvolve, find_kernel
from .deconvolution.psf import cropped_to_depth
from .job import Job, Note, Observer, Solver
from .planes import Planes
from .profile import ChannelProfile, NoiseProfile
from .volumes.third_axis import depth_for

__all__ = ["Planes", "check_single", "measure_array", "process_array", "with_transparent"]


def process_array(planes: Planes, axes: str, job: Job, observer: Observer) -> None:
    """Fill ``planes.target``, which holds a copy. ``axes`` are those that `axes.arrange` gives."""
    is_blind = job.operation == "deblur" and job.kernel is None
    if is_blind:
        check_single(planes.source.shape, axes, job.dims)
    if job.strength == 0:
        observer.removed(0.0)
        return
    depth = None if is_blind else depth_for(axes, planes.source.shape, job)
    planes = planes if depth is None else planes.moved(depth, -4)
    with reuse_buffers():
        for index in np.ndindex(planes.source.shape[: axes.count("N")]):
            picture, own = planes.cut(index), job
            if is_blind:
                kernel = find_kernel(picture, job.kernel_size, observer)
                observer.found_kernel(torch.ones(1, 1) if kernel is None else kernel)
                if kernel is None:
                    continue
                own = dataclasses.replace(job, kernel=kernel)
            _process_picture(picture, axes.count("C"), depth is not None, own, observer)


def check_single(shape: tuple[int, ...], axes: str, dims: int = 2) -> None:
    if dims == 3 or any(n > 1 and axis not in "NC" for n, axis in zip(shape, axes, strict=False)):
        raise ValueError(
            "the blur of a stack cannot be found from it: give the microscope's optics with --na"
            " (kernels.microscope_psf), or a PSF with --kernel (kernel=). For separate pictures,"
            " name their axis N in --axes (axes=)"
        )


def with_transparent(
    nodata: np.ndarray | None, alpha: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray | None:
    """What cannot be seen holds no measurement. An alpha that is zero throughout is not in use."""
    if alpha.all() or not alpha.any():
        return nodata
    return np.broadcast_to(alpha == 0, shape) if nodata is None else nodata | (alpha == 0)


def is_gray(colors: np.ndarray) -> bool:
    """Whether ``(..., 3)`` is grey, saved as RGB. A few rows show most colour at once."""
    floating = colors.dtype.kind == "f"
    return colors.shape[-1] == 3 and all(
        np.array_equal(part[..., 0], part[..., other], equal_nan=floating)
        for part in (colors[..., ::32, :, :], colors)
        for other in (1, 2)
    )


def measure_array(planes: Planes, axes: str, job: Job, observer: Observer) -> NoiseProfile:
    """One profile for each channel, from all pictures and planes."""
    for _ in range(axes.count("N")):
        planes = planes.moved(0, len(axes) - 1)
    planes, layer = _with_layer(planes, planes.source.shape[:-1], job)
    if job.dims == 3:
        raise ValueError("the noise is measured on planes, so it needs a model for planes")
    channels, count = [], axes.count("C")
    profiles = measure_channels(planes, count, layer, job, observer)
    for index, profile in zip(np.ndindex(planes.source.shape[:count]), profiles, strict=True):
        channel = planes.cut(index)
        noise = shared_noise(channel, profile, layer, job, observer)
        sigma = magnitude_noise(channel, profile.scale, job) if not layer.color else None
        channels.append(profile._replace(noise=noise, rician=sigma))
    return NoiseProfile(tuple(channels), planes.source.shape[-1], planes.source.dtype.name)


def _with_layer(planes: Planes, size: Sequence[int], job: Job) -> tuple[Planes, Solver]:
    """Grey that is stored as RGB is read once, and written three times."""
    per_channel_psf = job.kernel is not None and job.kernel.ndim == 3
    needs_color = per_channel_psf or (job.model is not None and job.model.channels == 3)
    needs_color |= job.profile is not None and job.profile.colors == 3
    if not needs_color and is_gray(planes.source):
        planes = planes.cut(np.s_[..., :1])._replace(target=planes.target)
    layer = job.layer(color=planes.source.shape[-1] == 3)
    _check((*size, planes.source.shape[-1]), layer, job)
    return planes, layer


def for_picture(
    planes: Planes, size: Sequence[int], job: Job, observer: Observer
) -> tuple[Planes, Job]:
    """The colours that are read, and the job for a picture of this ``([D,] H, W)``."""
    planes, layer = _with_layer(planes, size, job)
    if job.kernel is not None and job.dims == 3:
        job = dataclasses.replace(job, kernel=cropped_to_depth(job.kernel, size[-3], observer))
    if job.kernel is not None and job.kernel.ndim == 3:
        observer.note(Note("the kernel has a blur for each of R, G and B", doubtful=False))
    if layer.trained_sigma and isinstance(job.sigma, float):
        observer.note(Note("the model was trained without a noise level, so sigma is not used"))
    return planes, job


def channel_profiles(
    planes: Planes, channel_axes: int, job: Job, observer: Observer
) -> list[ChannelProfile]:
    layer = job.layer(color=planes.source.shape[-1] == 3)
    if job.profile is None:
        return [*measure_channels(planes, channel_axes, layer, job, observer)]
    return _given_profiles(planes.source, channel_axes, layer, job, observer)


def _process_picture(
    planes: Planes, channel_axes: int, deep: bool, job: Job, observer: Observer
) -> None:
    planes, job = for_picture(planes, planes.source.shape[:-1], job, observer)
    channels = [planes.cut(index) for index in np.ndindex(planes.source.shape[:channel_axes])]
    if job.models_the_data:
        for channel in channels:
            deconvolve(channel, job, observer)
        return
    profiles = channel_profiles(planes, channel_axes, job, observer)
    for channel, profile in zip(channels, profiles, strict=True):
        process_channel(channel, profile, deep, job, observer)
        report_removed(channel, profile.scale, job, observer)


def _given_profiles(
    source: np.ndarray, channel_axes: int, layer: Solver, job: Job, observer: Observer
) -> list[ChannelProfile]:
    assert job.profile is not None
    channels, colors = job.profile.channels, job.profile.colors
    here = math.prod(source.shape[:channel_axes]), source.shape[-1]
    if here != (len(channels), colors):
        measured, given = (
            "RGB" * (n == 3) * count or f"{count * n} channel" + "s" * (count * n > 1)
            for count, n in ((len(channels), colors), here)
        )
        raise ValueError(f"the noise profile was measured on {measured}, and this has {given}")
    for noise in (x.noise for x in channels if x.noise is not None and job.model is not None):
        if isinstance(noise.level, NoiseStatistics) and (
            layer.meter is None or noise.level.rows.shape[-1] != row_length(3 if layer.color else 1)
        ):
            raise ValueError("the noise profile is for another model; give measure_noise this one")
    if source.dtype.name != job.profile.dtype:
        types = f"measured on {job.profile.dtype} and this is {source.dtype.name}"
        observer.note(Note(f"the noise profile was {types}; it is right only in the same units"))
    return [x if job.bayer is None else x._replace(mosaic=job.bayer) for x in channels]


def _check(shape: tuple[int, ...], layer: Solver, job: Job) -> None:
    *_, height, width, channels = shape
    if layer.channels not in (None, channels):
        raise ValueError(f"the model takes {layer.channels} channels, and this has {channels}")
    if job.kernel is None:
        return
    h, w = job.kernel.shape[-2:]
    if h > height or w > width:
        raise ValueError(f"the kernel, {w}×{h}, is larger than the picture's {width}×{height}")
    if job.kernel.ndim == 3 and channels != 3:
        raise ValueError(
            "the kernel has one blur for each of R, G and B, and the picture is not RGB"
        )
