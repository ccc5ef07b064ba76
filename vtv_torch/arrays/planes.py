"""A picture with what is missing of it, and bounded samples of it to measure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..estimation.noise_statistics import BLOCK
from .rounding import cast


class Planes(NamedTuple):
    """Views of one shape, ``(..., H, W, colours)``."""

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
        return self.cut(band_rows(len(self.source), self.source.size, most, rows))

    def middle(self, side: int, step: int = 1) -> "Planes":
        starts = (max(0, n - side) // 2 // step * step for n in self.source.shape[-3:-1])
        return self.cut((..., *(slice(at, at + side) for at in starts), slice(None)))

    def some(self, count: int) -> list["Planes"]:
        """At most this many planes, spread over the stack."""
        stack = self.source.shape[:-3]
        return [self.cut(place) for place in spread_over(stack, count)]


def band_rows(height: int, values: int, most: int, rows: int) -> Any:
    if values <= most:
        return slice(None)
    return np.flatnonzero(np.arange(height) // rows % -(-values // most) == 0)


def stacked(parts: Sequence[Planes], axis: int) -> Planes:
    """For measuring only: its target is its source."""
    source = np.stack([x.source for x in parts], axis)
    marks: list[Any] = [
        None
        if all(x is None for x in each)
        else np.stack(
            [np.zeros(parts[0].source.shape, bool) if x is None else x for x in each], axis
        )
        for each in ([x.holes for x in parts], [x.nodata for x in parts])
    ]
    return Planes(source, source, *marks)


def spread_over(shape: Sequence[int], count: int) -> list[tuple[int, ...]]:
    """At most this many indices, at unlike places along every axis."""
    total = int(np.prod(shape))
    if total <= count:
        return [*np.ndindex(*shape)]
    # Steps of irrational sizes, so that no two axes keep in step.
    numbers, steps = np.arange(count) + 0.5, [1 / count, *np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1]
    longest = np.argsort(np.argsort([-n for n in shape], kind="stable"))
    places = [numbers * steps[k % len(steps)] % 1 * n for k, n in zip(longest, shape, strict=True)]
    return sorted({tuple(int(x) for x in place) for place in zip(*places, strict=True)})


def marked(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    """Where ``values`` have one of the marks of no data, as their own type holds those."""
    found = np.zeros(values.shape, bool)
    for mark in marks:
        if values.dtype.kind == "f" and np.isfinite(mark):
            mark = cast(np.array(float(mark)), values.dtype).item()
        found |= np.isnan(values) if np.isnan(mark) else values == mark
    return found


def either(*marks: np.ndarray | None) -> np.ndarray | None:
    given = [x for x in marks if x is not None and x.any()]
    return np.logical_or.reduce(np.broadcast_arrays(*given)) if given else None
