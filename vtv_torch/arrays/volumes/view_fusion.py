"""Improve on a volume that was denoised slice by slice, the pilot, with slabs in three views."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import noise
from ...estimation.noise_statistics import BLOCK, NoiseStatistics
from ...model.tiling import Tiling
from ..job import Job, Observer, Solver
from ..planes import Planes
from ..ranges import Scale
from ..tiles import Window, each_tile, plan_tiles
from . import slab_dct, slice_similarity
from .noise_profile import NoisyVolume

_SIDE, _HALO = 256, 24  # of a grey block
_ALIGNMENT = math.lcm(slice_similarity.CELL, slab_dct.THICKNESS // 2)
_SHARED = 0.8  # slices share their noise if the highest frequency has less than this part of it


def _turned(x: Tensor, axis: int) -> Tensor:
    """``(D, C, H, W)`` with one of its three spatial axes first. It is its own inverse."""
    return x.transpose(0, axis + 1) if axis else x


def _in_slabs(factors: Tensor, slices: Tensor) -> Tensor:
    """Their root mean square over each slab."""
    return factors if len(factors) == 1 else factors[slices].square().mean(1).sqrt()


def _sample(volume: NoisyVolume, axis: int) -> tuple[Tensor, Tensor]:
    """A slice of each of a few slabs, and their frequencies as the model gets them, end to end."""
    strips = []
    for window in volume.samples(axis):
        f, pilot = volume.read(window)
        f, spread = (_turned(x, axis) for x in (f, volume.spread(window, pilot)[1]))
        planes = slab_dct.transform(f[None] - f[:1])[:, 0]  # so that equal slices give exactly 0
        planes[0] += f[0]
        planes[1:] = 0.5 + planes[1:] / _in_slabs(spread, torch.arange(len(f))[None])
        rows = f.shape[2] // BLOCK * BLOCK or None
        strips.append(torch.cat([f[len(f) // 2, None], planes])[..., :rows, :])
    joined = torch.cat(strips, dim=2)
    return joined[0], joined[1:]


class _View:
    """The slabs along one axis, with the noise of each of their frequencies."""

    def __init__(self, volume: NoisyVolume, axis: int, layer: Solver) -> None:
        self.axis, self.layer, job = axis, layer, volume.job
        given, size = isinstance(job.sigma, float), min(slab_dct.THICKNESS, volume.size[axis])
        self.gain = 1.0 if given else job.strength
        self.noise: list[Any] = [torch.tensor(volume.sigma / size**0.5)] * size
        self.shared = False  # whether slices have white noise in common, as resampled ones do
        if given and axis:
            return
        plain, planes = _sample(volume, axis)
        if layer.meter is not None:
            self.noise = [layer.noise_level(x[None]) for x in planes]
            return
        inside = (planes[1:] != 0.5).any(0)  # a masked background has no noise
        own, *levels = (noise.estimate_sigma(x, inside) for x in (plain, *planes))
        expected = min(own.item(), volume.sigma / self.gain)
        self.shared = levels[-1].item() * size**0.5 < _SHARED * expected or not inside.any()
        if not given:
            self.noise = levels

    def is_noisy(self) -> bool:
        return all((x.level if isinstance(x, NoiseStatistics) else x).all() for x in self.noise)

    def denoise(self, f: Tensor, spread: tuple[Tensor, Tensor]) -> Tensor:
        turned = [_turned(x, self.axis) for x in spread]
        denoise = functools.partial(self._denoise_planes, turned)
        return _turned(slab_dct.filter_slabs(_turned(f, self.axis), denoise), self.axis)

    def _denoise_planes(self, spread: list[Tensor], x: Tensor, k: int, slices: Tensor) -> Tensor:
        factor = _in_slabs(spread[k > 0], slices)
        if k == 0:  # a picture, whose brightness a meter follows by itself
            return self.layer(x, self._noise(k, factor, x))
        grey = 0.5 + x / factor
        change = self.layer(grey, self._noise(k, x.new_ones(1, 1, 1, 1), x)) - grey
        return x + factor * (change - change.mean((2, 3), keepdim=True))

    def _noise(self, k: int, factor: Tensor, like: Tensor) -> Tensor | NoiseStatistics:
        found, factor = self.noise[k], self.gain * factor
        if factor.shape[2:] != (1, 1):
            factor = factor.expand(-1, -1, *like.shape[2:])
        if isinstance(found, NoiseStatistics):
            found = NoiseStatistics(*(x.expand(len(factor), *x.shape[1:]) for x in found))
        return found * factor


def _blend(
    result: Tensor,
    view: _View,
    share: Tensor,
    read: tuple[Tensor, Tensor],
    spread: tuple[Tensor, Tensor],
) -> None:
    """Add a view's share of its change, a slice at a time: a copy of a block is large."""
    f, pilot = read
    for z, change in enumerate(view.denoise(f, spread).sub_(pilot)):
        weights = share[z, None]
        if view.layer.meter is not None:
            usual = (f[z] - pilot[z]).mean(0, keepdim=True)
            weights = weights * slice_similarity.residual_guard(usual - change.mean(0), usual)
        result[z].addcmul_(change, slice_similarity.enlarged(weights, f.shape[2:]))


def _fuse_block(views: list[_View], sigma: float, pilot: Tensor, f: Tensor, spread: Any) -> Tensor:
    """Improve on the ``pilot``. Both it and the result are ``(C, D, H, W)``, as a tile is."""
    pilot = pilot.movedim(0, 1)
    similarity = slice_similarity.similarity(pilot.mean(1), sigma)
    if not similarity.depth.any():
        return pilot.movedim(1, 0)
    sides = similarity.depth * similarity.sides * (len(views) > 1)
    shares = [similarity.depth - sides, *[sides / max(1, len(views) - 1)] * (len(views) - 1)]
    result = pilot.clone()
    for view, share in zip(views, shares, strict=True):
        _blend(result, view, share, (f, pilot), spread)
    return result.movedim(1, 0)


@torch.no_grad()
def fuse_views(
    planes: Planes, scale: Scale, job: Job, levels: Sequence[float], observer: Observer
) -> None:
    """``planes`` are ``(D, H, W, colours)``, and ``levels`` each slice's noise on [0, 1]."""
    *size, colors = planes.source.shape
    if not any(levels):
        observer.advance(math.prod(size))
        return
    blocks = plan_tiles(size, job.tile, Tiling(_HALO, _ALIGNMENT, int(_SIDE / colors ** (1 / 3))))
    first = planes if len(blocks) == 1 else planes._replace(target=planes.target.copy())
    volume, layer = NoisyVolume(first, scale, job, levels), job.layer(colors == 3)
    front = _View(volume, 0, layer)
    sides = (_View(volume, axis, layer) for axis in (1, 2) if min(size) >= BLOCK)
    if not front.is_noisy() or front.shared:
        observer.advance(math.prod(size))
        return
    model = functools.partial(_fuse_block, [front, *filter(_View.is_noisy, sides)], volume.sigma)

    def read(window: Window) -> tuple[Any, ...]:
        f, pilot = volume.read(window)
        return pilot.movedim(1, 0), f, volume.spread(window, pilot)

    for window, before, after in each_tile(model, blocks, read):
        part = planes.cut(window)
        for z, plane in enumerate(part.target):  # a slice at a time, since a block's copy is large
            nodata = None if part.nodata is None else part.nodata[z]
            plane[...] = scale.from_tensor(plane[..., :colors], before[:, z], after[:, z], nodata)
        observer.advance(before[0].numel())
