"""Methods that prepare the data for another, or finish its result."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...estimation.rician import without_bias
from ...estimation.stripes import find_stripes
from ...model.tiling import Tiling
from ..image import Image, Pixels, either
from ..noise import Estimator, sites_of
from ..profile import NoiseModel
from ..ranges import limits_of
from ..rounding import stored
from ..tiles import Tiler
from .base import Method


@dataclasses.dataclass(frozen=True, eq=False)
class Wrapper(Method):
    inner: Any  # `Denoising`, or another wrapper

    @property
    def dims(self) -> int:
        return self.inner.dims

    @property
    def estimator(self) -> Estimator:
        return self.inner.estimator

    def tiling(self, noise: NoiseModel | None) -> Tiling:
        return self.inner.tiling(noise)

    def measure(self, image: Image) -> Any:
        return self.inner.measure(image)

    @contextlib.contextmanager
    def in_floats(self, image: Pixels) -> Iterator[Pixels]:
        """With a target of floats, which is rounded into the image's own at the end."""
        work = image.replace(target=image.source.astype(np.result_type(image.source, np.float32)))
        yield work
        padded = self.estimator.scale.padded(image.source)
        padded = padded if padded is None or image.holes is None else padded & ~image.holes
        kept = either(image.nodata, padded)
        image.target[...] = stored(work.target, image.target.dtype, image.source, kept)


class Mosaic(Wrapper):
    """Restores the planes of a mosaic apart."""

    def tiling(self, noise: NoiseModel | None) -> Tiling:
        tiling, period = self.inner.tiling(noise), self.estimator.period
        return tiling._replace(halo=period * tiling.halo, alignment=period * tiling.alignment)

    def measure(self, image: Image) -> list[Any]:
        return [self.inner.measure(site) for site in sites_of(image, self.estimator.period)]

    def restore(self, image: Pixels, tiler: Tiler, measured: Any = None) -> None:
        for number, site in enumerate(sites_of(image, self.estimator.period)):
            self.inner.restore(site, tiler, measured and measured[number])


class Magnitude(Wrapper):
    """Removes the bias that Rician noise leaves in the dark."""

    def restore(self, image: Pixels, tiler: Tiler, measured: Any = None) -> None:
        source, sigma = image.source, self.estimator.sigma
        if (source < 0).any():
            missing = either(image.missing(), self.estimator.scale.padded(source))
            if low := source.min(where=(source < 0) & (missing is None or ~missing), initial=0):
                raise ValueError(
                    f"rician is for magnitudes, which are never negative; this has {low:g}"
                )
        with self.in_floats(image) as work:
            self.inner.restore(work, tiler, measured)
            if isinstance(sigma, float) and sigma:
                work.target[...] = without_bias(work.target, sigma)


class Destriped(Wrapper):
    """Subtracts offsets of whole rows and columns first, in each plane of a mosaic apart."""

    @property
    def period(self) -> int:
        return self.estimator.period

    def measure(self, image: Image) -> list[Any]:
        offsets = image.submit(
            np.concatenate, [image.submit(self._find, x) for x in image.groups(2)]
        )
        return [offsets, self.inner.measure(image.mapped(self._subtract, offsets))]

    def restore(self, image: Pixels, tiler: Tiler, measured: Any = None) -> None:
        offsets, inner = measured or (self._find(image), None)
        starts = [x.start for x in tiler.window] if tiler.window else [0] * self.dims
        lines = [at + np.arange(n) for at, n in zip(starts, image.size, strict=True)]
        with self.in_floats(image) as work:
            self.inner.restore(self._subtract(work, lines, offsets), tiler, inner)
            work.target.clip(*limits_of(image), out=work.target)

    def _find(self, image: Pixels) -> np.ndarray:
        """``(planes, rows or columns, line, period, colours)``."""
        scale, period, planes = self.estimator.scale, self.period, [*image.each(-2)]
        offsets = np.zeros((len(planes), 2, max(image.size[-2:]), period, image.colors))
        for z, y, x in np.ndindex(len(planes), period, period):
            site = planes[z].cut(np.s_[y::period, x::period])
            values = site.source.astype(np.result_type(site.source, np.float32))
            missing = either(scale.holes(site), site.nodata, scale.padded(site.source))
            np.copyto(values, np.nan, where=False if missing is None else missing)
            for color in range(image.colors):
                rows, columns = find_stripes(values[..., color])
                offsets[z, 0, y : image.size[-2] : period, x, color] = rows
                offsets[z, 1, x : image.size[-1] : period, y, color] = columns
        return offsets

    def _subtract(self, image: Pixels, lines: Sequence[Any], offsets: np.ndarray) -> Pixels:
        work = image.replace(source=image.source.astype(np.result_type(image.source, np.float32)))
        *slices, y, x = lines
        for plane, z in zip(work.each(-2), np.ravel(slices or 0), strict=True):
            rows, columns = offsets[z]
            stripes = rows[y][:, x % self.period] + columns[x][:, y % self.period].swapaxes(0, 1)
            kept = either(plane.nodata, self.estimator.scale.padded(plane.source))
            plane.source[...] -= stripes if kept is None else np.where(kept, 0, stripes)
        return work
