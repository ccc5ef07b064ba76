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
from ...estimation.noise_statistics import NoiseStatistics
from ...model.tiling import Tiling
from .. import report
from ..image import Image, Pixels, either
from ..models import FOR_WHITE_NOISE, Solver, load_model
from ..noise import Estimator
from ..profile import NoiseModel
from ..tiles import WHOLE, Tile, Tiler, Window, each_tile
from .base import Method, has_data
from .whitening import denoised

_JPEG_PASSES = (1.0, 0.7, 0.5)  # each one's share of the level
_OF_A_STEP = 0.3  # the true coefficient is within half a step, and mostly nearer
_FOR_COLOR = 1.5  # on σ, since JPEG quantises colour more coarsely than brightness


@dataclasses.dataclass(frozen=True, eq=False)
class Denoising(Method):
    estimator: Estimator
    strength: float = 1.0
    spacing: Sequence[float] | None = None

    @property
    def dims(self) -> int:
        return self.estimator.layer.dims

    def _layer(self, noise: NoiseModel) -> Solver:
        return load_model((self.estimator.finds_any and noise.model) or self.estimator.model)

    def tiling(self, noise: NoiseModel | None) -> Tiling:
        if noise is None:
            return self.estimator.layer.tiling
        tiling, factor = self._layer(noise).tiling, noise.repeats * noise.enlargement * noise.period
        alignment = jpeg.SIDE if noise.jpeg else math.ceil(tiling.alignment * factor)
        return tiling._replace(halo=math.ceil(tiling.halo * factor), alignment=alignment)

    def measure(self, image: Image) -> Any:
        return self.estimator.of([image])

    def restore(self, image: Pixels, tiler: Tiler, measured: NoiseModel | None = None) -> None:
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
        # The flux is restored from local sums, which need the halo too.
        wide = [Tile(x.source, WHOLE.keep, x.source) for x in tiles] if noise.keeps_flux else tiles
        results = each_tile(restore, wide, read, tiler.device, finite=True)
        for tile, (window, before, after) in zip(tiles, results, strict=True):
            part = image.replace(holes=holes).cut(window)
            padding = None if kept is None else kept[window]
            scale.write(part, before, after, padding, tile.keep if noise.keeps_flux else None)
            report.current().advance(image.cut(tile.target).count() // image.colors)
        # A meter has no one level, and a layer trained on pairs only a nominal one.
        has_level = not (self.estimator.layer.trained_sigma or self.estimator.finds_any)
        if has_level and isinstance(noise.level, Tensor):
            report.current().levels.append(self.strength * noise.level.item() * scale.span)

    def _restorer(self, noise: NoiseModel) -> Callable[[Tensor, Tensor | None], Tensor]:
        """A function of a tile and its mask."""
        layer, strength = self._layer(noise), self.strength
        if noise.jpeg is not None:
            return functools.partial(_deblocked, noise.jpeg, layer, strength)
        spacing = self.spacing if self.dims == 3 else None
        plain = functools.partial(denoised, noise, layer, strength, spacing=spacing)
        is_enlarged = noise.share and noise.repeats * noise.enlargement != 1
        return functools.partial(_at_first_size, noise, plain, strength) if is_enlarged else plain


def _at_first_size(
    noise: NoiseModel, plain: Any, strength: float, image: Tensor, mask: Tensor | None
) -> Tensor:
    """Denoise an enlarged picture at the size that it had, where its noise is fine."""
    image = image if mask is None else plain(image, mask).where(~mask, image)
    if noise.repeats > 1:
        small, repeat = enlargement.without_repeats(image)
        return repeat(plain(small, None))
    assert isinstance(noise.level, NoiseStatistics)
    wider = enlargement.to_whole_pixels(image, noise.enlargement)
    small = enlargement.reduced(wider, noise.enlargement)
    grain = noise.share * min(strength, 1) * noise.level.level.item()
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
