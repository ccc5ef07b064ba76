"""Give each plane its `NoiseModel`: the one that was stated, or one from a bounded sample."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation.mosaic import sites
from ..estimation.noise_statistics import BLOCK, NoiseStatistics, noise_statistics
from ..estimation.tone import Windows
from ..estimation.white_noise import white_level
from .image import Image, Pixels, either
from .models import Model, Solver, load_model
from .noise_kinds import find_noise
from .profile import NoiseModel
from .ranges import Scale
from .request import Sigma

SAMPLE, _MIDDLE = 4_000_000, 1024  # values in the bands; and the side of the middle


class Sample(NamedTuple):
    """What is measured of a plane. Both are ``(C, [D,] H, W)``, with NaN for what is missing."""

    bands: Tensor  # of rows, spread over it
    middle: Tensor
    corner: tuple[int, int]  # where that begins


def _whole_blocks(marks: np.ndarray) -> np.ndarray:
    """Each block that is marked anywhere, unless few others are left.

    A block that is partly padding would pass for one of the flattest, and lower the estimate.
    """
    planes = torch.from_numpy(marks[..., 0]).reshape(-1, *marks.shape[-3:-1]).float()
    blocks = F.max_pool2d(planes, BLOCK, ceil_mode=True)
    if (blocks == 0).sum() < 4:
        return marks
    wide = blocks.repeat_interleave(BLOCK, -1).repeat_interleave(BLOCK, -2)
    return wide[:, : marks.shape[-3], : marks.shape[-2]].reshape(marks.shape).numpy() > 0


def read_sample(part: Pixels, scale: Scale, skips_padding: bool = True) -> Tensor:
    """``(C, [D,] H, W)``, with NaN for what is not to be measured."""
    padded = either(scale.padded(part.source)) if skips_padding else None
    blocks = None if padded is None else _whole_blocks(padded)
    image = scale.to_tensor(part.source)
    if (missing := either(scale.holes(part), part.nodata, blocks)) is None:
        return image
    return image.masked_fill_(torch.from_numpy(missing).movedim(-1, 0), math.nan)


def sites_of(image: Image, period: int) -> list[Any]:
    """The planes of a mosaic."""
    return [image.cut((..., *site)) for site in sites(period)]


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """Gives the noise of a channel's planes, in the form that its model takes."""

    scale: Scale
    model: Model
    sigma: Sigma
    finds_any: bool = False  # whether it may be of any kind, and may call for another model
    known: NoiseModel | None = None  # from a profile
    period: int = 1  # of a mosaic
    is_joint: bool = False  # whether its planes are restored together

    @property
    def layer(self) -> Solver:
        return load_model(self.model)

    @property
    def rows(self) -> int:
        """In each band of a sample."""
        rows = 1 if self.layer.dims == 3 else BLOCK if self.layer.meter else 8
        return math.lcm(rows, self.period) if self.is_joint else rows

    def given(self) -> NoiseModel | None:
        """The level that the caller or the model's training has set."""
        if level := self.layer.trained_sigma:
            return NoiseModel(torch.tensor(level))
        if isinstance(self.sigma, float):
            return NoiseModel(torch.tensor(self.sigma / self.scale.span, dtype=torch.float32))
        return None

    def of(self, planes: Sequence[Image]) -> Any:
        """One `NoiseModel` for all of these planes."""
        return self.known or self.given() or planes[0].submit(self.measure, self.sample(planes))

    def shared(self, planes: Sequence[Image]) -> Any:
        """The same, where these may be mosaics whose planes are restored apart."""
        period = 1 if self.is_joint else self.period
        return self.of([site for plane in planes for site in sites_of(plane, period)])

    def sample(self, planes: Sequence[Image]) -> Any:
        """A `Sample` of one plane, or of several that have the same noise, one below the other."""
        bands, one = (
            [x.bands(SAMPLE // len(planes), self.rows) for x in planes],
            planes[len(planes) // 2],
        )
        is_whole = len(planes) == 1 and max(one.size) <= _MIDDLE
        middle = one.middle(_MIDDLE) if self.finds_any and not is_whole else None
        return one.submit(self._read, bands, middle, one.size)

    def _read(self, parts: list[Pixels], middle: Pixels | None, size: Sequence[int]) -> Sample:
        bands = [read_sample(x, self.scale) for x in parts]
        if len(bands) > 1:
            height, width = (min(x.shape[axis] for x in bands) for axis in (-2, -1))
            height = height // self.rows * self.rows or height // self.period * self.period
            bands = [torch.cat([x[..., : height or None, :width] for x in bands], dim=-2)]
        top, left = (max(0, n - _MIDDLE) // 2 for n in size[-2:])
        square = bands[0] if middle is None else read_sample(middle, self.scale)
        return Sample(bands[0], square, (top, left))

    @torch.no_grad()
    def measure(self, sample: Sample) -> NoiseModel:
        if self.finds_any and len(sample.bands) in (1, 3):  # the meter alone reads CMYK
            period = self.period if self.is_joint else 1
            return find_noise(*sample, period, isinstance(self.scale.tone, Windows))
        level = level_for(self.layer, sample.bands)
        return NoiseModel(level if isinstance(level, NoiseStatistics) else level.reshape(()))


def level_for(layer: Solver, image: Tensor) -> Any:
    """From all of the sample, and 0 if that is clean. A layer by itself never finds 0."""
    missing, f = image.isnan()[None], image[None]
    f, mask = (f.masked_fill(missing, 0), ~missing) if missing.any() else (f, None)
    return white_level(f, mask) if layer.meter is None else noise_statistics(f, mask, layer.color)
