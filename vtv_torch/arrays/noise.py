"""Find out what noise a plane has. The meter decides, but for the kinds that mislead it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation import enlargement, jpeg
from ..estimation.flat_blocks import Tones, tones
from ..estimation.mosaic import LOW_LINE, SITES, mosaic_noise
from ..estimation.noise_curve import NoiseCurve
from ..estimation.noise_statistics import (
    BLOCK,
    NoiseStatistics,
    flattest_only,
    noise_statistics,
    position,
)
from ..estimation.tone import Windows
from ..estimation.unmeasured import least_step
from ..estimation.white_noise import white_level
from . import report
from .image import Image, Pixels, either
from .models import FOR_A_CAMERA, FOR_WHITE_NOISE, Model, Solver, load_model
from .profile import PlaneNoise
from .ranges import Scale
from .request import Sigma

SAMPLE, _MIDDLE = 4_000_000, 1024  # values in the bands; and the side of the middle
_STRONG = 0.02  # of the range: no clean picture has this much in its finest detail
_AGREED = 0.6, 1.4, 1.8  # the meter over the curve: least; most for counts; most for other noise
_FEW_TIES = 0.02  # of the 2×2 squares
_CAUTION = 0.75  # on a reading that was forced
_FEW_PHOTONS = 25
_OF_A_CAMERA = 0.6  # the fineness of its grain, at most
_TONES = np.array([0.1, 0.3, 0.6])
_DITHER = 0.05  # of the noise


class Sample(NamedTuple):
    """What is measured of a plane. Both are ``(C, [D,] H, W)``, with NaN for what is not read."""

    bands: Tensor  # of rows, spread over it
    middle: Tensor
    corner: tuple[int, int]  # where that begins
    is_deep: bool  # whether it has more values than 8 bits hold
    has_windows: bool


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


def sites_of(image: Image) -> list[Any]:
    """The four planes of a mosaic."""
    return [image.cut((..., *site)) for site in SITES]


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """Gives the noise of a channel's planes, in the form that its model takes."""

    scale: Scale
    model: Model
    sigma: Sigma
    finds_any: bool = False  # whether it may be of any kind, and may call for another model
    known: PlaneNoise | None = None  # from a profile

    @property
    def layer(self) -> Solver:
        return load_model(self.model)

    @property
    def rows(self) -> int:
        """In each band of a sample."""
        return 1 if self.layer.dims == 3 else BLOCK if self.layer.meter else 8

    def given(self) -> PlaneNoise | None:
        """The level that the caller or the model's training has set."""
        if level := self.layer.trained_sigma:
            return PlaneNoise(torch.tensor(level))
        if isinstance(self.sigma, float):
            return PlaneNoise(torch.tensor(self.sigma / self.scale.span, dtype=torch.float32))
        return None

    def of(self, planes: Sequence[Image], mosaic: bool = False) -> Any:
        """One `PlaneNoise` for these planes, and for the four of each mosaic."""
        planes = [site for x in planes for site in sites_of(x)] if mosaic else planes
        found = self.known or self.given()
        return found or planes[0].submit(self._measure, self.sample(planes), mosaic * len(planes))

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
            cut = [x[..., : height // BLOCK * BLOCK or height, :width] for x in bands]
            bands = [torch.cat(cut, dim=-2)]
        top, left = (max(0, n - _MIDDLE) // 2 for n in size[-2:])
        has_windows, some = (
            isinstance(self.scale.tone, Windows),
            (middle or parts[0]).source[::2, ::2],
        )
        is_deep = self.finds_any and some.dtype != np.uint8 and len(np.unique(some)) > 256
        square = bands[0] if middle is None else read_sample(middle, self.scale)
        return Sample(bands[0], square, (top, left), is_deep or has_windows, has_windows)

    @torch.no_grad()
    def _measure(self, sample: Sample, sites: int) -> PlaneNoise:
        layer = self.layer
        if sites and self.finds_any and (found := _sensor_noise(sample, sites, layer)):
            return found
        if self.finds_any and len(sample.bands) in (1, 3):  # the meter alone reads CMYK
            return _any_noise(sample, layer, str(self.model))
        level = level_for(layer, sample.bands)
        return PlaneNoise(level if isinstance(level, NoiseStatistics) else level.reshape(()))


def level_for(layer: Solver, image: Tensor) -> Any:
    """From all of the sample, and 0 if that is clean. A layer by itself never finds 0."""
    missing, f = image.isnan()[None], image[None]
    f, mask = (f.masked_fill(missing, 0), ~missing) if missing.any() else (f, None)
    if layer.trained_sigma:
        return torch.tensor(layer.trained_sigma)
    return white_level(f, mask) if layer.meter is None else noise_statistics(f, mask, layer.color)


def _any_noise(sample: Sample, layer: Solver, name: str) -> PlaneNoise:
    note = functools.partial(report.note, argument="model", value=name)
    bands, middle, (top, left), is_deep, _ = sample
    if (repeats := enlargement.repetition(middle)) > 1:
        note("its pixels are repeated, so it is restored at its first size")
        bands = middle = enlargement.without_repeats(middle)[0]
    level = level_for(layer, bands)
    if not is_deep and repeats == 1 and (found := jpeg.find_coarse(middle)) is not None:
        if _meter_reads(layer, level, _TONES).mean() < 1.5 * found.sigma:
            note("it is a coarse JPEG, whose blocks and ringing are removed")
            found = found._replace(top=found.top + top, left=found.left + left)
            return PlaneNoise(torch.tensor(found.sigma), FOR_WHITE_NOISE[layer.color], jpeg=found)
        return PlaneNoise(level)
    if (
        not layer.color
        and (checked := _checked(level, sample._replace(bands=bands), layer)) is not level
    ):
        return PlaneNoise(checked, repeats=repeats)
    if repeats == 1 and not middle.isnan().any():
        meter = functools.partial(level_for, layer)
        if (coarse := enlargement.find_factor(middle, level, meter)) is not None:
            note(f"its grain is coarse, so it is restored {coarse[0]:g} times smaller")
            return PlaneNoise(coarse[1], enlargement=coarse[0])
    # A camera has smoothed its finest noise away, and what is left takes fewer iterations.
    is_smoothed = layer.color and enlargement.fineness(level) < _OF_A_CAMERA
    if is_smoothed and _meter_reads(layer, level, _TONES).max() > level.level.item() / 3:
        return PlaneNoise(level, FOR_A_CAMERA.color, repeats)
    return PlaneNoise(level, repeats=repeats)


def _meter_reads(layer: Solver, level: NoiseStatistics, brightness: np.ndarray) -> np.ndarray:
    assert layer.meter is not None
    estimate = layer.meter(level)
    sigmas = (estimate.curves[0, 0, 0, 0].exp() * estimate.sigma[0, 0, 0]).numpy()
    knots = position(torch.from_numpy(brightness), level.black.item()).numpy()
    return np.interp(knots, range(len(sigmas)), sigmas)


def _agreement(layer: Solver, level: NoiseStatistics, found: Tones, curve: NoiseCurve) -> float:
    """What the meter reads over what the curve has, as root mean squares over the picture."""
    return found.mean(_meter_reads(layer, level, found.brightness) ** 2) ** 0.5 / found.level(curve)


def _is_photon_noise(found: Tones, curve: NoiseCurve, values: np.ndarray, ties: float) -> bool:
    """Whether strong white noise fills the finest detail. A drawing's edges must not pass."""
    is_lit = found.brightness > found.brightness[0] + 0.05
    if (found.variance[is_lit] < 1e-8).any() or len(np.unique(values[::3])) < 3:
        return False
    # Whole counts have their mean as their variance. A fine texture in 8 bits may have that too, so
    # the counts must also be few.
    step, variance = least_step(values), found.level(curve) ** 2
    if 0.8 < curve.gain / step < 1.5 and 2 * curve.read < variance < _FEW_PHOTONS * step**2:
        return True
    is_white = found.mean(found.energy[:, 1]) < 1.6 * found.mean(found.energy[:, 3])
    return is_white and ties > 5 * _FEW_TIES


def _checked(level: NoiseStatistics, sample: Sample, layer: Solver) -> NoiseStatistics | NoiseCurve:
    """``level`` itself, unless the flattest blocks of the grey picture show it to be wrong."""
    image = sample.bands
    if (found := tones(image[0])) is None or not found.variance.any():
        return level
    curve, values = found.curve(), image[image.isfinite()].numpy()
    usual = found.level(curve)
    # Equal neighbours mean a drawing to the meter. But a few photons have them, and so do scans
    # whose grain is rounded or compressed. Those have far more values than a drawing.
    ties = (image.diff(dim=-1).diff(dim=-2) == 0).float()[None]
    share = ties.mean().item()
    is_strong = usual > _STRONG and _is_photon_noise(found, curve, values, share)
    is_missed = sample.is_deep and _agreement(layer, level, found, curve) < _AGREED[0] / 2
    if share > _FEW_TIES and (is_strong or is_missed):
        dither = torch.randn(image.shape, generator=torch.Generator().manual_seed(0), device="cpu")
        if not is_strong:  # what is clipped stays blank
            dither[:, 1:, 1:] *= F.avg_pool2d(ties, 5, 1, 2, count_include_pad=False)[0] < 1
        level = level_for(layer, image + _DITHER * usual * dither.to(image))
    # The meter may take coarse grain for texture. But a window spans only some 50 times the noise,
    # and no texture is that faint throughout.
    if (
        sample.has_windows
        and np.median(_meter_reads(layer, level, found.brightness)) < level.level.item() / 2
    ):
        level = flattest_only(level) * _CAUTION
    (least, most, highest), agreement = _AGREED, _agreement(layer, level, found, curve)
    if not is_strong:
        return curve if found.is_white() and agreement > highest else level
    # Where structures leave nothing flat, the meter takes them for coarse grain.
    is_crowded = found.mean(found.energy[:, 0] > 2 * found.variance) > 0.6
    return level if least < agreement < (0.9 if is_crowded else most) else curve


def white_curve(sample: Sample, layer: Solver) -> NoiseCurve | None:
    """The noise of a grey picture, if it has some, and that is white."""
    if len(sample.bands) > 1 or (found := tones(sample.bands[0])) is None:
        return None
    if (
        not found.variance.any()
        or not found.is_white()
        or enlargement.repetition(sample.middle) > 1
    ):
        return None
    level, curve = _checked(level_for(layer, sample.bands), sample, layer), found.curve()
    if isinstance(level, NoiseCurve):
        return level
    return curve if _AGREED[0] < _agreement(layer, level, found, curve) < _AGREED[1] else None


def _sensor_noise(sample: Sample, count: int, layer: Solver) -> PlaneNoise | None:
    """From ``count`` planes of mosaics, four to each. ``None`` if the meter finds them clean."""
    rows = sample.bands.shape[1]
    if rows % count or (found := tones(sample.bands[0])) is None:
        return None
    sites = sample.bands[0].unflatten(0, (count // 4, 4, -1)).transpose(0, 1).flatten(1, 2)
    if not found.variance.any():
        return None
    curve = mosaic_noise(sites) or found.curve(LOW_LINE)
    is_noisy = _agreement(layer, level_for(layer, sample.bands), found, curve) > _AGREED[0] / 2
    return PlaneNoise(curve, FOR_WHITE_NOISE.gray) if is_noisy else None
