"""Find out what noise a plane has. The meter decides, but for the kinds that mislead it."""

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
from ..estimation.mosaic import LOW_LINE, mosaic_noise
from ..estimation.noise_curve import NoiseCurve
from ..estimation.noise_statistics import (
    BLOCK,
    NoiseStatistics,
    flattest_only,
    noise_statistics,
    position,
)
from ..estimation.outliers import find_outliers
from ..estimation.tone import Windows
from ..estimation.unmeasured import least_step
from ..estimation.white_noise import white_level
from .job import Job, Note, Observer, Solver
from .planes import Planes, either
from .profile import PlaneNoise
from .ranges import Scale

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


def to_fill(plane: Planes, scale: Scale, job: Job) -> np.ndarray | None:
    """Holes, pixels that are not finite, and outliers: ``(H, W, colours or 1)``."""
    source, _, holes, nodata = plane
    marks = [] if holes is None else [holes[..., :1] if holes.strides[-1] == 0 else holes]
    if source.dtype.kind == "f":
        broken = ~np.isfinite(source) if nodata is None else ~(np.isfinite(source) | nodata)
        marks.append(broken.any(-1, keepdims=True))
    if job.outliers:
        marks.append(_outliers(source, scale))
    return either(*marks)


def _outliers(source: np.ndarray, scale: Scale) -> np.ndarray:
    if source.ndim > 3:
        return np.stack([_outliers(plane, scale) for plane in source])
    channels = (source[..., c : c + 1] for c in range(source.shape[-1]))
    plain = Scale(scale.range)
    return np.stack([find_outliers(plain.to_tensor(x)[0].numpy()) for x in channels], axis=-1)


def _whole_blocks(marks: np.ndarray) -> np.ndarray:
    """Each block that is marked anywhere, unless few others are left. Half of one looks flat."""
    planes = torch.from_numpy(marks[..., 0]).reshape(-1, *marks.shape[-3:-1]).float()
    blocks = F.max_pool2d(planes, BLOCK, ceil_mode=True)
    if (blocks == 0).sum() < 4:
        return marks
    wide = blocks.repeat_interleave(BLOCK, -1).repeat_interleave(BLOCK, -2)
    return wide[:, : marks.shape[-3], : marks.shape[-2]].reshape(marks.shape).numpy() > 0


def read_sample(part: Planes, scale: Scale, job: Job, skips_padding: bool = True) -> Tensor:
    """``(C, [D,] H, W)``, with NaN for what is not to be measured."""
    padded = either(scale.padded(part.source)) if skips_padding else None
    blocks = None if padded is None else _whole_blocks(padded)
    image, unread = scale.to_tensor(part.source), either(to_fill(part, scale, job), part.nodata)
    if (unread := either(unread, blocks)) is None:
        return image
    return image.masked_fill_(torch.from_numpy(unread).movedim(-1, 0), math.nan)


def sample_of(planes: Sequence[Planes], scale: Scale, layer: Solver, job: Job) -> Sample:
    """Of one plane, or of several that have the same noise, one below the other."""
    rows = 1 if job.dims == 3 else BLOCK if layer.meter else 8
    bands = [read_sample(x.bands(SAMPLE // len(planes), rows), scale, job) for x in planes]
    if len(bands) > 1:
        width = min(x.shape[-1] for x in bands)
        height = min(x.shape[-2] for x in bands)
        bands = [x[..., : height // BLOCK * BLOCK or height, :width] for x in bands]
    one = planes[len(planes) // 2]
    is_whole = len(planes) == 1 and max(one.source.shape) <= _MIDDLE and job.dims == 2
    middle = bands[0] if is_whole else read_sample(one.middle(_MIDDLE), scale, job)
    joined = bands[0] if len(bands) == 1 else torch.cat(bands, dim=-2)
    top, left = (max(0, n - _MIDDLE) // 2 for n in one.source.shape[-3:-1])
    has_windows = isinstance(scale.tone, Windows)
    some = one.middle(_MIDDLE).source[::2, ::2]
    is_deep = job.finds_noise and some.dtype != np.uint8 and len(np.unique(some)) > 256
    return Sample(joined, middle, (top, left), is_deep or has_windows, has_windows)


def level_for(layer: Solver, image: Tensor) -> Any:
    """From all of the sample, and 0 if that is clean. A layer by itself never finds 0."""
    unread, f = image.isnan()[None], image[None]
    f, mask = (f.masked_fill(unread, 0), ~unread) if unread.any() else (f, None)
    if layer.trained_sigma:
        return torch.tensor(layer.trained_sigma)
    return white_level(f, mask) if layer.meter is None else noise_statistics(f, mask, layer.color)


@torch.no_grad()
def measure(sample: Sample, layer: Solver, job: Job, observer: Observer) -> PlaneNoise:
    if job.finds_noise and len(sample.bands) in (1, 3):  # the meter alone reads CMYK
        return _any_noise(sample, layer, observer)
    found = level_for(layer, sample.bands)
    if isinstance(found, NoiseStatistics):
        return PlaneNoise(found)
    if job.operation == "deblur" and job.sigma is None and job.dims == 2:
        compression = 0.0 if layer.trained_sigma else jpeg.compression_level(sample.middle)
        if compression > found.item():
            text = "the picture has been through JPEG, whose errors are counted as noise"
            observer.note(Note(text, "sigma", "auto", doubtful=False))
            found = torch.tensor(compression, dtype=torch.float32)
    return PlaneNoise(found.reshape(()))


def _any_noise(sample: Sample, layer: Solver, observer: Observer) -> PlaneNoise:
    def note(text: str) -> None:
        name = "color-real" if layer.color else "gray-real"
        observer.note(Note(text, "model", name, doubtful=False))

    bands, middle, (top, left), is_deep, _ = sample
    if (repeats := enlargement.repetition(middle)) > 1:
        note("its pixels are repeated, so it is restored at its first size")
        bands = middle = enlargement.without_repeats(middle)[0]
    level = level_for(layer, bands)
    if not is_deep and repeats == 1 and (found := jpeg.find_coarse(middle)) is not None:
        if _meter_reads(layer, level, _TONES).mean() < 1.5 * found.sigma:
            note("it is a coarse JPEG, whose blocks and ringing are removed")
            found = found._replace(top=found.top + top, left=found.left + left)
            return PlaneNoise(
                torch.tensor(found.sigma), "color" if layer.color else "gray", jpeg=found
            )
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
        return PlaneNoise(level, "color-camera", repeats)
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
    # Whole counts have their mean as their variance. So may, by chance, the gravel in 8 bits.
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
    # The meter may take coarse grain for a clean picture's texture. None is this faint.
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
    level, curve = (
        _checked(level_for(layer, sample.bands), sample, layer),
        found.curve(),
    )
    if isinstance(level, NoiseCurve):
        return level
    return curve if _AGREED[0] < _agreement(layer, level, found, curve) < _AGREED[1] else None


@torch.no_grad()
def sensor_noise(sample: Sample, count: int, layer: Solver) -> PlaneNoise | None:
    """From ``count`` planes of mosaics, four to each. ``None`` if the meter finds them clean."""
    rows = sample.bands.shape[1]
    if rows % count or (found := tones(sample.bands[0])) is None:
        return None
    sites = sample.bands[0].unflatten(0, (count // 4, 4, -1)).transpose(0, 1).flatten(1, 2)
    if not found.variance.any():
        return None
    curve = mosaic_noise(sites) or found.curve(LOW_LINE)
    is_noisy = _agreement(layer, level_for(layer, sample.bands), found, curve) > _AGREED[0] / 2
    return PlaneNoise(curve, "gray") if is_noisy else None
