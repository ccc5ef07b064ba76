"""Stacks, and planes that are mostly dark: fluorescence and the sky, by Richardson–Lucy."""

import math

from torch import Tensor

from ....estimation.kernel_error import local_variance, spread
from ....estimation.noise_curve import NoiseCurve
from ....estimation.smoothing import dilated, smooth
from ....model.tiling import Tiling
from ....solver.holes import filled
from ....solver.richardson_lucy import Anscombe, Prior, richardson_lucy
from ...image import Pixels
from ...profile import NoiseModel
from ...tiles import for_blur
from .base import Deconvolution, Setup, with_less_blur
from .observation import Observation, flat_kernel

_ITERATIONS = 24
_OF_VOLUMES = Tiling(12, block_side=200)
_SLOPE, _CURVATURE = 0.036, 0.14  # tuned on simulated stacks, as is the damping
_MOST_CURVATURE = 0.025  # a longer step would overshoot
_IN_A_PLANE = 0.02  # the least noisiness: there the bound would turn the sky's noise into specks
_OF_KERNEL_ERROR = 0.2  # the bound absorbs the rest of it
_LEAST_WEIGHT = 0.03
_ALONG_Z = 0.6  # the weight of a difference between slices, if their distance is not known
# Even under white noise, bright parts get the longer steps that make points converge. The gain is
# at least the first of these, and as far as the second where there is noise to match.
_LEAST_GAIN, _USUAL_GAIN = 1e-4, 3e-3


def _transform(noise: NoiseCurve) -> Anscombe:
    gain = max(noise.gain, _LEAST_GAIN, min(_USUAL_GAIN, 100 * noise.read))
    return Anscombe(gain, max(noise.read, (0.02 * gain) ** 2))


def _dark_and_noise(seen: Observation) -> tuple[float, Anscombe]:
    if seen.lowest is None:  # signed data get a bound that they don't reach
        return 2 * seen.noise.dark - 1, Anscombe(0.0, max(seen.noise.read, 1e-6))
    return seen.noise.dark, _transform(seen.noise)


def _contrast(seen: Observation, sample: Tensor) -> float:
    """That of the structures, in units of the noise. Empty space does not lower it."""
    (dark, noise), image = _dark_and_noise(seen), filled(sample[None].flatten(1, -3))[0]
    g = noise.forward((smooth(image, 1.5) - dark).clamp_min(0))
    squares = (g - g.mean()).double().square()
    return max(1e-3, (squares.square().sum() / squares.sum().clamp_min(1e-30)).sqrt().item())


def _background(f: Tensor, reach: int, noise: Anscombe) -> Tensor:
    """The least that a plane has nearby. Without it as a bound, each star digs a dark ring."""
    least = smooth(-dilated(-smooth(f, 1.0), reach), reach / 2).clamp_min_(0)
    return (least - noise.variance(least).sqrt()).clamp_min_(0)


def _weights(f: Tensor, noise: Anscombe, kernel_error: float) -> Tensor:
    """The noise's share of the variance. The rest is the kernel's error, slice by slice."""
    planes = f.movedim(1, -3).flatten(0, -4)
    variance = noise.variance(smooth(planes, 1.0).clamp_min(0))
    share = variance / (variance + kernel_error**2 * local_variance(planes))
    return share.clamp_min_(_LEAST_WEIGHT).reshape(f.movedim(1, -3).shape).movedim(-3, 1)


class Emission(Deconvolution):
    @property
    def keeps_flux(self) -> bool:
        """A stack's sum is not its objects': much of their light falls outside of it."""
        return self.dims == 2

    def tiling(self, noise: NoiseModel | None) -> Tiling:
        tiling = _OF_VOLUMES if self.dims == 3 else Tiling()
        return for_blur(tiling, self.kernel)._replace(is_grid=True)

    def dark(self, seen: Observation) -> float:
        return _dark_and_noise(seen)[0]

    def prepare(self, image: Pixels, seen: Observation) -> Setup:
        seen = super().prepare(image, seen).seen
        gain = with_less_blur(self.kernel, seen.distrust).square().sum().sqrt().item()
        noisiness = min(0.04, gain / _contrast(seen, seen.sample(image)))
        curvature = _CURVATURE * math.sqrt(max(noisiness, _IN_A_PLANE * (self.dims == 2)))
        sides = self.spacing if self.dims == 3 else (1.0, 1.0)
        weights = (_ALONG_Z, 1.0, 1.0) if sides is None else tuple(min(sides) / x for x in sides)
        damping = Prior().damping * max(1, 100 * noisiness)
        return Setup(seen, Prior(_SLOPE, min(curvature, _MOST_CURVATURE), damping, weights))

    def solve(self, setup: Setup, tile: Tensor) -> Tensor:
        (seen, prior), floor = setup, None
        (dark, noise), kernel = _dark_and_noise(seen), with_less_blur(self.kernel, seen.distrust)
        clipped = None if seen.clipping is None else tile[None] >= seen.clipping
        f, read = filled(tile[None] - dark)
        weights = _weights(f, noise, _OF_KERNEL_ERROR * seen.kernel_error)
        weights = weights if read is None else weights * read
        if self.dims == 2 and seen.lowest is not None:
            reach = round(3 + 3 * spread(flat_kernel(kernel[0])) / math.sqrt(2))
            floor = _background(f, reach, noise)
        kernel = kernel.to(f.device)
        u, frame = richardson_lucy(f, kernel, noise, prior, _ITERATIONS, weights, clipped, floor)
        return frame.crop(u)[0] + dark
