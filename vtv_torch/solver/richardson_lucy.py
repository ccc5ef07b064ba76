"""Richardson–Lucy with momentum and total variation, for noise that grows with brightness.

The noise's variance is ``gain · mean + read``. With no ``read`` the data step is Richardson and
Lucy's, and with no ``gain`` it is Landweber's. It scales with the brightness at each pixel, so that
stars and a faint sky converge together, where ADMM has one penalty for both. The regulariser and
the momentum act on the generalised Anscombe transform of the scene, in which the noise has a
variance of 1 everywhere. Each step ends in a projection on the scenes that are nowhere negative.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.filtering import convolved
from .boundary import Frame
from .fourier import fast_size, transfer

_MARGIN = 0.75  # of the kernel's side: opposite edges share the scene that only its skirts reach
_LEAST_SEEN = 0.05  # of a pixel's light, under which its step grows no further
# In the transform's units: where each penalty turns from a square to an absolute value, and the
# slope above which total variation fades, so that it does not flatten stars.
_SOFT_SLOPE, _SOFT_CURVATURE, _STEEP = 0.22, 2.0, 20.0


class Anscombe(NamedTuple):
    gain: float
    read: float  # above 0

    def variance(self, u: Tensor) -> Tensor:
        return u.mul(self.gain).add_(self.read)

    def forward(self, u: Tensor) -> Tensor:
        return u / self.variance(u).sqrt_().add_(math.sqrt(self.read)).mul_(0.5)

    def inverse(self, g: Tensor) -> Tensor:
        return g.mul(self.gain / 4).add_(math.sqrt(self.read)).mul_(g)


class Prior(NamedTuple):
    """The weights of total variation, and of the Laplacian's norm, which keeps ramps smooth."""

    slope: float = 0.0
    curvature: float = 0.0
    damping: float = 3.3  # the momentum at step k is k / (k + this)
    inverse_spacing: tuple[float, ...] = (1.0, 1.0, 1.0)  # at most 1

    def step(self, g: Tensor) -> Tensor:
        """One step down the gradient, on a periodic frame."""
        axes = range(2, g.ndim)
        factors = self.inverse_spacing[-len(axes) :]
        slopes = [g.roll(-1, axis).sub_(g) for axis in axes]
        slopes = [x if k == 1 else x.mul_(k) for x, k in zip(slopes, factors, strict=True)]
        norm = torch.full_like(g, _SOFT_SLOPE**2)
        for slope in slopes:
            norm.addcmul_(slope, slope)
        weight = norm.sqrt().add_(norm, alpha=1 / _STEEP).reciprocal_().mul_(self.slope)
        bend = _divergence(slopes, factors)
        bend = bend.mul_(bend.square().add_(_SOFT_CURVATURE**2).rsqrt_())
        bend = bend.mul_(self.curvature * _SOFT_CURVATURE)
        for axis, slope, factor in zip(axes, slopes, factors, strict=True):
            slope.mul_(weight).sub_(bend.roll(-1, axis).sub_(bend), alpha=factor)
        return _divergence(slopes, factors).add_(g)


def _divergence(slopes: list[Tensor], factors: tuple[float, ...]) -> Tensor:
    total = torch.zeros_like(slopes[0])
    for axis, (slope, factor) in enumerate(zip(slopes, factors, strict=True), 2):
        total.sub_(slope.roll(1, axis).sub_(slope), alpha=factor)
    return total


def richardson_lucy(
    f: Tensor,
    kernel: Tensor,
    noise: Anscombe,
    prior: Prior,
    iterations: int,
    weights: Tensor | None = None,
    clipped: Tensor | None = None,
    floor: Tensor | None = None,
) -> tuple[Tensor, Frame]:
    """The scene behind ``(samples, channels, [D,] H, W)``, and the wider frame that it lies on.

    ``weights`` are from 0 to 1, and ``f`` holds a first guess where they are 0. Where ``clipped``,
    the blurred scene is only known to be at least ``f``. The scene stays above ``floor``, which is
    at least 0. There is no gradient.
    """
    sides = zip(f.shape[2:], kernel.shape[2:], strict=True)
    size = tuple(fast_size(n + math.ceil(_MARGIN * (m - 1)) + 2, 8) for n, m in sides)
    frame = Frame(tuple(f.shape[2:]), size)
    blur = transfer(kernel, size)
    adjoint = blur.conj().resolve_conj()
    weights = frame.pad(torch.ones_like(f) if weights is None else weights.expand_as(f))
    reach = (
        convolved((weights > 0).to(f.dtype), adjoint, size).clamp_min_(_LEAST_SEEN).reciprocal_()
    )
    least = None if clipped is None else frame.pad(torch.where(clipped, 0.0, -math.inf))
    g = ahead = noise.forward(convolved(frame.mirror(f), adjoint, size).clamp_min_(0))
    f, floor = frame.pad(f), f.new_zeros(()) if floor is None else frame.mirror(floor)
    for k in range(1, iterations + 1):
        u = noise.inverse(ahead)
        mean = convolved(u, blur, size).clamp_min_(0)
        residual = f - mean if least is None else torch.maximum(f - mean, least)
        step = convolved(residual.mul_(weights).div_(noise.variance(mean)), adjoint, size)
        u = u.addcmul_(step.mul_(reach), noise.variance(u)).clamp_min_(floor)
        if k < iterations:  # the data step comes last, since it restores the flux
            before, g = g, noise.forward(u)
            g = prior.step(g).clamp_min_(0) if prior.slope else g
            ahead = torch.lerp(g, before, -k / (k + prior.damping)).clamp_min_(0)
    return u, frame
