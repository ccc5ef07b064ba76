"""Improve a volume that was denoised slice by slice, with what neighbouring slices share."""

import functools
import math
from collections.abc import Sequence
from typing import Any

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

_SIDE, _OVERLAP = 256, 24  # of a grey block
_GRAIN = math.lcm(likeness.CELL, slabs.THICKNESS // 2)
_SHARED = 0.8  # of its due: less noise in the highest frequency shows that slices share theirs


def _turned(x: Tensor, axis: int) -> Tensor:
    """``(D, C, H, W)`` with one of its three spatial axes first. It is its own inverse."""
    return x.transpose(0, axis + 1) if axis else x


def _in_slabs(factors: Tensor, slices: Tensor) -> Tensor:
    """Their root mean square over each slab."""
    return factors if len(factors) == 1 else factors[slices].square().mean(1).sqrt()


def _sample(volume: Volume, axis: int) -> tuple[Tensor, Tensor]:
    """A slice of each of a few slabs, and their frequencies as the model gets them, end to end."""
    strips = []
    for window in volume.samples(axis):
        f, pilot = volume.read(window)
        f, spread = (_turned(x, axis) for x in (f, volume.spread(window, pilot)[1]))
        planes = slabs.transform(f[None] - f[:1])[:, 0]  # so that equal slices give exactly 0
        planes[0] += f[0]
        planes[1:] = 0.5 + planes[1:] / _in_slabs(spread, torch.arange(len(f))[None])
        rows = f.shape[2] // BLOCK * BLOCK or None
        strips.append(torch.cat([f[len(f) // 2, None], planes])[..., :rows, :])
    joined = torch.cat(strips, dim=2)
    return joined[0], joined[1:]


class _View:
    """The slabs along one axis, with the noise of each of their frequencies."""

    def __init__(self, volume: Volume, axis: int, layer: VTVSplitBregman) -> None:
        self.axis, self.layer, job = axis, layer, volume.job
        told, size = isinstance(job.sigma, float), min(slabs.THICKNESS, volume.size[axis])
        self.gain = 1.0 if told else job.strength
        self.noise: list[Any] = [torch.tensor(volume.sigma / size**0.5)] * size
        self.shared = False  # whether slices have white noise in common, as resampled ones do
        if told and axis:
            return
        plain, planes = _sample(volume, axis)
        if layer.meter is not None:
            self.noise = [noise.resolve("auto", Batch(x), None, layer) for x in planes]
            return
        inside = (planes[1:] != 0.5).any(0)  # a masked background has no noise
        own, *levels = (noise.estimate_sigma(x, inside) for x in (plain, *planes))
        expected = min(own.item(), volume.sigma / self.gain)
        self.shared = levels[-1].item() * size**0.5 < _SHARED * expected or not inside.any()
        if not told:
            self.noise = levels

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
    front = _View(volume, 0, layer)
    sides = (_View(volume, axis, layer) for axis in (1, 2) if min(size) >= BLOCK)
    gains = front.is_noisy() and not front.shared
    views = [front, *filter(_View.is_noisy, sides)] if gains else []
    for source, keep, target in blocks:
        part = planes.cut(target)
        if views:
            _write(part, scale, keep, *_restore_block(volume, views, source))
        observer.advance(math.prod(part.source.shape[:3]))
