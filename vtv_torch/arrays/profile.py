"""What is measured on an image before it is denoised. Users store these, so the names stay."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from ..estimation.jpeg import Quantisation
from ..estimation.noise_curve import NoiseCurve
from ..estimation.noise_statistics import NoiseStatistics
from .ranges import Scale


class PlaneNoise(NamedTuple):
    """The noise of one plane on [0, 1], in one of three forms, and how to bring a model to it."""

    level: Tensor | NoiseStatistics | NoiseCurve  # white; for a meter; or white, by brightness
    model: str | None = None  # the shipped one, if the caller names none
    repeats: int = 1  # how often at most each row or column is repeated
    enlargement: float = 1.0  # by interpolation
    jpeg: Quantisation | None = None  # if its errors are all the noise that there is


class ChannelProfile(NamedTuple):
    scale: Scale
    mosaic: bool = False
    noise: PlaneNoise | None = None  # otherwise each plane has its own
    rician: float | None = None  # σ in the image's units, if it is a magnitude


@dataclasses.dataclass(frozen=True, repr=False)
class NoiseProfile:
    """The range and the noise of each channel, from `measure_noise`. It can be pickled."""

    channels: tuple[ChannelProfile, ...]
    colors: int  # in each channel: 3 for RGB
    dtype: str

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The values of black and white in each channel."""
        return [(black, black + span) for black, span in (x.scale.range for x in self.channels)]

    def __repr__(self) -> str:
        return f"NoiseProfile(ranges={self.ranges}, colors={self.colors}, dtype={self.dtype!r})"
