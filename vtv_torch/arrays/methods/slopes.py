"""Holes in a smooth surface, which total variation would fill with plateaus."""

from typing import Any

import numpy as np

from ..image import Pixels, either
from ..ranges import limits_of
from ..rounding import cast
from ..tiles import Tiler
from .wrappers import Wrapper

_THICK = 5  # pixels: the layer bridges a thinner hole as well
_RIM, _STEPS = 12, (2, 4)  # pixels: what is read around a hole, and the steps of its differences
# Second differences over first, times how much sparser they are than Gaussian ones. Terrain has 0.2
# to 1.2, and texture, noise and edges have more. Between these two the fills are blended.
_SMOOTH, _ROUGH = 1.1, 1.35
_DEEP = 24  # pixels: what lies further inside a hole is solved at half the size


def _roughness(plane: np.ndarray, rims: np.ndarray, count: int) -> np.ndarray:
    """Of the rim that has each label. ``plane`` is NaN where it was not measured."""
    found = []
    for k in _STEPS:
        sums = np.zeros((4, count + 1))
        for values, labels in ((plane, rims), (plane.T, rims.T)):
            slope = values[k:] - values[:-k]
            bend = slope[k:] - slope[:-k]
            known = np.isfinite(bend) & (labels[k:-k] > 0)
            terms = None, slope[k:][known] ** 2, bend[known] ** 2, abs(bend[known])
            sums += [np.bincount(labels[k:-k][known], x, count + 1) for x in terms]
        pixels, slopes, bends, sizes = sums
        with np.errstate(all="ignore"):
            sparsity = np.sqrt(2 / np.pi * bends * pixels) / sizes
            found.append(np.sqrt(bends / slopes) * np.fmax(sparsity, 1))
    return np.nan_to_num(np.fmin(*found), nan=np.inf)


def thin_plate(image: np.ndarray, free: np.ndarray) -> np.ndarray:
    """``(H, W, C)`` with the least squared second differences, by a change where it is ``free``.

    NaN marks what is no part of the surface.
    """
    from scipy import ndimage, sparse  # which take long to import
    from scipy.sparse.linalg import splu

    image, is_part = image.copy(), np.isfinite(image).all(-1)
    if (deep := ndimage.minimum_filter(free, 2 * _DEEP + 1, mode="constant")).any():
        coarse = np.nan_to_num(thin_plate(image[::2, ::2], free[::2, ::2]))
        for color in range(image.shape[-1]):
            places = np.array(deep.nonzero()) / 2
            image[deep, color] = ndimage.map_coordinates(coarse[..., color], places, mode="nearest")
        free = free & ~deep
    index, width = np.arange(free.size).reshape(free.shape), free.shape[1]
    mixed = np.sqrt(2) * np.array([1, -1, -1, 1])
    stencils = (
        (index[:, :-2], [0, 1, 2], [1, -2, 1]),
        (index[:-2], [0, width, 2 * width], [1, -2, 1]),
        (index[:-1, :-1], [0, 1, width, width + 1], mixed),
    )
    near, blocks = ndimage.maximum_filter(free, 5).ravel(), []
    for starts, offsets, weights in stencils:
        taps = starts[near[starts]][:, None] + offsets
        taps = taps[is_part.ravel()[taps].all(1)]
        entries = np.tile(weights, len(taps)), taps.ravel(), np.arange(len(taps) + 1) * len(offsets)
        blocks.append(sparse.csr_array(entries, (len(taps), free.size), float))
    differences = sparse.vstack(blocks, "csr")
    own = differences[:, index[free]]
    normal = own.T @ own + 1e-12 * sparse.identity(own.shape[1])
    bends = differences @ image.reshape(free.size, -1)
    image[free] -= splu(normal.tocsc(), "MMD_AT_PLUS_A", 0).solve(own.T @ bends)
    return image


class Sloped(Wrapper):
    """Fills a hole again as a thin plate, where the slopes around it predict what lies next."""

    def restore(self, image: Pixels, tiler: Tiler, measured: Any = None) -> None:
        self.inner.restore(image, tiler, measured)
        if (holes := self.estimator.scale.holes(image)) is not None and holes.any():
            limits = limits_of(image.replace(nodata=either(image.nodata, holes)))
            lines = (np.flatnonzero(holes.any((axis, 2))) for axis in (1, 0))
            window = tuple(slice(max(0, x[0] - 2 * _RIM), x[-1] + 2 * _RIM) for x in lines)
            self._fill(image.cut(window), holes[window], limits)

    def _fill(self, image: Pixels, holes: np.ndarray, limits: tuple[float, float]) -> None:
        from scipy import ndimage

        outside: Any = np.zeros(image.size, bool) if image.nodata is None else image.nodata.any(-1)
        empty = holes.all(-1) & ~outside
        if not (cores := ndimage.minimum_filter(empty, _THICK)).any():
            return
        labels, count = ndimage.label(ndimage.maximum_filter(cores, _THICK + 4) & empty)
        read = np.where(outside | holes.any(-1), np.nan, image.source.mean(-1, dtype=np.float64))
        roughness = _roughness(read, ndimage.maximum_filter(labels, 2 * _RIM + 1), count)
        shares = np.interp(roughness, (_SMOOTH, _ROUGH), (1, 0))[labels] * (labels > 0)
        if not (free := shares > 0).any():
            return
        filled = np.where(
            outside[..., None], np.nan, image.target[..., : image.colors].astype(float)
        )
        result = filled[free] + shares[free, None] * (thin_plate(filled, free) - filled)[free]
        image.target[free] = cast(result.clip(*limits), image.target.dtype)
