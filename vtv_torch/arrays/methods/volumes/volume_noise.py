"""How a volume's noise varies by brightness, by slice and by frequency, from bounded samples."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ....estimation.noise_curve import NoiseCurve
from ....estimation.noise_statistics import BLOCK, NoiseStatistics
from ....estimation.variance import fit_white
from ....estimation.white_noise import white_level
from ....noise import estimate_sigma
from ....solver.holes import filled
from ...image import Image, Pixels, runs
from ...models import FOR_WHITE_NOISE
from ...noise import SAMPLE, Estimator, Sample, level_for, read_sample
from ...profile import NoiseModel
from ...ranges import Scale
from ...report import Report
from ...tiles import Window
from . import slab_dct

_SAMPLES, _SAMPLE_SIDE = 8, 256  # the slabs of each view in which the noise is measured
_RUN = 4 * SAMPLE  # values in the slices that one task measures
_VISIBLE = 0.01  # of the range: fainter differences between slices may be the scene's own
_BINS = 12  # of brightness
_ALIKE = 1.3  # slices whose levels are within this factor of the median count as equal
_SURE = 0.5  # the share of the slices together, under which each is measured by itself
_SHARED = 0.8  # slices share their noise if the highest frequency has less than this part of it

Slab = tuple[Tensor, Tensor]  # (D, C, H, W): the noisy values, and the same with little noise
Curve = tuple[np.ndarray, np.ndarray]  # brightnesses, and a factor on the noise at each


class Kind(NamedTuple):
    curve: Curve | None = None
    white: NoiseCurve | None = None  # if the noise was not given, and proves to be white
    usual: float = 0.0  # its root mean square, which the factors are relative to
    varies: bool = False  # whether that has a further factor, which changes over the frame


class SliceNoise(NamedTuple):
    noise: NoiseModel | None  # None if that follows from the kind
    level: float  # on [0, 1]
    finest: float = 0.0  # the noise in its finest detail that its brightness does not explain


class View(NamedTuple):
    """The slabs along one axis, with the noise of each of their frequencies."""

    axis: int
    noise: list[Any]


class VolumeNoise(NamedTuple):
    slices: list[NoiseModel | None]
    factors: Tensor  # on ``sigma``, for each slice
    sigma: float = 0.0
    kind: Kind = Kind()
    views: tuple[View, ...] = ()  # none if the slices are best left apart

    def cut(self, slices: slice) -> "VolumeNoise":
        return self._replace(slices=self.slices[slices], factors=self.factors[slices])

    def spread(self, slices: slice, tone: Tensor) -> tuple[Tensor, Tensor]:
        """The factors on the noise of a block: by slice, and by slice and brightness."""
        factors = self.factors[slices, None, None, None]
        factors = factors[:1] if (factors == 1).all() else factors
        return factors, factors * _by_brightness(self.kind.curve, tone)


def measure_volume(image: Image, estimator: Estimator, strength: float) -> Any:
    """The `VolumeNoise` of ``(D, H, W, colours)``."""
    size, given = image.size, estimator.given()
    slabs = [
        [image.cut(x) for x in _sample_windows(size, axis)] for axis in range(1 if given else 3)
    ]
    kind: Any = Kind()
    if estimator.sigma is None:
        may_be_white = estimator.finds_any and not estimator.layer.color
        slices = estimator.sample(image.some(_SAMPLES)) if may_be_white else None
        kind = image.submit(_find_kind, estimator, slabs[0], slices)
    if given:
        groups = [[SliceNoise(given, float(given.level))] * size[0]]  # type: ignore[arg-type]
    else:
        bands = image.bands(SAMPLE, estimator.rows, axis=1) if image.is_lazy else image
        parts = map(bands.cut, runs(size[0], bands.count(np.s_[1:]), _RUN))
        groups = [image.submit(_measure_slices, estimator, part, kind) for part in parts]
    volume = image.submit(_joined, estimator, groups, kind)
    return image.submit(_with_views, estimator, volume, slabs, size, strength)


def _sample_windows(size: Sequence[int], axis: int) -> list[Window]:
    """A few slabs, spread along an axis. A thin volume is seen from the front only."""
    if axis and min(size) < BLOCK:
        return []
    places = slab_dct.slabs_of(size[axis])
    picks = ((torch.arange(_SAMPLES) + 0.5) * len(places) / _SAMPLES).long().unique()
    middle = [slice(s := max(0, n - _SAMPLE_SIDE) // 2, s + _SAMPLE_SIDE) for n in size]
    return [
        (*middle[:axis], slice(first, last + 1), *middle[axis + 1 :])
        for first, *_, last in places[picks].tolist()
    ]


def _read_slab(slab: Pixels, scale: Scale) -> Slab:
    """Holes are filled roughly, and nodata is zero."""
    f = filled(read_sample(slab, scale, skips_padding=False).movedim(1, 0))[0]
    if slab.nodata is not None:
        f = f.masked_fill(torch.tensor(slab.nodata).movedim(-1, 1), 0)
    return f, _tone(f)


def _tone(f: Tensor) -> Tensor:
    """The brightness of ``(D, C, H, W)``, with little noise."""
    across = F.avg_pool2d(f.mean(1, keepdim=True), (1, 5), 1, (0, 2), count_include_pad=False)
    return F.avg_pool2d(across, (5, 1), 1, (2, 0), count_include_pad=False)


def _by_brightness(curve: Curve | None, tone: Tensor) -> Tensor:
    if curve is None:
        return tone.new_ones(1, 1, 1, 1)
    factors = torch.empty_like(tone[:, :1])
    for row, plane in zip(factors.numpy(), tone, strict=True):
        row[0] = np.interp(plane.mean(0), *curve)
    return factors


def _finest(f: Tensor, tone: Tensor) -> tuple[Tensor, Tensor]:
    """The energy of the difference along all three axes, mostly noise, and its brightness."""
    energy = f.diff(dim=0).diff(dim=2).diff(dim=3).square().mean(1) / 8
    return energy, (tone[1:, :, 1:, 1:] + tone[:-1, :, :-1, :-1]).mean(1) / 2


def _white_between_slices(slabs: Sequence[Tensor]) -> NoiseCurve | None:
    """Where slices have no flat place, their differences may still have nothing but noise."""
    first, second = (torch.cat([f[len(f) // 2 - k, 0] for f in slabs]) for k in (0, 1))
    own, found = fit_white(first), fit_white((first - second) / 2**0.5, light=(first + second) / 2)
    if own is None or found is None or own.is_white() or not found.is_white():
        return None
    # Fine texture that moves makes white differences too, but more than a slice has by itself.
    level = found.level(curve := found.curve())
    return curve if _VISIBLE < level < _ALIKE * own.level(own.curve()) else None


@torch.no_grad()
def _find_kind(estimator: Estimator, front: Sequence[Pixels], slices: Sample | None) -> Kind:
    """From the front view's slabs, and from a few whole slices if the noise may be white."""
    slabs = [_read_slab(x, estimator.scale) for x in front]
    pairs = [_finest(*slab) for slab in slabs]
    energy, tone = (torch.cat(x).flatten().numpy() for x in zip(*pairs, strict=True))
    if not energy.any():
        return Kind()
    white, varies = None, False
    if slices is not None:
        with Report().collecting():  # the slices give their own notes
            noise = estimator.measure(slices)
        # For white noise the meter may tie with a curve, and only a curve serves all views.
        fit = None if noise.curves or len(slices.bands) > 1 else fit_white(slices.bands[0])
        curves = [fit.curve()] if fit and fit.is_white() else noise.curves
        is_white = curves and noise.share > _SURE and noise.repeats == 1
        white = curves[0] if is_white else _white_between_slices([f for f, _ in slabs])
        varies = bool(is_white) and noise.varies
    if white is not None:
        grid = np.linspace(0, 1, 33) ** 2 * 1.5 + white.dark
        variance = white.variance(torch.from_numpy(grid)).numpy()
        usual = np.interp(tone, grid, variance).mean()
        if energy.mean() > _SHARED**2 * usual:  # each slice has noise of its own
            factors = np.sqrt(variance / usual).clip(0.2)
            is_even = factors[-1] < 1.2 * factors[0] and not varies
            return Kind(None if is_even else (grid, factors), white, usual**0.5, varies)
    # Half of the edges follow the voxels and half the range, for a few bright specks on black.
    shares = np.linspace(0, 1, _BINS // 2 + 1)
    edges = np.union1d(
        np.quantile(tone, shares[1:-1]),
        np.interp(shares, (0, 1), np.quantile(tone, (0, 0.999)))[1:-1],
    )
    bins = np.searchsorted(edges, tone)
    count, at, power = (np.bincount(bins, x, _BINS) for x in (None, tone, energy / energy.mean()))
    full = count >= min(200, count.max())
    return Kind((at[full] / count[full], np.sqrt(power[full] / count[full]).clip(0.2, 5)))


@torch.no_grad()
def _measure_slices(estimator: Estimator, slices: Pixels, kind: Kind) -> list[SliceNoise]:
    return [_measure_slice(estimator, plane, kind) for plane in slices.each(1)]


def _measure_slice(estimator: Estimator, plane: Pixels, kind: Kind) -> SliceNoise:
    finest = 0.0
    if estimator.sigma is None:
        f = read_sample(plane.middle(2 * _SAMPLE_SIDE), estimator.scale)[None]
        known = f.isfinite()
        tone = f if kind.curve is None else _tone(f.where(known, f.nanmean()).nan_to_num())
        factors = _by_brightness(kind.curve, tone)
        if kind.curve is not None:  # the picture itself must not be distorted into detail
            f = (f - tone) / factors + tone
        finest = white_level(f, None if known.all() else known).item()
    if kind.white is not None:
        return SliceNoise(None, finest, finest)
    noise = dataclasses.replace(estimator, known=None).of([plane])
    level = noise.level.level if isinstance(noise.level, NoiseStatistics) else noise.level
    usual = level.item() if isinstance(level, Tensor) and not noise.parts else finest
    return SliceNoise(noise, noise.share * usual, finest)


@torch.no_grad()
def _joined(estimator: Estimator, groups: list[list[SliceNoise]], kind: Kind) -> VolumeNoise:
    """All but the views. A profile's noise is that of every slice alone."""
    each, given = [x for group in groups for x in group], estimator.known
    slices, levels = [given or x.noise for x in each], torch.tensor([x.level for x in each])
    if not levels.any():
        return VolumeNoise(slices, torch.ones_like(levels))
    sigma = levels[levels > 0].median().item()
    factors = _factors(
        torch.tensor([x.finest for x in each]) if estimator.sigma is None else levels
    )
    if kind.white is not None:
        # A few photons mislead the slices' own estimates, and crowded structures raise them.
        sigma = kind.usual
        curves = (
            x if kind.curve is None else kind.white.scaled(x.item() / kind.usual)
            for x in sigma * factors
        )
        slices = [
            given or NoiseModel(x, FOR_WHITE_NOISE.gray, varies=kind.varies, keeps_flux=True)
            for x in curves
        ]
    return VolumeNoise(slices, factors, sigma, kind)


def _factors(levels: Tensor) -> Tensor:
    factors = (levels / levels[levels > 0].median()).nan_to_num(1)
    return factors.clamp(0.05, 20).masked_fill(factors.log().abs() < math.log(_ALIKE), 1)


@torch.no_grad()
def _with_views(
    estimator: Estimator,
    volume: VolumeNoise,
    slabs: list[list[Pixels]],
    size: Sequence[int],
    strength: float,
) -> VolumeNoise:
    """A view is left out if it has no noise, and all are if the slices share theirs."""
    views, is_given = [], estimator.given() is not None
    for axis in range(3 if volume.sigma and min(size) >= BLOCK else bool(volume.sigma)):
        count = min(slab_dct.THICKNESS, size[axis])
        noise: Any = [torch.tensor(volume.sigma / count**0.5)] * count
        if not (is_given and axis) and volume.kind.white is None:
            read = (_read_slab(x, estimator.scale) for x in slabs[axis])
            plain, planes = _frequencies(volume, axis, read, size)
            expected = 0.0 if axis else volume.sigma * (strength if is_given else 1)
            found = _of_frequencies(estimator, plain, planes, expected)
            noise = noise if is_given and found else found
        if not noise and axis == 0:
            break
        views += [View(axis, noise)] if noise else []
    return volume._replace(views=tuple(views))


def _frequencies(
    volume: VolumeNoise, axis: int, slabs: Iterable[Slab], size: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """A slice of each of a few slabs, and their frequencies as the model gets them, end to end."""
    strips = []
    for window, (f, tone) in zip(_sample_windows(size, axis), slabs, strict=True):
        spread = volume.spread(window[0], tone)[1]
        f, spread = (slab_dct.turned(x, axis) for x in (f, spread))
        planes = slab_dct.transform(f[None] - f[:1])[:, 0]  # so that equal slices give exactly 0
        planes[0] += f[0]
        planes[1:] = 0.5 + planes[1:] / slab_dct.in_slabs(spread, torch.arange(len(f))[None])
        rows = f.shape[2] // BLOCK * BLOCK or None
        strips.append(torch.cat([f[len(f) // 2, None], planes])[..., :rows, :])
    joined = torch.cat(strips, dim=2)
    return joined[0], joined[1:]


def _of_frequencies(
    estimator: Estimator, plain: Tensor, planes: Tensor, expected: float
) -> list[Any] | None:
    """The noise of each, unless one has none, or the highest has far less than ``expected``."""
    if (layer := estimator.layer).meter is not None:
        noise = [level_for(layer, x) for x in planes]
        return noise if all(x.level.all() for x in noise) else None
    inside = (planes[1:] != 0.5).any(0)  # a masked background has no noise
    own, *levels = (estimate_sigma(x, inside) for x in (plain, *planes))
    is_shared = levels[-1].item() * len(planes) ** 0.5 < _SHARED * min(own.item(), expected)
    has_noise = inside.any() if estimator.given() else all(x.all() for x in levels)
    return levels if has_noise and not is_shared else None
