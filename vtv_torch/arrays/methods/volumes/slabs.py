"""Restore a stack with a model for planes: each slice alone, and then slabs of neighbours."""

import contextlib
import math
from typing import Any

import numpy as np
import torch

from ....model.tiling import Tiling
from ... import report
from ...image import Image, Pixels, either
from ...models import FOR_WHITE_NOISE, fixed_for_volumes
from ...noise import Estimator
from ...profile import NoiseModel
from ...tiles import Tiler
from ..denoising import Denoising
from ..wrappers import Wrapper
from . import view_fusion
from .volume_noise import VolumeNoise, measure_volume

_BLOCK_SIDE = 208  # of a grey block of a lazy array
_PILOT = 1 / 7  # the share of the work that the slices alone take
_UNLIKE = 3.0  # slices that differ by this many times more than neighbouring pixels are unrelated
# A volume whose range has fewer levels is restored in floats, since its second pass would take the
# rounding of the first for detail.
_FEW_LEVELS = 255


class Slabs(Wrapper):
    @property
    def dims(self) -> int:
        return 3

    def tiling(self, noise: NoiseModel | None) -> Tiling:
        fused = view_fusion.tiling(3 if self.estimator.layer.color else 1, _BLOCK_SIDE)
        alignment = math.lcm(fused.alignment, self.inner.tiling(noise).alignment)
        return fused._replace(alignment=alignment)

    def measure(self, image: Image) -> Any:
        return measure_volume(image, self.estimator, self.inner.strength)

    def restore(self, image: Pixels, tiler: Tiler, measured: VolumeNoise | None = None) -> None:
        if measured is not None and tiler.window is not None:
            measured = measured.cut(tiler.window[0])
        is_coarse = image.target.dtype.kind != "f" and self.estimator.scale.span < _FEW_LEVELS
        with self.in_floats(image) if is_coarse else contextlib.nullcontext(image) as work:
            work = _with_empty_slices(work)
            self._restore(work, tiler, measured, _fills_in_depth(work))

    def _restore(self, image: Pixels, tiler: Tiler, noise: VolumeNoise | None, fills: bool) -> None:
        estimator, inner = self.estimator, self.inner
        scale, is_exact = estimator.scale.within(image), fills and estimator.sigma == 0
        if fills:
            exact = Denoising(Estimator(scale, fixed_for_volumes(), 0.0), spacing=inner.spacing)
            with contextlib.nullcontext() if is_exact else report.Report().collecting():
                exact.restore(image, tiler)
            if is_exact:
                return
            image = image.replace(source=image.target[..., : image.colors].copy())
        slices = image.replace(holes=None) if fills else image  # or they would be filled again
        noise = noise or self.measure(slices)
        if fills and image.holes is not None:  # a fill is smooth, but no more exact than the data
            least = torch.from_numpy(image.holes.any((1, 2, 3)))
            noise = noise._replace(factors=noise.factors.maximum(least))
        with report.weighted(_PILOT):
            for plane, own in zip(slices.each(1), noise.slices, strict=True):
                inner.restore(plane, tiler, own)
        with report.weighted(1 - _PILOT):
            view_fusion.fuse_views(image, scale, estimator.layer, inner.strength, noise, tiler)


class InpaintingInDepth(Slabs):
    """Goes slice by slice, unless other slices show what the holes hide."""

    def _restore(self, image: Pixels, tiler: Tiler, noise: VolumeNoise | None, fills: bool) -> None:
        if fills:
            name = FOR_WHITE_NOISE[image.colors == 3]
            report.note("neighbouring planes are restored together", "model", name)
            super()._restore(image, tiler, noise, fills)
            return
        for z, plane in enumerate(image.each(1)):
            self.inner.restore(plane, tiler, noise and noise.slices[z])


def _with_empty_slices(image: Pixels) -> Pixels:
    """A slice with no finite value is a hole, which only its neighbours can fill."""
    if image.source.dtype.kind != "f":
        return image
    empty = np.array([not np.isfinite(plane).any() for plane in image.source])
    holes = np.broadcast_to(empty[:, None, None, None], image.source.shape)
    return image.replace(holes=either(holes, image.holes)) if empty.any() else image


def _fills_in_depth(image: Pixels) -> bool:
    """Whether other slices show what the holes hide."""
    holes = image.holes
    if holes is None or all(np.array_equal(plane, holes[0]) for plane in holes):
        return False
    if holes.all((1, 2)).any():
        return True
    rows = image.cut(np.s_[:, :: max(1, holes.size // 1_000_000)])
    values = np.ma.masked_invalid(np.where(rows.missing(), np.nan, rows.source.astype(np.float64)))  # type: ignore[arg-type]
    through, across = (abs(np.ma.diff(values, axis=axis)).mean() for axis in (0, 2))
    return not through > _UNLIKE * across
