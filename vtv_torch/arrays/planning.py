"""Measure a picture and have a plan chosen for each of its channels."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch

from . import report
from .axes import depth_axis
from .image import Image, Pixels, is_gray
from .measuring import (
    PLANES,
    RICIAN_IN_COLOR,
    given_channels,
    is_mostly_dark,
    magnitude_noise,
    measure_channels,
)
from .methods.deconvolution.trial import predicts_better
from .models import load_model
from .plan import Case, solver_for
from .profile import NoiseProfile
from .psf import cropped_to_depth
from .request import Request
from .unknown_kernel import find_kernel

# Richardson–Lucy takes a PSF that is deeper than the stack, since its far slices hold the light
# that the stack misses. Beyond these slices, and four times the stack's, they cost too much time.
_DEEPEST = 64


def check_axes_suit(axes: str, size: tuple[int, ...], request: Request) -> None:
    """``axes`` are the letters before ``Y``."""
    is_stack = depth_axis(axes, size, unnamed=True) is not None
    if request.finds_kernel and (is_stack or request.dims == 3):
        raise ValueError(
            "the blur of a stack cannot be found from it: give the microscope's optics with"
            " kernels.microscope_psf, or a PSF with kernel=. For separate pictures, name their"
            " axis N in axes="
        )
    if request.dims == 3 and request.strength and not is_stack:
        kind = "the model" if request.kernel is None else "the kernel"
        raise ValueError(f"{kind} is 3-D, and this is a single plane, with no Z or T axis")


def cases_of(picture: Image, axes: str, request: Request) -> Iterator[tuple[Image, Any, Case]]:
    """Each channel with the colours that are to be read, a sample of it, and its case."""
    count = axes.count("C")
    if request.finds_kernel and request.strength:
        kernel = find_kernel(picture.core().read(), request.kernel_size)
        report.current().kernels.append(torch.ones(1, 1) if kernel is None else kernel)
        request = dataclasses.replace(request, kernel=None if kernel is None else kernel[None])
    if request.finds_kernel or not request.strength:
        yield from ((x, None, Case(request)) for x in picture.each(count))
        return
    sample = _with_colors(picture.sample(axes), picture.size, request)
    picture = picture if sample.colors == picture.colors else picture.as_gray()
    if request.kernel is not None and request.dims == 3:
        depth = picture.size[-3] if request.model else max(4 * picture.size[-3], _DEEPEST)
        kernel = cropped_to_depth(request.kernel, depth)
        request = dataclasses.replace(request, kernel=kernel)
    case = Case(request, sample.colors, depth_axis(axes, picture.size) is not None)
    layer = load_model(case.model)
    if layer.trained_sigma and isinstance(request.sigma, float):
        text = "the model was trained without a noise level, so sigma is not used"
        report.note(text, doubtful=True)
    if request.kernel is not None:
        pairs = zip(picture.each(count), map(is_mostly_dark, sample.each(count)), strict=True)
        cases = [_with_solver(x, case._replace(is_dark=is_dark)) for x, is_dark in pairs]
    else:
        find = measure_channels if request.profile is None else given_channels
        profiles = find(sample, count, layer, request)
        cases = [_as_magnitude(case._replace(profile=x)) for x in profiles]
    yield from zip(picture.each(count), sample.each(count), cases, strict=True)


def _with_solver(channel: Image, case: Case) -> Case:
    """A stack or a dark picture is taken for emission, unless the other solver fits it better."""
    if case.request.model is not None or not (case.is_dark or case.request.dims == 3):
        return case
    emitting = case._replace(emits=True)
    # A blur hides how sharp a point is, so held-out data would not show what a dark stack loses.
    kernel: Any = case.request.kernel
    is_sure = case.request.dims == 3 and (case.is_dark or kernel.shape[1] > channel.size[-3])
    is_other = not is_sure and predicts_better(channel, solver_for(case), solver_for(emitting))
    return case if is_other else emitting


def _with_colors(sample: Pixels, size: tuple[int, ...], request: Request) -> Pixels:
    """Grey that is stored as RGB is read once. Refuse a model or a kernel that does not fit."""
    kernel, takes = request.kernel, request.model and load_model(request.model).channels
    has_three = kernel is not None and len(kernel) == 3
    needs_color = has_three or takes == 3 or getattr(request.profile, "colors", 1) == 3
    sample = sample.as_gray() if not needs_color and is_gray(sample.source) else sample
    if takes not in (None, sample.colors):
        raise ValueError(f"the model takes {takes} channels, and this has {sample.colors}")
    if kernel is not None:
        (h, w), (height, width) = kernel.shape[-2:], size[-2:]
        if h > height or w > width:
            raise ValueError(f"the kernel, {w}×{h}, is larger than the picture's {width}×{height}")
    if has_three and sample.colors != 3:
        raise ValueError(
            "the kernel has one blur for each of R, G and B, and the picture is not RGB"
        )
    if has_three:
        report.note("the kernel has a blur for each of R, G and B")
    return sample


def _as_magnitude(case: Case) -> Case:
    """Rician noise has one level, which is known by now."""
    if not case.request.rician:
        return case
    if (sigma := case.profile.rician) is None:
        raise ValueError(RICIAN_IN_COLOR)
    profile = case.profile._replace(noise=None, scale=case.profile.scale._replace(tone=None))
    return case._replace(request=dataclasses.replace(case.request, sigma=sigma), profile=profile)


def measure_profile(image: Image, axes: str, request: Request) -> NoiseProfile:
    """`measure_noise`: one profile for each channel, from all pictures and planes."""
    if request.dims == 3:
        raise ValueError("the noise is measured on planes, so it needs a model for planes")
    sample, count = _with_colors(image.sample(axes), image.size, request), axes.count("C")
    case, channels = Case(request, sample.colors), []
    profiles = measure_channels(sample, count, load_model(case.model), request)
    for channel, profile in zip(sample.each(count), profiles, strict=True):
        noise = case._replace(profile=profile).estimator().shared(channel.some(PLANES))
        sigma = magnitude_noise(channel, profile.scale, request) if channel.colors == 1 else None
        channels.append(profile._replace(noise=noise, rician=sigma))
    return NoiseProfile(tuple(channels), sample.colors, sample.source.dtype.name)
