"""Improve a volume that was denoised slice by slice, with what neighbouring slices share."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import noise
from ..layer import VTVSplitBregman
from ..model.survey import BLOCK, Survey
from ..solver.batch import Batch
from . import likeness, slabs
from .job import Job, Observer
from .plane import Planes
from .ranges import Scale
from .tiles import Window, block_side, cover
from .voxels import Volume

_SIDE, _OVERLAP = 288, 24  # of a grey block
_GRAIN = math.lcm(likeness.CELL, slabs.THICKNESS // 2)


def _turned(x: Tensor, axis: int) -> Tensor:
    """``(D, C, H, W)`` with one of its three spatial axes first. It is its own inverse."""
    return x.transpose(0, axis + 1) if axis else x


def _in_slabs(factors: Tensor, slices: Tensor) -> Tensor:
    """Their root mean square over each slab."""
    return factors if len(factors) == 1 else factors[slices].square().mean(1).sqrt()


class _View:
    """The slabs along one axis, with the noise of each of their frequencies."""

    def __init__(self, volume: Volume, axis: int, layer: VTVSplitBregman) -> None:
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


def _blend(
    result: Tensor,
    view: _View,
    share: Tensor,
    read: tuple[Tensor, Tensor],
    spread: tuple[Tensor, Tensor],
) -> None:
    """Add a view's share of its change, a slice at a time: a copy of a block is large."""
    f, pilot = read
    for z, change in enumerate(view.restore(f, spread).sub_(pilot)):
        weights = share[z, None]
        if view.layer.meter is not None:
            usual = (f[z] - pilot[z]).mean(0, keepdim=True)
            weights = weights * likeness.modesty(usual - change.mean(0), usual)
        result[z].addcmul_(change, likeness.enlarged(weights, f.shape[2:]))


def _restore_block(volume: Volume, views: list[_View], window: Window) -> tuple[Tensor, Tensor]:
    """The result slice by slice, and the better one."""
    f, pilot = volume.read(window)
    trust = likeness.trust(pilot.mean(1), volume.sigma)
    if not trust.depth.any():
        return pilot, pilot
    sides = trust.depth * trust.sides * (len(views) > 1)
    shares = [trust.depth - sides, *[sides / max(1, len(views) - 1)] * (len(views) - 1)]
    result, spread = pilot.clone(), volume.spread(window, pilot)
    for view, share in zip(views, shares, strict=True):
        _blend(result, view, share, (f, pilot), spread)
    return pilot, result


def _write(part: Planes, scale: Scale, keep: Window, before: Tensor, after: Tensor) -> None:
    before, after = (x.movedim(1, 0)[:, *keep] for x in (before, after))
    for z, plane in enumerate(part.target):
        void = None if part.void is None else part.void[z]
        plane[...] = scale.from_tensor(plane[..., : len(before)], before[:, z], after[:, z], void)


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
    volume, layer = Volume(first, scale, job, levels), job.layer(colors == 3)
    views = [_View(volume, axis, layer) for axis in range(3 if min(size) >= BLOCK else 1)]
    views = [view for view in views if view.is_noisy()] if views[0].is_noisy() else []
    for source, keep, target in blocks:
        part = planes.cut(target)
        if views:
            _write(part, scale, keep, *_restore_block(volume, views, source))
        observer.advance(math.prod(part.source.shape[:3]))
