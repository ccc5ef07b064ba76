"""Stacks, and planes that are mostly dark: fluorescence and the sky, by Richardson–Lucy."""

import math

from torch import Tensor

from ...estimation.kernel_error import local_variance, spread
from ...estimation.noise_curve import NoiseCurve
from ...estimation.smoothing import dilated, smooth
from ...solver.richardson_lucy import Anscombe, Prior, richardson_lucy
from ..job import Job
from .observation import Observation, filled, flat_kernel

_ITERATIONS = 24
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


def contrast(seen: Observation) -> float:
    """That of the structures, in units of the noise. Empty space does not lower it."""
    (dark, noise), image = _dark_and_noise(seen), filled(seen.sample()[None].flatten(1, -3))[0]
    g = noise.forward((smooth(image, 1.5) - dark).clamp_min(0))
    squares = (g - g.mean()).double().square()
    return max(1e-3, (squares.square().sum() / squares.sum().clamp_min(1e-30)).sqrt().item())


def _background(f: Tensor, reach: int, noise: Anscombe) -> Tensor:
    """The least that a plane has nearby. Without it as a bound, each star digs a dark ring."""
    least = smooth(-dilated(-smooth(f, 1.0), reach), reach / 2).clamp_min_(0)
    return (least - noise.variance(least).sqrt()).clamp_min_(0)


class Emission:
    """Restores a tile ``(colours, [D,] H, W)``."""

    def __init__(self, seen: Observation, job: Job, contrast: float) -> None:
        assert job.kernel is not None
        self.kernel = job.kernel.reshape(1, -1, *job.kernel.shape[-job.dims :])
        self.clipping, self.kernel_error = seen.clipping, _OF_KERNEL_ERROR * seen.kernel_error
        self.dark, self.noise = _dark_and_noise(seen)
        self.has_background = job.dims == 2 and seen.lowest is not None
        noisiness = min(0.04, self.kernel.square().sum().sqrt().item() / contrast)
        sides = job.spacing if job.dims == 3 else (1.0, 1.0)
        self.prior = Prior(
            _SLOPE,
            min(
                _CURVATURE * math.sqrt(max(noisiness, _IN_A_PLANE * (job.dims == 2))),
                _MOST_CURVATURE,
            ),
            Prior().damping * max(1, 100 * noisiness),
            (_ALONG_Z, 1.0, 1.0) if sides is None else tuple(min(sides) / x for x in sides),
        )

    def _weights(self, f: Tensor) -> Tensor:
        """The noise's share of the variance. The rest is the kernel's error, slice by slice."""
        planes = f.movedim(1, -3).flatten(0, -4)
        noise = self.noise.variance(smooth(planes, 1.0).clamp_min(0))
        share = noise / (noise + self.kernel_error**2 * local_variance(planes))
        return share.clamp_min_(_LEAST_WEIGHT).reshape(f.movedim(1, -3).shape).movedim(-3, 1)

    def __call__(self, image: Tensor) -> Tensor:
        clipped = None if self.clipping is None else image[None] >= self.clipping
        f, read = filled(image[None] - self.dark)
        weights, floor = self._weights(f) * (1 if read is None else read), None
        if self.has_background:
            reach = round(3 + 3 * spread(flat_kernel(self.kernel[0])) / math.sqrt(2))
            floor = _background(f, reach, self.noise)
        u, frame = richardson_lucy(
            f,
            self.kernel.to(f.device),
            self.noise,
            self.prior,
            _ITERATIONS,
            weights,
            clipped,
            floor,
        )
        return frame.crop(u)[0] + self.dark
