"""Denoise and inpaint a plane with a layer, or a volume with a 3-D layer."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.devices import moved
from ...estimation import enlargement, jpeg
from ...estimation.noise_curve import NoiseCurve
from ...estimation.noise_statistics import NoiseStatistics
from ...estimation.smoothing import smooth
from ...model.tiling import Tiling
from .. import report
from ..image import Image, Pixels, either
from ..models import FOR_WHITE_NOISE, Solver, load_model
from ..noise import Estimator
from ..profile import PlaneNoise
from ..tiles import Tiler, Window, each_tile
from .base import Method, has_data

_JPEG_PASSES = (1.0, 0.7, 0.5)  # each one's share of the level
_OF_A_STEP = 0.3  # the true coefficient is within half a step, and mostly nearer
_FOR_COLOR = 1.5  # on σ, since JPEG quantises colour more coarsely than brightness
_QUIETEST = 0.03  # of the variance at a quarter of white: what the darkest pixels are given
_WEAK = 0.05  # σ at a quarter of white. Stronger noise does better under a map of σ.
_FOR_THE_MEAN = 2.0  # pixels: the width over which the mean that Anscombe's transform lost returns


@dataclasses.dataclass(frozen=True, eq=False)
class Denoising(Method):
    estimator: Estimator
    strength: float = 1.0
    spacing: Sequence[float] | None = None

    @property
    def dims(self) -> int:
        return self.estimator.layer.dims

    def _layer(self, noise: PlaneNoise) -> Solver:
        return load_model((self.estimator.finds_any and noise.model) or self.estimator.model)

    def tiling(self, noise: PlaneNoise | None) -> Tiling:
        if noise is None:
            return self.estimator.layer.tiling
        tiling, factor = self._layer(noise).tiling, noise.repeats * noise.enlargement
        alignment = jpeg.SIDE if noise.jpeg else math.ceil(tiling.alignment * factor)
        return tiling._replace(halo=math.ceil(tiling.halo * factor), alignment=alignment)

    def measure(self, image: Image) -> Any:
        return self.estimator.of([image])

    def restore(self, image: Pixels, tiler: Tiler, measured: PlaneNoise | None = None) -> None:
        scale = self.estimator.scale.within(image)
        if not has_data(image, holes := scale.holes(image)):
            return
        noise, missing = measured or self.measure(image), either(holes, image.nodata)
        observed = None if missing is None else torch.from_numpy(np.moveaxis(~missing, -1, 0))

        def read(window: Window) -> tuple[Any, ...]:
            mask = None if observed is None or observed[:, *window].all() else observed[:, *window]
            return scale.to_tensor(image.source[window]), mask

        tiles = tiler.cut(image.size, self.tiling(noise), holes, image.nodata)
        restore, kept = self._restorer(moved(noise, tiler.device)), scale.kept(image.source)
        for window, before, after in each_tile(restore, tiles, read, tiler.device, finite=True):
            part = image.replace(holes=holes).cut(window)
            scale.write(part, before, after, None if kept is None else kept[window])
            report.current().advance(before[0].numel())
        # A meter has no one level, and a layer trained on pairs only a nominal one.
        has_level = not (self.estimator.layer.trained_sigma or self.estimator.finds_any)
        if has_level and isinstance(noise.level, Tensor):
            report.current().levels.append(self.strength * noise.level.item() * scale.span)

    def _restorer(self, noise: PlaneNoise) -> Callable[[Tensor, Tensor | None], Tensor]:
        """A function of a tile and its mask."""
        layer, level, strength = self._layer(noise), noise.level, self.strength
        if noise.jpeg is not None:
            return functools.partial(_deblocked, noise.jpeg, layer, strength)
        spacing = self.spacing if self.dims == 3 else None

        def plain(image: Tensor, mask: Tensor | None) -> Tensor:
            if isinstance(level, NoiseCurve) and level.gain and _usual(level) < _WEAK**2:
                return _stabilised(level, layer, strength, image, mask)
            sigma = (
                _by_brightness(level, image[None])[0] if isinstance(level, NoiseCurve) else level
            )
            return layer(image, sigma * strength, None, mask, data_range=1, spacing=spacing)

        is_enlarged = noise.repeats * noise.enlargement != 1
        return functools.partial(_at_first_size, noise, plain, strength) if is_enlarged else plain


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


def _by_brightness(curve: NoiseCurve, image: Tensor) -> Tensor:
    """The σ at each pixel of ``(N, C, H, W)``."""
    least = _QUIETEST * _usual(curve)
    return curve.variance(smooth(image.nan_to_num(0, 0, 0), 1.5)).clamp_min_(least).sqrt_()


def _at_first_size(
    noise: PlaneNoise, plain: Any, strength: float, image: Tensor, mask: Tensor | None
) -> Tensor:
    """Denoise an enlarged picture at the size that it had, where its noise is fine."""
    image = image if mask is None else plain(image, mask).where(~mask, image)
    if noise.repeats > 1:
        small, repeat = enlargement.without_repeats(image)
        return repeat(plain(small, None))
    assert isinstance(noise.level, NoiseStatistics)
    wider = enlargement.to_whole_pixels(image, noise.enlargement)
    small = enlargement.reduced(wider, noise.enlargement)
    grain = min(strength, 1) * noise.level.level.item()
    restored = enlargement.enlarged(small, plain(small, None), wider, grain)
    return restored[:, : image.shape[1], : image.shape[2]]


def _deblocked(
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
        cleaner = load_model(FOR_WHITE_NOISE.gray)(light + change, share * sigma, data_range=1)
        change = steps.clamp(cleaner - light, _OF_A_STEP)
    return image + change
