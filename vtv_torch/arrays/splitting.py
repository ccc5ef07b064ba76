"""Split an array into pictures, channels and mosaic planes, each with its range and layer."""

import dataclasses
from typing import Any

import numpy as np
import torch

from ..backends.buffers import reuse_buffers
from ..estimation.mosaic import SITES, is_mosaic
from ..estimation.outliers import despeckled
from .deconvolution import deconvolve, find_kernel
from .deconvolution.psf import cropped_to_depth
from .job import Job, Note, Observer, Solver
from .plane import Planes, process_plane
from .ranges import Range, Scale, bulk, value_range
from .volumes.third_axis import depth_for, process_volume

__all__ = ["Planes", "check_single", "process_array", "with_transparent"]

_MOST_OFFSET = 0.4  # about the highest level of black, as a share of white, that a grey meter knows
_APART = 4.0  # a channel whose span is this many times smaller than the picture's gets its own


def process_array(planes: Planes, axes: str, job: Job, observer: Observer) -> None:
    """Fill ``planes.target``, which holds a copy. ``axes`` are those that `axes.arrange` gives."""
    is_blind = job.operation == "deblur" and job.kernel is None
    if is_blind:
        check_single(planes.source.shape, axes, job.dims)
    if job.strength == 0:
        observer.measured(0.0)
        return
    depth = None if is_blind else depth_for(axes, planes.source.shape, job)
    if depth is not None:
        views: list[Any] = [None if x is None else np.moveaxis(x, depth, -4) for x in planes]
        planes = Planes(*views)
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


def _process_picture(
    planes: Planes, channel_axes: int, deep: bool, job: Job, observer: Observer
) -> None:
    per_channel_psf = job.kernel is not None and job.kernel.ndim == 3
    needs_color = per_channel_psf or (job.model is not None and job.model.channels == 3)
    if not needs_color and is_gray(planes.source):
        planes = planes.cut(np.s_[..., :1])._replace(target=planes.target)
    layer = job.layer(color=planes.source.shape[-1] == 3)
    _check(planes.source.shape, layer, job)
    if job.kernel is not None and job.dims == 3:
        kernel = cropped_to_depth(job.kernel, planes.source.shape[-4], observer)
        job = dataclasses.replace(job, kernel=kernel)
    if per_channel_psf:
        observer.note(Note("the kernel has a blur for each of R, G and B", doubtful=False))
    if layer.trained_sigma and isinstance(job.sigma, float):
        observer.note(Note("the model was trained without a noise level, so sigma is not used"))
    if job.models_the_data:
        for index in np.ndindex(planes.source.shape[:channel_axes]):
            deconvolve(planes.cut(index), job, observer)
        return
    ranged = planes._replace(source=despeckled(planes.source)) if job.outliers else planes
    whole = _range(ranged, layer, observer)

    for index in np.ndindex(planes.source.shape[:channel_axes]):
        channel, scale = planes.cut(index), whole
        if channel_axes and layer.trained_range is None:
            own = _own_range(ranged.cut(index), layer)
            scale = own if layer.meter is not None or _APART * own.span < whole.span else whole
        conversion = Scale(channel.source, scale, channel.nodata, sharpens=job.kernel is not None)
        sites = SITES if _has_mosaic(channel, job, observer) else (np.s_[:, :],)
        process = process_volume if deep else process_plane
        for place in np.ndindex(channel.source.shape[: -3 - deep]):
            for site in sites:
                plane = channel.cut((*place, ..., *site, np.s_[:]))
                process(plane, conversion, layer, job, observer)


def _own_range(planes: Planes, layer: Solver) -> Range:
    if layer.meter is None or layer.color:
        return value_range(planes.source, planes.missing())
    return value_range(planes.source, planes.missing(), most_offset=_MOST_OFFSET)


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


def _has_mosaic(planes: Planes, job: Job, observer: Observer) -> bool:
    *stack, height, width, colors = planes.source.shape
    if job.bayer and (colors > 1 or min(height, width) < 2):
        raise ValueError("a Bayer mosaic has one value at each pixel, and at least 2×2 of them")
    if job.bayer is not None or job.model is not None or colors > 1:
        return bool(job.bayer)
    middle: Any = planes.cut(tuple(size // 2 for size in stack))
    if found := is_mosaic(middle.source[..., 0]):
        text = "this is a Bayer mosaic, so its four planes are restored apart"
        observer.note(Note(text, "bayer=False", "--no-bayer", doubtful=False))
    return found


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
