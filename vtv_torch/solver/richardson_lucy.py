"""Richardson–Lucy with momentum and total variation, for noise that grows with brightness.

The noise's variance is ``gain · mean + read``. With no ``read`` the data step is Richardson and
Lucy's, and with no ``gain`` it is Landweber's. It scales with the brightness at each pixel, so that
stars and a faint sky converge together, where ADMM has one penalty for both. The regulariser and
the momentum act on the generalised Anscombe transform of the scene, in which the noise has a
variance of 1 everywhere. Each step ends in a projection on the scenes that are nowhere negative.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import FUSED, loading, select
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


class _Terms(NamedTuple):
    """What the iterations share, on the frame."""

    blur: Tensor  # as a half spectrum
    f: Tensor
    weights: Tensor
    least: Tensor  # the residual's bound
    reach: Tensor  # the inverse of the share of each pixel's light that is seen
    floor: Tensor


def _plain(g: Tensor, terms: _Terms, noise: Anscombe, prior: Prior, momenta: list[float]) -> Tensor:
    (blur, f, weights, least, reach, floor), size = terms, g.shape[2:]
    u, adjoint = noise.inverse(g), blur.conj().resolve_conj()
    for momentum in [*momenta, None]:  # the data step comes last, since it restores the flux
        mean = convolved(u, blur, size).clamp_min_(0)
        residual = (f - mean).clamp_min_(least).mul_(weights).div_(noise.variance(mean))
        step = convolved(residual, adjoint, size)
        u = u.addcmul_(step.mul_(reach), noise.variance(u)).clamp_min_(floor)
        if momentum is not None:
            before, g = g, prior.step(noise.forward(u)).clamp_min_(0)
            u = noise.inverse(torch.lerp(g, before, -momentum).clamp_min_(0))
    return u


def _fused(
    g: Tensor, terms: _Terms, noise: Anscombe, prior: Prior, momenta: list[float], frame: Frame
) -> Tensor:
    dims = g.ndim - 2
    constants = [*noise, math.sqrt(noise.read), prior.slope, _SOFT_SLOPE**2, 1 / _STEEP]
    constants += [prior.curvature * _SOFT_CURVATURE, _SOFT_CURVATURE**2, 0.0]
    constants += [x**2 for x in (0.0, *prior.inverse_spacing)[-3:]]
    first = (frame.outer[0] - frame.inner[0]) // 2
    inner = (first, first + frame.inner[0]) if dims == 3 else (0, 1)
    g = g.clone(memory_format=torch.contiguous_format)
    both = noise.inverse(g), g
    for place in itertools.product(*map(range, g.shape[:2])):
        own = (x.expand(*g.shape[:2], *x.shape[2:])[place] for x in (*both, *terms))
        u, transform, *rest = (x if dims == 3 else x[None] for x in own)
        loading.cpu("lucy.launch").iterate((u, transform), rest, inner, constants, momenta)
    return both[0]


def richardson_lucy(
    f: Tensor,
    kernel: Tensor,
    noise: Anscombe,
    prior: Prior,
    iterations: int,
    weights: Tensor | None = None,
    clipped: Tensor | None = None,
    floor: Tensor | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Frame]:
    """The scene behind ``(samples, channels, [D,] H, W)``, and the wider frame that it lies on.

    ``weights`` are from 0 to 1, and ``f`` holds a first guess where they are 0. Where ``clipped``,
    the blurred scene is only known to be at least ``f``. The scene stays above ``floor``, which is
    at least 0. There is no gradient.
    """
    sides = zip(f.shape[2:], kernel.shape[2:], (8, 8, 16)[2 - f.ndim :], strict=True)
    size = tuple(fast_size(n + math.ceil(_MARGIN * (m - 1)) + 2, step) for n, m, step in sides)
    frame, blur = Frame(tuple(f.shape[2:]), size), transfer(kernel, size)
    weights = frame.pad(torch.ones_like(f) if weights is None else weights.expand_as(f))
    seen = convolved((weights > 0).to(f.dtype), blur.conj(), size)
    zero = f.new_zeros([1] * f.ndim)
    terms = _Terms(
        blur,
        frame.pad(f),
        weights,
        zero - math.inf if clipped is None else frame.pad(zero.where(clipped, -math.inf)),
        seen.clamp_min_(_LEAST_SEEN).reciprocal_(),
        zero if floor is None else frame.mirror(floor),
    )
    g = noise.forward(convolved(frame.mirror(f), blur.conj(), size).clamp_min_(0))
    momenta = [k / (k + prior.damping) for k in range(1, iterations)]
    try:
        if select(backend, f.device, False) is FUSED and loading.cpu("lucy.launch").takes(size):
            return _fused(g, terms, noise, prior, momenta, frame), frame
    except loading.KernelError as error:
        if backend != "auto":
            raise
        loading.give_up(error)
    return _plain(g, terms, noise, prior, momenta), frame
