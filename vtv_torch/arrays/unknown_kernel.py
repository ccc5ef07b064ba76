"""With no kernel given: choose a part of the picture, estimate the blur there, and judge that."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation import sharpness, unmeasured
from ..estimation.blind import blind_kernel, energy, refitted
from ..estimation.kernel_error import spread
from ..estimation.smoothing import dilated, smooth
from ..estimation.spectrum import Ripples
from ..estimation.white_noise import white_level
from ..kernels import defocus_kernel, gaussian_kernel, motion_kernel
from ..solver.holes import filled
from .image import Pixels
from .models import FOR_BLUR, load_model
from .ranges import bulk
from .report import note

_PART, _LEAST_SIDE = 512, 48  # pixels
_LONGEST, _SHARE = 71, 4.5  # a path spans at most this, and so many times less than the part
_ROOM = 1.3  # a kernel is wider than its path, whose centre of mass lies off its middle
_CONTRAST = 0.85  # which the weights of the estimate were tuned for
# The width of the Gaussian that averages as many pixels as the estimate. Sharp photographs give 0.5
# to 0.9, and the lower limit is for those whose edges are soft.
_SHARP, _SHARP_IF_SOFT, _SOFT_EDGE = 0.92, 0.8, 0.8
_OF_EDGES = 0.92  # the share of their width that is taken for blur, and not for the scene's own
_WEIGHT = 1.5e-3  # of the edges, in the energy that compares kernels
_SIMPLER = 1.02  # a line, a Gaussian or a disc is preferred at this much more energy
# A shake is believed if it leaves under one of these shares of the spectrum's ripples, and has
# under the energy beside it, as a share of that with no blur. Sharp photographs leave 0.7 or more.
_BELIEVED = ((0.6, 1.2), (0.7, 1.12), (0.8, 1.04))
_STRAIGHT = 0.45  # a line that leaves less, and clearly less than the free estimate, is taken
_VERY_SOFT = 1.5  # the width of the edges, from which a wide disc is looked for
_FOR_A_REFIT = 0.015  # the least σ, which allows for the error of the kernel so far
_RADII, _WIDEST = (5.0, 11.0), 44  # of a disc, in the pixels of the smaller copy; and in its own
_OF_RINGS = 0.3  # a disc is believed if it leaves under this share of them
_STEEPEST = 1.1  # of what the blur allows


class _Part(NamedTuple):
    plane: Tensor  # the brightness
    usable: Tensor  # 0 near what is clipped or missing, and otherwise 1
    sigma: float
    edges: float  # their width


class _NoBlurError(Exception):
    """Its text says why none was found."""


@torch.no_grad()
def find_kernel(image: Pixels, size: int | None) -> Tensor | None:
    """That of one picture ``(channels..., H, W, colours)``, or ``None`` to leave it alone."""
    height, width = image.size[-2:]
    if size is not None and not 3 <= size <= min(height, width, _PART) // 2:
        raise ValueError(
            f"the kernel's size must be from 3 to {_PART // 2}, and at most half of the picture's"
            f" {width}×{height}; got {size}"
        )
    try:
        part = _best_part(image)
        kernel, text = _strong_defocus(part, size) or _judged(part, size)
    except _NoBlurError as reason:
        note(f"{reason}, so it is left as it is", "kernel", doubtful=True)
        return None
    note(f"the blur was found to be {text}", "kernel")
    return kernel


def _channels_last(x: np.ndarray) -> np.ndarray:
    return np.moveaxis(x, (-3, -2), (0, 1)).reshape(*x.shape[-3:-1], -1)


def _brightness(values: np.ndarray, missing: np.ndarray | None) -> tuple[Tensor, Tensor]:
    """The mean of ``(H, W, channels)`` on about [0, 1], and where that is a true measurement."""
    unread = ~np.isfinite(values).all(-1) | (False if missing is None else missing.any(-1))
    if unread.all():
        raise _NoBlurError("it has no pixel to read")
    if (fill := unmeasured.find_fill(values)) is not None and not (fill | unread).all():
        unread |= unmeasured.grown(fill)
    plane = np.where(unread, np.nan, values.mean(-1, dtype=np.float64))
    low, high = np.quantile(plane[~unread], (0.01, 0.99))
    low, high = (low, high) if high > low else bulk(plane)
    if (level := unmeasured.clipping_level(values[~unread])) is not None:
        # White paper clips too, but it is not far brighter than the rest, as a light is.
        clipped: Any = (values >= level).any(-1)
        if clipped.mean() < 0.1:  # with what is left of each light's streak
            unread |= clipped | (
                unmeasured.grown(clipped, 16) & (plane > high + 0.1 * (high - low))
            )
            plane[unmeasured.grown(unread, 2)] = np.nan
    scaled = torch.from_numpy((plane - low) * (_CONTRAST / (high - low or 1))).float()
    return filled(scaled[None, None])[0][0, 0], torch.from_numpy(~unread).float()


def _best_part(image: Pixels) -> _Part:
    """Where there are the most edges in their rarest direction. It is chosen at a smaller size."""
    values, missing = _channels_last(image.source), image.missing()
    missing = None if missing is None else _channels_last(missing)
    if min(values.shape[:2]) < _LEAST_SIDE:
        raise _NoBlurError(f"it is too small to find a blur in, under {_LEAST_SIDE} pixels a side")
    window: Any = np.s_[:, :]
    if max(values.shape[:2]) > _PART:
        step = min(4, min(values.shape[:2]) // 32)
        few = np.s_[::step, ::step]
        plane, read = _brightness(values[few], None if missing is None else missing[few])
        down, across = sharpness.slopes(plane, 1.0) * (1 - dilated(1 - read, 3))
        sides = [min(n, _PART // step) for n in plane.shape]
        products = torch.stack([down * down, across * across, down * across])
        a, b, c = F.avg_pool2d(F.avg_pool2d(products, (1, sides[1]), (1, 4)), (sides[0], 1), (4, 1))
        least = a + b - torch.hypot(a - b, 2 * c)
        top, left = (
            4 * step * int(i) for i in np.unravel_index(least.argmax().item(), least.shape)
        )
        window = np.s_[top : top + _PART, left : left + _PART]
    plane, read = _brightness(values[window], None if missing is None else missing[window])
    # A camera's smoothing and JPEG take the finest noise, so it is measured at half the size too.
    both = torch.stack([plane, read])[:, None, None]
    halved = F.avg_pool2d(both[0], 2), F.avg_pool2d(both[1], 2) == 1
    sigma = max(white_level(both[0], both[1] > 0).item(), white_level(*halved).item())
    if smooth(plane[None, None], 2.0).std() <= 0.35 * sigma + 1e-6:
        raise _NoBlurError("it is flat or only noise, with no edge to find a blur from")
    usable = 1 - dilated(1 - read, 4)
    if usable.sum() < _LEAST_SIDE**2 / 2:
        raise _NoBlurError("too little of it is measured to find a blur in")
    return _Part(plane, usable, sigma, sharpness.edge_width(plane, usable))


def _judged(part: _Part, size: int | None) -> tuple[Tensor, str]:
    """The kernel, and words for it."""
    plane, usable, sigma, edges = part
    most = size - 1 + size % 2 if size else min(_LONGEST, int(min(plane.shape) / _SHARE) | 1)
    ripples = Ripples(plane, max(128, 2 * most))
    line, of_line = _straight_motion(ripples, most)
    kernel = blind_kernel(
        plane, usable, most, sigma, line, most if size else round(_ROOM * most) | 1
    )
    shake, text = kernel, f"a shake of {_length(kernel)} pixels"

    def cost(candidate: Tensor) -> float:
        return energy(plane, usable, candidate, _WEIGHT + 3 * sigma**2)

    # A bent path has nearly the spectrum of a line, and only the energy tells them apart.
    is_straight = ripples.unexplained(line) < min(_STRAIGHT, 0.85 * ripples.unexplained(kernel))
    if is_straight and cost(line) < _SIMPLER * cost(kernel):
        kernel, text = line, of_line
    width = (4 * math.pi * kernel.square().sum().item()) ** -0.5
    left, own = ripples.unexplained(kernel), cost(kernel)
    ratio = own / cost(plane.new_ones(1, 1))
    is_believed = any(left < share and ratio < limit for share, limit in _BELIEVED)
    if width < (_SHARP_IF_SOFT if edges > _SOFT_EDGE else _SHARP) and left > _BELIEVED[0][0]:
        raise _NoBlurError("it is sharp")
    if edges > _SOFT_EDGE and _is_round(kernel):
        simple, words = _soft_focus(kernel, edges, ripples)
        if len(simple) <= most and (not is_believed or cost(simple) < _SIMPLER * own):
            kernel, text, is_believed = simple, words, True
    if not is_believed or sharpness.steepness(plane, usable, kernel) > _STEEPEST:
        raise _NoBlurError("no one blur explains it")

    def deblur(candidate: Tensor) -> Tensor:
        level = max(sigma, _FOR_A_REFIT)
        return load_model(FOR_BLUR.gray)(plane[None, None], level, candidate, data_range=1)[0, 0]

    return refitted(plane, usable, kernel, deblur) if kernel is shake else kernel, text


def _strong_defocus(part: _Part, size: int | None) -> tuple[Tensor, str] | None:
    """A disc too wide to leave an edge, from the rings in the spectrum of a smaller copy."""
    if part.edges < _VERY_SOFT:
        return None
    most, found = min(_WIDEST, ((size or min(part.plane.shape) // 3) - 1) / 2), []
    for factor in (1, 2, 4):
        ripples = Ripples(F.avg_pool2d(part.plane[None], factor)[0], 128)
        radii = np.arange(*_RADII, 0.125)
        radii = radii[(factor * radii <= most) & (6 * radii < ripples.spectrum.size[0])].tolist()
        found += [(ripples.left_of_rings(defocus_kernel(x)), x, factor, ripples) for x in radii]
    if not found or (best := min(found, key=lambda x: x[0]))[0] > _OF_RINGS:
        return None
    # A Gaussian that sinks into the noise has one such ring, and a line has them in one direction.
    left, radius, factor, ripples = best
    gaussians = (gaussian_kernel(x * radius) for x in np.linspace(0.4, 1.2, 9).tolist())
    line = _straight_motion(ripples, round(3 * radius))[0]
    is_round = ripples.unexplained(defocus_kernel(radius)) < ripples.unexplained(line)
    if not is_round or min(map(ripples.left_of_rings, gaussians)) < 2 * left:
        return None
    return defocus_kernel(factor * radius), f"a disc with a radius of {factor * radius:.3g} pixels"


def _straight_motion(ripples: Ripples, most: int) -> tuple[Tensor, str]:
    """The line that explains the spectrum best, near the cepstrum's guess."""

    def line(motion: tuple[float, float]) -> Tensor:
        kernel = motion_kernel(min(max(motion[0], 1), most), motion[1])
        side = max(kernel.shape)
        return F.pad(kernel, [(side - n) // 2 for n in kernel.shape[::-1] for _ in range(2)])

    best = ripples.strongest_echo(most)
    for step in (0.5, 0.5, 0.25):
        (length, angle), turn = best, math.degrees(step / best[0])
        near = [(length + step * i, angle + turn * j) for i in (0, -1, 1) for j in (0, -1, 1)]
        best = min(near, key=lambda motion: ripples.unexplained(line(motion)))
    return line(best), f"a line of {best[0]:.3g} pixels at {best[1] % 180:.0f}°"


def _is_round(kernel: Tensor) -> bool:
    """Whether its core is a filled spot, and not a path."""
    core = kernel * (kernel > 0.1 * kernel.max())
    moments = core.nonzero().T.float().cov(correction=0, aweights=core[core > 0])
    narrow, wide = (torch.linalg.eigvalsh(moments) + 1 / 12).tolist()
    return wide < 4 * narrow and int(core.count_nonzero()) > 6 * math.sqrt(narrow * wide)


def _soft_focus(kernel: Tensor, edges: float, ripples: Ripples) -> tuple[Tensor, str]:
    """A disc if the spectrum has its rings, and otherwise a Gaussian."""
    gaussian, about = gaussian_kernel(_OF_EDGES * edges), math.sqrt(2) * spread(kernel)
    radii = (about * torch.linspace(0.6, 1.3, 29)).tolist()
    left, radius = min((ripples.unexplained(defocus_kernel(x)), x) for x in radii)
    if left < min(_BELIEVED[0][0], 0.9 * ripples.unexplained(gaussian)):
        return defocus_kernel(radius), f"a disc with a radius of {radius:.2g} pixels"
    return gaussian, f"a Gaussian of {_OF_EDGES * edges:.2g} pixels"


def _length(kernel: Tensor) -> int:
    places = kernel.nonzero()
    return int((places.amax(0) - places.amin(0)).max()) + 1
