"""Improve on a volume that was denoised slice by slice, the pilot, with slabs in three views."""

import functools
import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ....common.devices import moved
from ....estimation.noise_statistics import NoiseStatistics
from ....estimation.residual import events
from ....estimation.smoothing import box, smooth
from ....model.tiling import Tiling
from ... import report
from ...image import Pixels
from ...models import FOR_WHITE_NOISE, Solver, load_model
from ...ranges import Scale
from ...tiles import WHOLE, Tiler, Window, each_tile
from . import slab_dct, slice_similarity
from .volume_noise import View, VolumeNoise

_SIDE, _HALO = 256, 24  # of a grey block
_WIDE_STEP = 4  # between the side views' slabs, for noise that was found to be white
_ALIGNMENT = math.lcm(slice_similarity.CELL, slab_dct.STEP, _WIDE_STEP)
# Of the noise's energy: what Wiener's filter takes away, and what no square of 16² may exceed.
_OVER_NOISE, _MUCH = 1.6, 1.35
_LOCAL, _OF_REMOVED = 6.0, 1.08  # pixels over which a varying level is read; and its factor
_NEAR = 4  # slices each way that share a map of the noise, so that a block's halo holds them
_OF_MEANS = 1.15  # on white noise in the mean of a slab, as tuned on scans


def tiling(colors: int, side: int = _SIDE) -> Tiling:
    return Tiling(_HALO, _ALIGNMENT, int(side / colors ** (1 / 3)))


def _shrunk(x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Wiener's filter by the local energy, and whether each plane holds too much for that."""
    energy = (x / sigma).square()
    squares = F.avg_pool2d(F.avg_pool2d(energy, 8, ceil_mode=True), 2, 1, 1)
    kept = 1 - _OVER_NOISE / box(energy[:, 0], 7)[:, None]
    return x * kept.clamp_min_(0), squares.amax((1, 2, 3)) > _MUCH


class _View:
    """Denoises a block in the slabs along one axis."""

    def __init__(self, view: View, is_white: bool, layer: Solver, strength: float) -> None:
        (self.axis, self.noise), self.is_white = view, is_white
        self.layer, self.gain = layer, strength

    def denoise(self, f: Tensor, spread: tuple[Tensor, Tensor]) -> Tensor:
        turned = [slab_dct.turned(x, self.axis) for x in spread]
        denoise = functools.partial(self._denoise_planes, turned)
        step = _WIDE_STEP if self.axis and self.is_white else slab_dct.STEP
        result = slab_dct.filter_slabs(slab_dct.turned(f, self.axis), denoise, step)
        return slab_dct.turned(result, self.axis)

    def _denoise_planes(self, spread: list[Tensor], x: Tensor, k: int, slices: Tensor) -> Tensor:
        # The first is a picture, whose brightness a meter follows by itself.
        factor = slab_dct.in_slabs(spread[k > 0 or self.is_white], slices)
        if k == 0:
            return self.layer(x, self._noise(k, factor * (_OF_MEANS if self.is_white else 1), x))
        if not self.is_white:
            return x + factor * self._change(x / factor, k)
        result, strong = _shrunk(x, self.noise[k] * self.gain * factor)
        if strong.any():
            factor = factor if len(factor) == 1 else factor[strong]
            result[strong] = x[strong] + factor * self._change(x[strong] / factor, k)
        return result

    def _change(self, x: Tensor, k: int) -> Tensor:
        layer = load_model(FOR_WHITE_NOISE.gray) if self.is_white else self.layer  # it is quicker
        grey = 0.5 + x
        change = layer(grey, self._noise(k, x.new_ones(1, 1, 1, 1), x)) - grey
        return change - change.mean((2, 3), keepdim=True)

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
        if view.layer.meter is not None and not view.is_white:
            usual = (f[z] - pilot[z]).mean(0, keepdim=True)
            weights = weights * slice_similarity.residual_guard(usual - change.mean(0), usual)
        result[z].addcmul_(change, slice_similarity.enlarged(weights, f.shape[2:]))


def _fuse_block(
    views: list[_View], sigma: float, checks: bool, pilot: Tensor, f: Tensor, spread: Any
) -> Tensor:
    """Improve on the ``pilot``. Both it and the result are ``(C, D, H, W)``, as a tile is."""
    pilot = pilot.movedim(0, 1)
    similarity = slice_similarity.similarity(pilot.mean(1), sigma, views[0].is_white)
    if not similarity.depth.any():
        return pilot.movedim(1, 0)
    sides = similarity.depth * similarity.sides * (len(views) > 1)
    shares = [similarity.depth - sides, *[sides / max(1, len(views) - 1)] * (len(views) - 1)]
    result = pilot.clone()
    for view, share in zip(views, shares, strict=True):
        _blend(result, view, share, (f, pilot), spread)
    for plane, noisy in zip(result, f, strict=True) if checks else ():
        plane += events(noisy - plane)
    return result.movedim(1, 0)


def _read_block(part: Pixels, scale: Scale) -> tuple[Tensor, Tensor]:
    """``(D, C, H, W)``: the noisy values, with what is missing filled in, and the pilot."""
    f, pilot = torch.empty(2, *np.moveaxis(part.source, -1, 1).shape, dtype=torch.float32)
    for z in range(len(f)):
        plane = part.cut(z)
        f[z], pilot[z] = (
            scale.to_tensor(plane.source),
            scale.to_tensor(plane.target[..., : part.colors]),
        )
        if (holes := scale.holes(plane)) is not None:
            f[z] = torch.where(torch.from_numpy(holes).movedim(-1, 0), pilot[z], f[z])
        if plane.nodata is not None:
            nodata = torch.from_numpy(plane.nodata.copy()).movedim(-1, 0)
            f[z].masked_fill_(nodata, 0)
            pilot[z].masked_fill_(nodata, 0)
    return f, pilot


@torch.no_grad()
def fuse_views(
    image: Pixels, scale: Scale, layer: Solver, strength: float, noise: VolumeNoise, tiler: Tiler
) -> None:
    """The target of ``(D, H, W, colours)`` holds the pilot."""
    if not noise.views:
        report.current().advance(math.prod(image.size))
        return
    blocks = tiler.cut(image.size, tiling(image.colors))
    first = image if len(blocks) == 1 else image.replace(target=image.target.copy())
    is_white, checks = noise.kind.white is not None, any(x and x.keeps_flux for x in noise.slices)
    views = [_View(x, is_white, layer, strength) for x in moved(noise.views, tiler.device)]
    model = functools.partial(_fuse_block, views, noise.sigma * strength, checks)

    def read(window: Window) -> tuple[Any, ...]:
        f, pilot = _read_block(first.cut(window), scale)
        by_slice, spread = noise.spread(window[0], pilot)
        if noise.kind.varies:  # as what the slices alone have lost does
            lost = ((f - pilot) / (noise.sigma * spread)).square_()
            near = (lost[max(0, z - _NEAR) : z + _NEAR + 1] for z in range(len(lost)))
            lost = torch.stack([x.mean(0) for x in near])
            spread = spread * (_OF_REMOVED * smooth(lost, _LOCAL).clamp_min(0.01).sqrt())
        return pilot.movedim(1, 0), f, (by_slice, spread)

    for window, before, after in each_tile(model, blocks, read, tiler.device):
        # A slice at a time, since a block's copy is large.
        for z, plane in enumerate(image.cut(window).each(1)):
            plane = plane.replace(source=plane.target[..., : image.colors], holes=None)
            inside = WHOLE.keep if checks else None
            scale.write(plane, before[:, z], after[:, z], scale.kept(plane.source), inside)
        report.current().advance(before[0].numel())
