"""Photographs, by plug and play, with their lights taken out first."""

import math

import torch
from torch import Tensor

from ...backends.filtering import convolved
from ...estimation.kernel_error import local_variance
from ...estimation.smoothing import dilated, smooth
from ...solver.fourier import transfer
from ...solver.richardson_lucy import Anscombe, Prior, richardson_lucy
from ..job import Job, shipped
from .observation import Observation, filled

_LEAST_NOISE = 0.9 / 255  # no real picture fits its kernel better, whatever its finest detail shows
_LEAST_GIVEN, _MOST_NOISE = 0.6 / 255, 12 / 255  # what the shipped models were trained on
_SPREAD = 2.5  # the most by which σ at white may exceed that in the shadows
_BLOTCHES = 1.0, 2.0  # pixels: the two Gaussians whose difference is their band
_FOR_BLOTCHES = 2.5 / 255
_LIGHT = 1.25  # what is brighter in the scene is a light, which the denoiser has never seen
_OVER = 1.04  # and so is what is this many times the clipping level
_STRONG = 2.2  # a light's peak; white paper overshoots less beside its print
_STEEP = 0.9  # of the clipping level: near a light, the picture falls below this within 2 pixels
_LIGHT_ERROR = 0.5  # the share of a light's streak that may be wrong
_OF_STREAK = 0.15  # at least this share of a light's streak is bright; noise has none
_NOISE_REACH = 4.0  # standard deviations
_LIGHT_STEPS = 20


def _grain(seen: Observation) -> float:
    """The white noise that is as strong as a camera's, in blotches of a few pixels.

    Demosaicing and the camera's own smoothing leave little of it in the finest detail. So it is
    measured on what the real-noise model removes from the middle of the picture.
    """
    side = min(max(round(0.4 * min(seen.source.shape[:2])), 96), 512)
    image, (fine, coarse) = filled(seen.middle(side)[None])[0], _BLOTCHES
    with torch.no_grad():
        removed = image - shipped("color-real")(image)
    of_white = (1 / fine**2 + 1 / coarse**2 - 4 / (fine**2 + coarse**2)) / (4 * math.pi)
    return math.sqrt((smooth(removed, fine) - smooth(removed, coarse)).square().mean() / of_white)


def least_noise(seen: Observation, job: Job) -> float:
    least = _LEAST_GIVEN if isinstance(job.sigma, float) else _LEAST_NOISE * job.strength
    # The denoiser has one level for all pixels, which the quietest must not set.
    least = max(least, seen.noise.variance(torch.tensor(1.0)).sqrt().item() / _SPREAD)
    if job.sigma is None and seen.source.shape[2:] == (3,) and not seen.is_white:
        grain = _grain(seen)  # whose blotches would turn into coloured speckle
        least = max(least, job.strength * (grain + min(grain / 2, _FOR_BLOTCHES)))
    return least


class Photograph:
    """Restores a tile ``(colours, H, W)``, given `least_noise` and the usual level."""

    def __init__(self, seen: Observation, job: Job, least: float, level: float) -> None:
        assert job.kernel is not None
        self.seen, self.model, self.least = seen, job.layer(seen.source.shape[-1] == 3), least
        self.kernel = job.kernel.reshape(1, -1, *job.kernel.shape[-job.dims :])
        self.spacing = job.spacing if job.dims == 3 else None
        # Stronger noise is that level, on a picture of less contrast.
        self.span = max(1.0, max(least, level) / _MOST_NOISE)

    def __call__(self, image: Tensor) -> Tensor:
        f, weights = filled(image[None])
        lights = streaks = torch.zeros(())
        if f.ndim == 4 and (bright := self._bright(f)).any():
            lights, streaks = torch.zeros_like(f), torch.zeros_like(f)
            part = self._around(bright)
            f[part], lights[part], streaks[part] = self._without_lights(
                f[part], bright[part], None if weights is None else weights[part]
            )
        variance = self.seen.noise.variance(smooth(f, 1.5) if self.seen.noise.gain else f)
        variance = variance.clamp_min(self.least**2) + (_LIGHT_ERROR * streaks).square()
        variance += self.seen.kernel_error**2 * local_variance(f)
        mask = None if weights is None else weights > 0
        bounds = None if self.seen.lowest is None else (self.seen.lowest, None)
        options = {"data_range": self.span, "bounds": bounds, "spacing": self.spacing, "initial": f}
        u = self.model(f, variance.sqrt(), self.kernel, mask, **options)
        return (u + lights)[0]

    def _bright(self, f: Tensor) -> Tensor:
        """What is far above white, or is clipped, where it falls as steeply as a light does."""
        noise = _NOISE_REACH * self.seen.noise.variance(f.new_ones(())).sqrt().item()
        level = min(_LIGHT + noise, self.seen.clipping or math.inf)
        if not (bright := f >= level).any():
            return bright
        steep = bright & (dilated(-f, 2) > noise - _STEEP * level)
        return (
            bright & (dilated(steep.to(f.dtype), max(self.kernel.shape)) > 0)
            if steep.any()
            else steep
        )

    def _around(self, bright: Tensor) -> tuple[slice, ...]:
        spans = (bright[0].any(0).any(axis).nonzero() for axis in (1, 0))
        ends = zip(spans, self.kernel.shape[2:], strict=True)
        reach = (slice(max(0, int(x[0]) - n), int(x[-1]) + n + 1) for x, n in ends)
        return slice(None), slice(None), *reach

    def _without_lights(
        self, f: Tensor, bright: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The picture that the rest of the scene would give; the lights; and their streaks."""
        clipped = None if self.seen.clipping is None else f >= self.seen.clipping
        dark = min(0.0, f.min().item())
        photons = Anscombe(1.0, 1e-2)
        kernel = self.kernel.to(f.device)
        u, frame = richardson_lucy(
            f - dark, kernel, photons, Prior(), _LIGHT_STEPS, weights, clipped
        )
        u, blur = u + dark, transfer(kernel, frame.outer)
        share = convolved(frame.pad(bright.to(f.dtype)), blur.conj(), frame.outer)
        lights = (u - min(_LIGHT, _OVER * (self.seen.clipping or math.inf))).clamp_min(0) * (
            share > _OF_STREAK
        )
        if self.seen.is_paper:
            lights *= dilated(u, 3) > _STRONG
        streaks = frame.crop(convolved(lights, blur, frame.outer))
        if clipped is not None:
            f = torch.where(
                clipped & (streaks > 0.02),
                f.maximum(frame.crop(convolved(u, blur, frame.outer))),
                f,
            )
        return (f - streaks).clamp_min(dark), frame.crop(lights), streaks
