"""How the variance of the noise grows with brightness, and its fit to a blurred image."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_CLIP = 10.0  # variances, beyond which a squared difference is an edge or an outlier
_KEPT = 0.997  # what that leaves of the mean square of Gaussian noise
_ROUNDS = 6
_MOST_SAMPLES = 100_000


class NoiseCurve(NamedTuple):
    """The variance is ``(gain · (mean - dark) + read)^power``, for a mean of at least ``dark``."""

    gain: float
    read: float
    dark: float = 0.0
    power: int = 1  # for photons; or 2, for speckle

    def variance(self, mean: Tensor) -> Tensor:
        return ((mean - self.dark).clamp_min(0) * self.gain + self.read) ** self.power

    def scaled(self, factor: float) -> "NoiseCurve":
        """For noise whose standard deviation is this many times larger."""
        factor **= 2 / self.power
        return self._replace(gain=self.gain * factor, read=self.read * factor)

    def stabilised(self, values: Tensor) -> Tensor:
        """Through Anscombe's transform or a logarithm, after which this noise has a σ of 1."""
        x = values - self.dark
        if self.power == 1:
            return 2 * x / (self.variance(values).sqrt() + self.read**0.5)
        above, below = x.clamp_min(0), x.clamp_max(0)
        return (above * (self.gain / self.read)).log1p() / self.gain + below / self.read

    def unstabilised(self, steady: Tensor) -> Tensor:
        above = steady.clamp_min(0)
        if self.power == 1:
            return self.dark + steady * (self.read**0.5 + self.gain * above / 4)
        return self.dark + self.read * ((above * self.gain).expm1() / self.gain + steady - above)

    def at_least(self, sigma: float) -> "NoiseCurve":
        return self._replace(read=max(self.read, sigma ** (2 / self.power)))

    def for_few_counts(self) -> "NoiseCurve":
        """One whose transform is nearly linear in the dark, where no transform evens the noise."""
        return self._replace(
            read=self.read + self.gain * (2 * self.gain if self.power == 1 else 0.01)
        )


def _three_taps(x: Tensor, centre: float, sides: float) -> Tensor:
    """Along rows and columns, without the pixels that the frame's edge reaches."""
    x = centre * x[..., 1:-1] + sides * (x[..., :-2] + x[..., 2:])
    return centre * x[..., 1:-1, :] + sides * (x[..., :-2, :] + x[..., 2:, :])


def _samples(image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Squares of the finest detail; the means that set their variance; and smoother means."""
    side = 1 / math.sqrt(6)
    detail = _three_taps(image, 2 * side, -side)[..., 1:-1, 1:-1]
    mean = _three_taps(image, 4 / 6, 1 / 6)[..., 1:-1, 1:-1]
    smooth = _three_taps(_three_taps(image, 1 / 3, 1 / 3), 1 / 3, 1 / 3)
    stride = smooth.numel() // _MOST_SAMPLES | 1
    detail, mean, smooth = (x.flatten()[::stride].double() for x in (detail, mean, smooth))
    usable = smooth.isfinite()
    return detail[usable].square(), mean[usable], smooth[usable]


def fit_noise_curve(image: Tensor, lowest: float) -> NoiseCurve:
    """From ``(..., H, W)``, where NaN marks what is not read. The scene is at least ``lowest``.

    A blur leaves little but noise in second differences along both axes. Their squares are fitted
    by reweighted least squares. The local mean is noisy too, which would flatten the line, so a
    smoother mean serves as its instrument.
    """
    if min(image.shape[-2:]) < 5:
        return NoiseCurve(0.0, 0.0, lowest)
    squares, mean, smooth = _samples(image)
    if not squares.any():
        return NoiseCurve(0.0, 0.0, lowest)
    least = max(lowest, smooth.min().item())
    mean, smooth = mean - least, (smooth - least).clamp_min(0)
    floor = 0.02 * squares.mean().item()
    gain, read = 0.0, 50 * floor
    for _ in range(_ROUNDS):
        variance = gain * smooth + read
        # One photon in the dark is no outlier. Flat areas of a drawing must not take all weight.
        kept = torch.minimum(squares, _CLIP * variance + gain**2) / _KEPT
        gain, read = _line(mean, kept, smooth, (variance + floor + gain**2).pow(-2))
        floor = min(floor, 0.1 * (gain * smooth.mean().item() + read))
        if floor == 0:
            break
    dark = max(lowest, least - read / gain) if gain else lowest
    return NoiseCurve(gain, max(0.0, read - gain * (least - dark)), dark)


def _line(x: Tensor, y: Tensor, instrument: Tensor, weights: Tensor) -> tuple[float, float]:
    """The slope and the intercept, of which neither is negative."""
    weights = weights / weights.sum()
    at, level = (weights @ x).item(), (weights @ y).item()
    centred = weights * (instrument - weights @ instrument)
    spread = (centred @ x).item()
    slope = max(0.0, (centred @ y).item() / spread) if spread > 0 else 0.0
    slope = min(slope, level / at) if at > 0 else slope
    return slope, max(0.0, level - slope * at)
