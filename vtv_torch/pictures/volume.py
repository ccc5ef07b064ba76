"""Improve a volume that was denoised slice by slice, with what neighbouring slices share."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .. import noise
from ..layer import VTVSplitBregman
from ..model.survey import BLOCK, Survey
from ..solver.batch import Batch
from . import likeness, slabs
from .job import Job, Observer
from .plane import Planes, to_fill
from .ranges import Scale
from .tiles import Window, block_side, cover

_SIDE, _OVERLAP = 288, 24  # of a grey block
_GRAIN = math.lcm(likeness.CELL, slabs.THICKNESS // 2)
_SAMPLES, _SAMPLE_SIDE = 8, 512  # the slabs of each view in which the noise is measured
_BINS = 12  # of brightness
_ALIKE = 1.3  # slices whose levels are within this factor of the median count as equal


def _finest(f: Tensor, pilot: Tensor) -> tuple[Tensor, Tensor]:
    """The energy of the difference along all three axes, mostly noise, and its brightness."""
    energy = f.diff(dim=0).diff(dim=2).diff(dim=3).square().mean(1)
    return energy, (pilot[1:, :, 1:, 1:] + pilot[:-1, :, :-1, :-1]).mean(1) / 2


class _Volume:
    """Reads blocks as ``(D, C, H, W)``, and knows how the noise varies over them."""

    def __init__(self, planes: Planes, scale: Scale, job: Job, levels: Sequence[float]) -> None:
        self.planes, self.scale, self.job = planes, scale, job
        self.size, self.curve = planes.source.shape[:3], None
        found = torch.tensor(levels, dtype=torch.float32)
        self.sigma = found[found > 0].median().item()
        self.factors = found / self.sigma
        if job.sigma is None:
            self.curve = self._fit_curve()
            self.factors = self._slice_factors()
        alike = self.factors.log().abs() < math.log(_ALIKE)
        self.factors = self.factors.clamp(0.05, 20).masked_fill(alike, 1)

    def read(self, window: Window) -> tuple[Tensor, Tensor]:
        """The noisy values, with what is missing filled in, and those restored slice by slice."""
        part = self.planes.cut(window)
        part = part._replace(target=part.target[..., : part.source.shape[-1]])
        f, pilot = (self.scale.to_tensor(x).movedim(0, 1) for x in part[:2])
        for z in range(len(f)):
            plane = part.cut(z)
            if (holes := to_fill(plane, self.scale, self.job)) is not None:
                f[z] = torch.where(torch.from_numpy(holes).movedim(-1, 0), pilot[z], f[z])
            if plane.void is not None:
                void = torch.from_numpy(plane.void.copy()).movedim(-1, 0)
                f[z][void] = pilot[z][void] = 0
        return f, pilot

    def _middle(self) -> list[slice]:
        return [slice(s := max(0, n - _SAMPLE_SIDE) // 2, s + _SAMPLE_SIDE) for n in self.size]

    def samples(self, axis: int) -> list[Window]:
        """A few slabs, spread along an axis."""
        places = slabs.slabs_of(self.size[axis])
        picks = ((torch.arange(_SAMPLES) + 0.5) * len(places) / _SAMPLES).long().unique()
        middle = self._middle()
        return [
            (*middle[:axis], slice(first, last + 1), *middle[axis + 1 :])
            for first, *_, last in places[picks].tolist()
        ]

    def _fit_curve(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The noise at each brightness, up to a factor."""
        if min(self.size) < 2:
            return None
        pairs = [_finest(*self.read(window)) for window in self.samples(0)]
        energy, tone = (torch.cat(x).flatten().numpy() for x in zip(*pairs, strict=True))
        if not energy.any():
            return None
        # Half of the edges follow the voxels and half the range, for a few bright specks on black.
        shares = np.linspace(0, 1, _BINS // 2 + 1)
        edges = np.union1d(
            np.quantile(tone, shares[1:-1]),
            np.interp(shares, (0, 1), np.quantile(tone, (0, 0.999)))[1:-1],
        )
        bins = np.searchsorted(edges, tone)
        count, at, power = (
            np.bincount(bins, x, _BINS) for x in (None, tone, energy / energy.mean())
        )
        full = count >= min(200, count.max())
        return at[full] / count[full], np.sqrt(power[full] / count[full]).clip(0.2, 5)

    def _slice_factors(self) -> Tensor:
        """The noise of each slice that its brightness does not explain."""
        if self.curve is None:
            return torch.ones(self.size[0])
        ratios = []
        for z in range(self.size[0] - 1):
            energy, tone = _finest(*self.read((slice(z, z + 2), *self._middle()[1:])))
            ratios.append(energy.mean() / self._by_brightness(tone[None]).square().mean())
        levels = likeness.beside(torch.stack(ratios)).sqrt()
        return (levels / levels[levels > 0].median()).nan_to_num(1)

    def _by_brightness(self, pilot: Tensor) -> Tensor:
        if self.curve is None:
            return pilot.new_ones(1, 1, 1, 1)
        rows = [np.interp(plane.mean(0), *self.curve).astype(np.float32) for plane in pilot]
        return torch.from_numpy(np.stack(rows))[:, None]

    def spread(self, window: Window, pilot: Tensor) -> tuple[Tensor, Tensor]:
        """The factors on the noise of a block: by slice, and by slice and brightness."""
        factors = self.factors[window[0], None, None, None]
        factors = factors[:1] if (factors == 1).all() else factors
        return factors, factors * self._by_brightness(pilot)


def _turned(x: Tensor, axis: int) -> Tensor:
    """``(D, C, H, W)`` with one of its three spatial axes first. It is its own inverse."""
    return x.transpose(0, axis + 1) if axis else x


def _in_slabs(factors: Tensor, slices: Tensor) -> Tensor:
    """Their root mean square over each slab."""
    return factors if len(factors) == 1 else factors[slices].square().mean(1).sqrt()


class _View:
    """The slabs along one axis, with the noise of each of their frequencies."""

    def __init__(self, volume: _Volume, axis: int, layer: VTVSplitBregman) -> None:
        self.axis, self.layer, job = axis, layer, volume.job
        size = min(slabs.THICKNESS, volume.size[axis])
        self.noise: list[Tensor | Survey] = [torch.tensor(volume.sigma / size**0.5)] * size
        self.gain = 1.0 if isinstance(job.sigma, float) else job.strength
        if isinstance(job.sigma, float):
            return
        strips = []
        for window in volume.samples(axis):
            f, pilot = volume.read(window)
            spread = _turned(volume.spread(window, pilot)[1], axis)
            planes = slabs.transform(_turned(f, axis)[None])[:, 0]
            planes[1:] = 0.5 + planes[1:] / _in_slabs(spread, torch.arange(size)[None])
            strips.append(planes[..., : planes.shape[2] // BLOCK * BLOCK or None, :])
        self.noise = [noise.resolve("auto", Batch(x), None, layer) for x in torch.cat(strips, 2)]  # type: ignore[misc]

    def is_noisy(self) -> bool:
        return all((x.level if isinstance(x, Survey) else x).all() for x in self.noise)

    def restore(self, f: Tensor, spread: tuple[Tensor, Tensor]) -> Tensor:
        turned = [_turned(x, self.axis) for x in spread]
        restore = functools.partial(self._restore_planes, turned)
        return _turned(slabs.restore_slabs(_turned(f, self.axis), restore), self.axis)

    def _restore_planes(self, spread: list[Tensor], x: Tensor, k: int, slices: Tensor) -> Tensor:
        factor = _in_slabs(spread[k > 0], slices)
        if k == 0:  # a picture, whose brightness a meter follows by itself
            return self.layer(x, self._noise(k, factor, x))
        grey = 0.5 + x / factor
        change = self.layer(grey, self._noise(k, x.new_ones(1, 1, 1, 1), x)) - grey
        return x + factor * (change - change.mean((2, 3), keepdim=True))

    def _noise(self, k: int, factor: Tensor, like: Tensor) -> Tensor | Survey:
        found, factor = self.noise[k], self.gain * factor
        if factor.shape[2:] != (1, 1):
            factor = factor.expand(-1, -1, *like.shape[2:])
        if isinstance(found, Tensor):
            return found * factor
        found = Survey(*(x.expand(len(factor), *x.shape[1:]) for x in found))
        return found._replace(gain=found.gain * factor)


def _restore_block(volume: _Volume, views: list[_View], window: Window) -> tuple[Tensor, Tensor]:
    """The result slice by slice, and the better one."""
    f, pilot = volume.read(window)
    trust = likeness.trust(pilot.mean(1), volume.sigma)
    if not trust.depth.any():
        return pilot, pilot
    sides = trust.depth * trust.sides * (len(views) > 1)
    shares = [trust.depth - sides, *[sides / max(1, len(views) - 1)] * (len(views) - 1)]
    result, spread = pilot.clone(), volume.spread(window, pilot)
    for view, share in zip(views, shares, strict=True):
        change = view.restore(f, spread).sub_(pilot)
        if view.layer.meter is not None:
            usual = (f - pilot).mean(1)
            share = share * likeness.modesty(usual - change.mean(1), usual)
        result.addcmul_(change, likeness.enlarged(share, f.shape[2:])[:, None])
    return pilot, result


@torch.no_grad()
def improve(
    planes: Planes, scale: Scale, job: Job, levels: Sequence[float], observer: Observer
) -> None:
    """``planes`` are ``(D, H, W, colours)``, and ``levels`` each slice's noise on [0, 1]."""
    *size, colors = planes.source.shape
    if not any(levels):
        observer.advance(math.prod(size))
        return
    side = min(job.tile, block_side(size, int(_SIDE / colors ** (1 / 3))))
    blocks = cover(size, side, _OVERLAP, _GRAIN)
    first = planes if len(blocks) == 1 else planes._replace(target=planes.target.copy())
    volume, layer = _Volume(first, scale, job, levels), job.layer(colors == 3)
    views = [_View(volume, axis, layer) for axis in range(3 if min(size) >= BLOCK else 1)]
    views = [view for view in views if view.is_noisy()] if views[0].is_noisy() else []
    for source, keep, target in blocks:
        part = planes.cut(target)
        if views:
            before, after = (
                x.movedim(1, 0)[:, *keep] for x in _restore_block(volume, views, source)
            )
            for z, plane in enumerate(part.target):
                void = None if part.void is None else part.void[z]
                plane[...] = scale.from_tensor(plane[..., :colors], before[:, z], after[:, z], void)
        observer.advance(math.prod(part.source.shape[:3]))
