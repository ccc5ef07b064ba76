"""Restore a plane, or a volume with a 3-D layer, in its own type and range, a tile at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.devices import moved
from ..estimation import enlargement, jpeg
from ..estimation.noise_curve import NoiseCurve
from ..estimation.noise_statistics import NoiseStatistics
from ..estimation.smoothing import smooth
from ..model.tiling import Tiling
from .job import Job, Observer, Solver, shipped
from .plane_noise import measure, sample_of, to_fill
from .planes import Planes, either
from .profile import PlaneNoise
from .ranges import Scale
from .tiles import Window, each_tile, widened

_JPEG_PASSES = (1.0, 0.7, 0.5)  # each one's share of the level
_OF_A_STEP = 0.3  # the true coefficient is within half a step, and mostly nearer
_FOR_COLOR = 1.5  # JPEG keeps less of it than of brightness
_QUIETEST = 0.03  # of the variance at a quarter of white: what the darkest pixels are given
_WEAK = 0.05  # σ at a quarter of white. Stronger noise does better under a map of σ.
_FOR_THE_MEAN = 2.0  # pixels


def noise_of(
    plane: Planes, scale: Scale, layer: Solver, job: Job, observer: Observer
) -> PlaneNoise:
    """That of the whole plane, which its tiles share."""
    if isinstance(job.sigma, float) and not layer.trained_sigma:
        return PlaneNoise(torch.tensor(job.sigma / scale.span, dtype=torch.float32))
    return measure(sample_of([plane], scale, layer, job), layer, job, observer)


def layer_for(noise: PlaneNoise, layer: Solver, job: Job) -> Solver:
    return layer if noise.model is None or job.model is not None else shipped(noise.model)


def tiling_for(noise: PlaneNoise, layer: Solver) -> Tiling:
    halo, alignment = layer.tiling[:2]
    factor = noise.repeats * noise.enlargement
    alignment = jpeg.SIDE if noise.jpeg else math.ceil(alignment * factor)
    return layer.tiling._replace(halo=math.ceil(halo * factor), alignment=alignment)


def process_plane(
    plane: Planes,
    scale: Scale,
    layer: Solver,
    job: Job,
    observer: Observer,
    noise: PlaneNoise | None = None,
) -> None:
    """Restore ``plane.source``, ``([D,] H, W, colours)``, into ``plane.target``."""
    source, target, _, nodata = plane
    wanted = to_fill(plane, scale, job)
    unknown = either(wanted, nodata)
    if unknown is not None and unknown.all():
        if nodata is not None and nodata.all():
            return
        raise ValueError("the image has no finite pixel outside the holes to restore from")
    observed = None if unknown is None else torch.from_numpy(np.moveaxis(~unknown, -1, 0))
    noise = noise or noise_of(plane, scale, layer, job, observer)
    layer = layer_for(noise, layer, job)

    def read(window: Window) -> tuple[Any, ...]:
        mask = None if observed is None or observed[:, *window].all() else observed[:, *window]
        return scale.to_tensor(source[window]), mask

    intact = None if wanted is None else torch.from_numpy(~wanted.any(-1))
    tiling = widened(tiling_for(noise, layer), job.kernel, intact)
    parts, kept = job.tiles(source.shape[:-1], tiling), scale.kept(source)
    parts = [part for part in parts if nodata is None or not nodata[part.target].all()]
    restore = _restorer(moved(noise, job.device), layer, job)
    for window, before, after in each_tile(restore, parts, read, job.device, finite=True):
        holes, part = None if wanted is None else wanted[window], plane.cut(window)
        own = None if kept is None else kept[window]
        target[window] = scale.from_tensor(
            part.source, before, after, part.nodata, own, holes, target.dtype
        )
        observer.advance(before[0].numel())
    # A meter has no one level, and a layer trained on pairs only a nominal one.
    if isinstance(noise.level, Tensor) and not layer.trained_sigma and not job.finds_noise:
        observer.measured(job.strength * noise.level.item() * scale.span)


def _usual(curve: NoiseCurve) -> float:
    """The variance at a quarter of white."""
    return curve.read + curve.gain / 4


def _stabilised(
    curve: NoiseCurve, layer: Solver, strength: float, image: Tensor, mask: Tensor | None
) -> Tensor:
    """Denoise Anscombe's transform. Under a map of σ, the faint detail of shadows would go."""
    curve = curve.at_least(math.sqrt(_QUIETEST / 10 * _usual(curve)))
    white = curve.stabilised(torch.tensor(curve.dark + 1)).item()
    steady = curve.stabilised(image)
    clean = white * layer(steady / white, strength / white, mask=mask, data_range=1)
    # The transform is concave, so the variance that was removed has lowered the mean.
    steady = steady if mask is None else steady.where(mask, clean)
    removed = (steady - clean) * (steady + clean - 2 * smooth(clean[None], _FOR_THE_MEAN))
    return curve.unstabilised(clean) + curve.gain / 4 * smooth(removed, _FOR_THE_MEAN)[0]


def by_brightness(curve: NoiseCurve, image: Tensor) -> Tensor:
    """The σ at each pixel of ``(N, C, H, W)``."""
    least = _QUIETEST * _usual(curve)
    return curve.variance(smooth(image.nan_to_num(0, 0, 0), 1.5)).clamp_min_(least).sqrt_()


def _restorer(noise: PlaneNoise, layer: Solver, job: Job) -> Callable[..., Tensor]:
    """A function of a tile and its mask."""
    spacing, level = job.spacing if job.dims == 3 else None, noise.level

    def plain(image: Tensor, mask: Tensor | None) -> Tensor:
        if isinstance(level, NoiseCurve) and level.gain and _usual(level) < _WEAK**2:
            return _stabilised(level, layer, job.strength, image, mask)
        sigma = by_brightness(level, image[None])[0] if isinstance(level, NoiseCurve) else level
        return layer(image, sigma * job.strength, job.kernel, mask, data_range=1, spacing=spacing)

    def smaller(image: Tensor, mask: Tensor | None) -> Tensor:
        image = image if mask is None else plain(image, mask).where(~mask, image)
        if noise.repeats > 1:
            small, repeat = enlargement.without_repeats(image)
            return repeat(plain(small, None))
        assert isinstance(level, NoiseStatistics)
        wider = enlargement.to_whole_pixels(image, noise.enlargement)
        small = enlargement.reduced(wider, noise.enlargement)
        grain = min(job.strength, 1) * level.level.item()
        restored = enlargement.enlarged(small, plain(small, None), wider, grain)
        return restored[:, : image.shape[1], : image.shape[2]]

    if noise.jpeg is not None:
        return functools.partial(_deblock, noise.jpeg, layer, job.strength)
    return plain if noise.repeats * noise.enlargement == 1 else smaller


def _deblock(
    steps: jpeg.Quantisation, layer: Solver, strength: float, image: Tensor, mask: Tensor | None
) -> Tensor:
    """Denoise the brightness again and again, and hold it within what the file says of it."""
    sigma, light = strength * steps.sigma, jpeg.luma(image)
    if len(image) == 3 or mask is not None:
        smoothed = layer(image, _FOR_COLOR * sigma, mask=mask, data_range=1)
        light = light if mask is None else light.where(mask.all(0), jpeg.luma(smoothed))
        image = smoothed - jpeg.luma(smoothed) + light
    change = torch.zeros_like(light)
    for share in _JPEG_PASSES:
        cleaner = shipped("gray")(light + change, share * sigma, data_range=1)
        change = steps.clamp(cleaner - light, _OF_A_STEP)
    return image + change
