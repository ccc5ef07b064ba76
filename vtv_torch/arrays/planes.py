"""A picture with what is missing of it, and bounded samples of it to measure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..estimation.noise_statistics import BLOCK


class Planes(NamedTuple):
    """Views of one shape, ``(..., H, W, colours)``. Samples may be taken of lazy arrays too."""

    source: np.ndarray
    target: np.ndarray
    holes: np.ndarray | None = None  # to be filled
    nodata: np.ndarray | None = None  # no data: never read, and left as they are

    def cut(self, index: Any) -> "Planes":
        views: list[Any] = [None if x is None else x[index] for x in self]
        return Planes(*views)

    def moved(self, axis: int, to: int) -> "Planes":
        views: list[Any] = [None if x is None else np.moveaxis(x, axis, to) for x in self]
        return Planes(*views)

    def missing(self) -> np.ndarray | None:
        if self.holes is None or self.nodata is None:
            return self.nodata if self.holes is None else self.holes
        return self.holes | self.nodata

    def bands(self, most: int, rows: int = BLOCK) -> "Planes":
        """About this many values at most, in bands spread along the first axis."""
        if self.source.size <= most:
            return self
        band = np.arange(len(self.source)) // rows
        return self.cut(np.flatnonzero(band % -(-self.source.size // most) == 0))

    def middle(self, side: int) -> "Planes":
        starts = (max(0, n - side) // 2 for n in self.source.shape[-3:-1])
        return self.cut((..., *(slice(at, at + side) for at in starts), slice(None)))

    def some(self, count: int) -> list["Planes"]:
        """At most this many planes, spread over the stack."""
        stack = self.source.shape[:-3]
        return [self.cut(place) for place in spread_over(stack, count)]


def spread_over(shape: Sequence[int], count: int) -> list[tuple[int, ...]]:
    """At most this many indices, at unlike places along every axis."""
    total = int(np.prod(shape))
    if total <= count:
        return [*np.ndindex(*shape)]
    turns = (np.arange(count) + 0.5) / count
    places = [
        np.roll(turns, axis * (count // 3 + 1)) * size for axis, size in enumerate(shape[::-1])
    ]
    return sorted({tuple(int(x) for x in place[::-1]) for place in zip(*places, strict=True)})


def either(*marks: np.ndarray | None) -> np.ndarray | None:
    given = [x for x in marks if x is not None and x.any()]
    return np.logical_or.reduce(np.broadcast_arrays(*given)) if given else None
