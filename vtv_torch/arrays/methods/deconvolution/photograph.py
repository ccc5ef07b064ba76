"""Photographs, by plug and play, with their lights taken out first."""

import math

import numpy as np
import torch
from torch import Tensor

from ....backends.filtering import convolved
from ....estimation.kernel_error import local_variance
from ....estimation.smoothing import dilated, smooth
from ....solver.fourier import transfer
from ....solver.holes import filled
from ....solver.richardson_lucy import Anscombe, Prior, richardson_lucy
from ...image import Pixels
from ...models import FOR_ANY_NOISE, load_model
from .base import Deconvolution, Setup, with_less_blur
from .observation import Observation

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


def _grain(image: Pixels, seen: Observation) -> float:
    """The white noise that is as strong as a camera's, in blotches of a few pixels.

    Demosaicing and the camera's own smoothing leave little of it in the finest detail. So it is
    measured on what the real-noise model removes from the middle of the picture.
    """
    side = min(max(round(0.4 * min(image.size)), 96), 512)
    f, (fine, coarse) = filled(seen.middle(image, side)[None])[0], _BLOTCHES
    with torch.no_grad():
        removed = f - load_model(FOR_ANY_NOISE.color)(f)
    of_white = (1 / fine**2 + 1 / coarse**2 - 4 / (fine**2 + coarse**2)) / (4 * math.pi)
    return math.sqrt((smooth(removed, fine) - smooth(removed, coarse)).square().mean() / of_white)


class Photograph(Deconvolution):
    def prepare(self, image: Pixels, seen: Observation) -> Setup:
        """With the least noise that any pixel is given."""
        seen = super().prepare(image, seen).seen
        least = _LEAST_GIVEN if isinstance(self.sigma, float) else _LEAST_NOISE * self.strength
        # The denoiser has one level for all pixels, which the quietest must not set.
        least = max(least, seen.noise.variance(torch.tensor(1.0)).sqrt().item() / _SPREAD)
        if self.sigma is None and (self.dims, image.colors) == (2, 3) and not seen.is_white:
            grain = _grain(image, seen)  # whose blotches would turn into coloured speckle
            least = max(least, self.strength * (grain + min(grain / 2, _FOR_BLOTCHES)))
        return Setup(seen, least)

    def solve(self, setup: Setup, tile: Tensor) -> Tensor:
        (seen, least), (f, weights) = setup, filled(tile[None])
        kernel, lights = with_less_blur(self.kernel, seen.distrust), torch.zeros(())
        streaks = lights
        if f.ndim == 4 and (bright := _bright(f, seen, max(kernel.shape))).any():
            lights, streaks, part = (
                torch.zeros_like(f),
                torch.zeros_like(f),
                _around(bright, kernel),
            )
            f[part], lights[part], streaks[part] = _without_lights(
                f[part], bright[part], None if weights is None else weights[part], kernel, seen
            )
        variance = seen.noise.variance(smooth(f, 1.5) if seen.noise.gain else f)
        variance = variance.clamp_min(least**2) + (_LIGHT_ERROR * streaks).square()
        variance += seen.kernel_error**2 * local_variance(f)
        u = self.layer(
            f,
            variance.sqrt(),
            kernel,
            None if weights is None else weights > 0,
            # Noise beyond the model's is that level, on a picture of less contrast.
            data_range=max(1.0, max(least, seen.level) / _MOST_NOISE),
            bounds=None if seen.lowest is None else (seen.lowest, None),
            spacing=self.spacing if self.dims == 3 else None,
            initial=f,
        )
        return (u + lights)[0]


def _bright(f: Tensor, seen: Observation, reach: int) -> Tensor:
    """What is far above white, or is clipped, where it falls as steeply as a light does."""
    noise = _NOISE_REACH * seen.noise.variance(f.new_ones(())).sqrt().item()
    level = min(_LIGHT + noise, seen.clipping or math.inf)
    if not (bright := f >= level).any():
        return bright
    steep = bright & (dilated(-f, 2) > noise - _STEEP * level)
    return bright & (dilated(steep.to(f.dtype), reach) > 0) if steep.any() else steep


def _around(bright: Tensor, kernel: Tensor) -> tuple[slice, ...]:
    spans = (bright[0].any(0).any(axis).nonzero() for axis in (1, 0))
    ends = zip(spans, kernel.shape[2:], strict=True)
    return np.s_[:, :, *(slice(max(0, int(x[0]) - n), int(x[-1]) + n + 1) for x, n in ends)]


def _without_lights(
    f: Tensor, bright: Tensor, weights: Tensor | None, kernel: Tensor, seen: Observation
) -> tuple[Tensor, Tensor, Tensor]:
    """The picture that the rest of the scene would give; the lights; and their streaks."""
    clipped = None if seen.clipping is None else f >= seen.clipping
    dark, photons, kernel = min(0.0, f.min().item()), Anscombe(1.0, 1e-2), kernel.to(f.device)
    u, frame = richardson_lucy(f - dark, kernel, photons, Prior(), _LIGHT_STEPS, weights, clipped)
    u, blur = u + dark, transfer(kernel, frame.outer)
    share = convolved(frame.pad(bright.to(f.dtype)), blur.conj(), frame.outer)
    white = min(_LIGHT, _OVER * (seen.clipping or math.inf))
    lights = (u - white).clamp_min(0) * (share > _OF_STREAK)
    if seen.is_paper:
        lights *= dilated(u, 3) > _STRONG
    streaks = frame.crop(convolved(lights, blur, frame.outer))
    if clipped is not None:
        predicted = frame.crop(convolved(u, blur, frame.outer))
        f = torch.where(clipped & (streaks > 0.02), f.maximum(predicted), f)
    return (f - streaks).clamp_min(dark), frame.crop(lights), streaks
