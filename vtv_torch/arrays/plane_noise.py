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
from ..estimation.noise_curve import NoiseCurve
from ..estimation.noise_statistics import BLOCK, NoiseStatistics, position
from ..estimation.outliers import find_outliers
from ..estimation.unmeasured import least_step
from .job import Job, Note, Observer, Solver
from .planes import Planes, either
from .profile import PlaneNoise
from .ranges import Scale

_SAMPLE, _MIDDLE = 4_000_000, 1024  # values in the bands; and the side of the middle
_STRONG = 0.02  # of the range: no clean picture has this much in its finest detail
_AGREED = 0.6, 1.4, 1.8  # the meter over the curve: least; most for counts; most for other noise
_DITHER = 0.05  # of the noise


class Sample(NamedTuple):
    """What is measured of a plane. Both are ``(C, [D,] H, W)``, with NaN for what is not read."""

    bands: Tensor  # of rows, spread over it
    middle: Tensor
    corner: tuple[int, int]  # where that begins
    is_bytes: bool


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


def _read(part: Planes, scale: Scale, job: Job) -> Tensor:
    padded = either(scale.padded(part.source))
    blocks = None if padded is None else _whole_blocks(padded)
    image, unread = scale.to_tensor(part.source), either(to_fill(part, scale, job), part.nodata)
    if (unread := either(unread, blocks)) is None:
        return image
    return image.masked_fill_(torch.from_numpy(unread).movedim(-1, 0), math.nan)


def sample_of(planes: Sequence[Planes], scale: Scale, layer: Solver, job: Job) -> Sample:
    """Of one plane, or of several that have the same noise, one below the other."""
    rows = 1 if job.dims == 3 else BLOCK if layer.meter else 8
    bands = [_read(x.bands(_SAMPLE // len(planes), rows), scale, job) for x in planes]
    if len(bands) > 1:
        width = min(x.shape[-1] for x in bands)
        bands = [x[..., : x.shape[-2] // BLOCK * BLOCK or None, :width] for x in bands]
    one = planes[len(planes) // 2]
    is_whole = len(planes) == 1 and max(one.source.shape) <= _MIDDLE and job.dims == 2
    middle = bands[0] if is_whole else _read(one.middle(_MIDDLE), scale, job)
    joined = bands[0] if len(bands) == 1 else torch.cat(bands, dim=-2)
    top, left = (max(0, n - _MIDDLE) // 2 for n in one.source.shape[-3:-1])
    return Sample(joined, middle, (top, left), one.source.dtype == np.uint8)


def _level(layer: Solver, image: Tensor) -> Any:
    unread = image.isnan()[None]
    if not unread.any():
        return layer.noise_level(image[None], "auto")
    return layer.noise_level(image[None].masked_fill(unread, 0), "auto", ~unread)


@torch.no_grad()
def measure(sample: Sample, layer: Solver, job: Job, observer: Observer) -> PlaneNoise:
    if job.finds_noise:
        return _any_noise(sample, layer, observer)
    found = _level(layer, sample.bands)
    if isinstance(found, NoiseStatistics):
        return PlaneNoise(found)
    if job.operation == "deblur" and job.sigma is None and job.dims == 2:
        compression = 0.0 if layer.trained_sigma else jpeg.compression_level(sample.middle)
        if compression > found.item():
            text = "the picture has been through JPEG, whose errors are counted as noise"
            observer.note(Note(text, "sigma='auto'", "--sigma auto", doubtful=False))
            found = torch.tensor(compression, dtype=torch.float32)
    return PlaneNoise(found.reshape(()))


def _any_noise(sample: Sample, layer: Solver, observer: Observer) -> PlaneNoise:
    def note(text: str) -> None:
        name = "color-real" if layer.color else "gray-real"
        observer.note(Note(text, f"model='{name}'", f"--model {name}", doubtful=False))

    bands, middle, (top, left), is_bytes = sample
    if (repeats := enlargement.repetition(middle)) > 1:
        note("its pixels are repeated, so it is restored at its first size")
        bands = middle = enlargement.without_repeats(middle)[0]
    level = _level(layer, bands)
    if is_bytes and repeats == 1 and (found := jpeg.find_coarse(middle)) is not None:
        if _meter_reads(layer, level, np.array([0.25, 0.5])).mean() < 1.5 * found.sigma:
            note("it is a coarse JPEG, whose blocks and ringing are removed")
            found = found._replace(top=found.top + top, left=found.left + left)
            return PlaneNoise(
                torch.tensor(found.sigma), "color" if layer.color else "gray", jpeg=found
            )
        return PlaneNoise(level)
    if not layer.color and (checked := _checked(level, bands, layer)) is not level:
        return PlaneNoise(checked, repeats=repeats)
    if repeats == 1 and not middle.isnan().any():
        meter = functools.partial(_level, layer)
        if (coarse := enlargement.find_factor(middle, level, meter)) is not None:
            note(f"its grain is coarse, so it is restored {coarse[0]:g} times smaller")
            return PlaneNoise(coarse[1], enlargement=coarse[0])
    return PlaneNoise(level, repeats=repeats)


def _meter_reads(layer: Solver, level: NoiseStatistics, brightness: np.ndarray) -> np.ndarray:
    assert layer.meter is not None
    estimate = layer.meter(level)
    sigmas = (estimate.curves[0, 0, 0, 0].exp() * estimate.sigma[0, 0, 0]).numpy()
    knots = position(torch.from_numpy(brightness), level.black.item()).numpy()
    return np.interp(knots, range(len(sigmas)), sigmas)


def _counts_photons(found: Tones, curve: NoiseCurve, values: np.ndarray) -> bool:
    """Whether the values are whole counts of something, whose variance is their mean."""
    usual = found.mean(found.brightness - curve.dark) * curve.gain
    return usual > curve.read and 0.8 < curve.gain / least_step(values) < 1.5


def _checked(level: NoiseStatistics, image: Tensor, layer: Solver) -> NoiseStatistics | NoiseCurve:
    """``level`` itself, unless the flattest blocks of the grey picture show it to be wrong."""
    if (found := tones(image[0])) is None or not found.variance.any():
        return level
    curve, values = found.curve(), image[image.isfinite()].numpy()
    usual = found.mean(curve.variance(torch.from_numpy(found.brightness)).numpy()) ** 0.5

    def agreement() -> float:
        return found.mean(_meter_reads(layer, level, found.brightness) ** 2) ** 0.5 / usual

    is_strong = usual > _STRONG and (found.is_level() or _counts_photons(found, curve, values))
    ties = (image.diff(dim=-1).diff(dim=-2) == 0).float().mean().item()
    # Equal neighbours mean a drawing to the meter. But a few photons have them, as do scans
    # that were compressed, and those have far more values than a drawing.
    is_scan = ties > 0.1 and agreement() < 0.1 and found.median(found.variance) > 0
    if (is_strong and ties > 0.02) or (is_scan and len(np.unique(values[:200_000])) > 512):
        random = torch.Generator().manual_seed(0)
        level = _level(layer, image + _DITHER * usual * torch.randn(image.shape, generator=random))
    least, most, highest = _AGREED
    if is_strong:
        # Where structures leave nothing flat, the meter takes them for coarse grain.
        is_crowded = found.mean(found.energy[:, 0] > 2 * found.variance) > 0.6
        return level if least < agreement() < (0.9 if is_crowded else most) else curve
    return curve if found.is_white() and agreement() > highest else level
