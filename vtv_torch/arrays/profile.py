"""What is measured on an image before it is denoised. Users store these, so the names stay."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from ..estimation.jpeg import Quantisation
from ..estimation.noise_curve import NoiseCurve
from ..estimation.noise_statistics import NoiseStatistics
from .ranges import Scale


class NoiseModel(NamedTuple):
    """The noise of one plane on [0, 1], and what whitens it."""

    # White; for a meter; or white by brightness, with one curve for each of R, G and B.
    level: Tensor | NoiseStatistics | NoiseCurve | tuple[NoiseCurve, ...]
    model: str | None = None  # the shipped one, if the caller names none
    repeats: int = 1  # how often at most each row or column is repeated
    enlargement: float = 1.0  # by interpolation
    jpeg: Quantisation | None = None  # if its errors are all the noise that there is
    share: float = 1.0  # of the change that is made, by the evidence that this is noise
    varies: bool = False  # whether the curves have a factor that changes over the frame
    period: int = 1  # of a mosaic
    # Its rows are the components of a mosaic's sites; or of RGB, each with an offset last.
    basis: Tensor | None = None
    parts: tuple["NoiseModel", ...] = ()  # for those of RGB, in the place of ``level``
    top: float = 1.0  # the brightness that the curves take to white
    keeps_flux: bool = False  # whether the mean that the model has removed is given back

    @property
    def curves(self) -> tuple[NoiseCurve, ...]:
        if isinstance(self.level, Tensor | NoiseStatistics):
            return ()
        return (self.level,) if isinstance(self.level, NoiseCurve) else self.level


PlaneNoise = NoiseModel  # as the profiles of 0.3 name it


class ChannelProfile(NamedTuple):
    scale: Scale
    mosaic: int = 1  # its period. The profiles of 0.3 have true for 2, and false for 1.
    noise: NoiseModel | None = None  # otherwise each plane has its own
    rician: float | None = None  # σ in the image's units, if it is a magnitude

    @property
    def period(self) -> int:
        return self.mosaic + isinstance(self.mosaic, bool)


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
