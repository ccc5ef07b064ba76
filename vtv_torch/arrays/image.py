"""An image in memory or in a store, behind one interface.

Its axes are ``(pictures..., channels..., others..., [D,] H, W, colours)``. A pixel that holds no
measurement is *missing*. It is either a *hole*, which is filled, or *nodata*, which stays as it is.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from ..estimation.noise_statistics import BLOCK
from ..model.tiling import Tiling
from .rounding import cast
from .tiles import WHOLE, Tile


class Image:
    """Code that goes through `submit` and `write` serves memory and Dask alike."""

    is_lazy = False

    @property
    def size(self) -> tuple[int, ...]:
        """The shape without the colours."""
        raise NotImplementedError

    @property
    def colors(self) -> int:
        raise NotImplementedError

    def cut(self, index: Any) -> Self:
        """A window, by NumPy's rules for the axes of `size`."""
        raise NotImplementedError

    def as_gray(self) -> Self:
        """Its first colour is read, and all are written."""
        raise NotImplementedError

    def read(self) -> "Pixels":
        raise NotImplementedError

    def sample(self, axes: str) -> "Pixels":
        """``(channels..., others..., h, w, colours)``, of a bounded size unless it is in memory."""
        raise NotImplementedError

    def mapped(self, function: Callable[..., "Pixels"], argument: Any) -> "Image":
        """Each window is read through ``function(pixels, lines, argument)``.

        ``lines`` has the indices of the window's slices, rows and columns in its volume or plane.
        """
        raise NotImplementedError

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function now, or add it to the graph. It gets `Pixels` for each `Image`.

        What this returns may be an argument of another, also in a list.
        """
        return function(*arguments)

    def write(self, block: Tile, function: Callable[..., None], *arguments: Any) -> None:
        """Submit ``function(pixels, *arguments)``, which fills the target of a block's pixels."""
        function(self.cut(block.source), *arguments)

    def blocks(self, tilings: Sequence[Tiling], dims: int, side: int | None) -> list[Tile]:
        """The parts of a plane or a volume that are each written by one call."""
        return [WHOLE]

    def groups(self, whole: int) -> Iterator[Self]:
        """Windows that one call can hold, each with this many of the last axes whole."""
        yield self

    def count(self, axes: slice = np.s_[:]) -> int:
        """The values along these axes, with the colours."""
        return math.prod(self.size[axes]) * self.colors

    def each(self, axes: int) -> Iterator[Self]:
        """Every entry along the first axes. A negative number is that of the axes to leave."""
        return map(self.cut, np.ndindex(self.size[:axes]))

    def central(self, dims: int = 2) -> Self:
        """The plane, or the volume, in the middle of the stack."""
        return self.cut(tuple(n // 2 for n in self.size[:-dims]))

    def some(self, count: int) -> list[Self]:
        """At most this many planes, spread over the stack."""
        return [self.cut(place) for place in spread_over(self.size[:-2], count)]

    def bands(self, most: int, rows: int = BLOCK, axis: int = 0) -> Self:
        """About this many values at most from this axis on, in bands spread along it."""
        if (values := self.count(np.s_[axis:])) <= most:
            return self
        kept = np.arange(self.size[axis]) // rows % -(-values // most) == 0
        return self.cut((*[slice(None)] * axis, np.flatnonzero(kept)))

    def middle(self, side: int, step: int = 1) -> Self:
        """A square of each plane, which begins at a multiple of ``step``."""
        starts = (max(0, n - side) // 2 // step * step for n in self.size[-2:])
        return self.cut((..., *(slice(at, at + side) for at in starts)))

    def core(self) -> Self:
        """All of it, or as much of its middle as one call can hold."""
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class Pixels(Image):
    """Views of NumPy arrays. The masks may have one entry for all colours."""

    source: np.ndarray
    target: np.ndarray  # a copy of the source, in the result's type
    holes: np.ndarray | None = None
    nodata: np.ndarray | None = None

    @property
    def size(self) -> tuple[int, ...]:
        return self.source.shape[:-1]

    @property
    def colors(self) -> int:
        return self.source.shape[-1]

    def replace(self, **arrays: np.ndarray | None) -> Self:
        return dataclasses.replace(self, **arrays)  # type: ignore[arg-type]

    def apply(self, view: Callable[[np.ndarray], np.ndarray]) -> Self:
        return self.replace(**{name: view(x) for name, x in vars(self).items() if x is not None})

    def cut(self, index: Any) -> Self:
        return self.apply(lambda x: x[*np.index_exp[index], :])

    def as_gray(self) -> Self:
        return self.apply(lambda x: x[..., :1]).replace(target=self.target)

    def read(self) -> "Pixels":
        return self

    def sample(self, axes: str) -> "Pixels":
        pictures = range(axes.count("N"))
        return self.apply(lambda x: np.moveaxis(x, pictures, range(-3 - len(pictures), -3)))

    def mapped(self, function: Callable[..., "Pixels"], argument: Any) -> "Pixels":
        return function(self, [np.arange(n) for n in self.size], argument)

    def missing(self) -> np.ndarray | None:
        if self.holes is None or self.nodata is None:
            return self.nodata if self.holes is None else self.holes
        return self.holes | self.nodata

    def not_finite(self) -> np.ndarray | None:
        """``(..., 1)``: the pixels that are NaN or infinite in a colour, and are not nodata."""
        if self.source.dtype.kind != "f":
            return None
        finite = np.isfinite(self.source)
        return either(~(finite if self.nodata is None else finite | self.nodata).all(-1)[..., None])

    def is_all(self, *masks: np.ndarray | None) -> bool:
        """Whether each pixel is nodata, or is in one of these masks."""
        return (marks := either(self.nodata, *masks)) is not None and bool(marks.all())


def stacked(parts: Sequence[Pixels], axis: int) -> Pixels:
    """Copies of windows of one size, along a new axis."""

    def masks(each: list[np.ndarray | None]) -> np.ndarray | None:
        full = [np.broadcast_to(False if x is None else x, parts[0].source.shape) for x in each]
        return None if all(x is None for x in each) else np.stack(full, axis)

    source = np.stack([x.source for x in parts], axis)
    return Pixels(source, source, masks([x.holes for x in parts]), masks([x.nodata for x in parts]))


def spread_over(shape: Sequence[int], count: int) -> list[tuple[int, ...]]:
    """At most this many indices, at unlike places along every axis."""
    if math.prod(shape) <= count:
        return [*np.ndindex(*shape)]
    # Steps of irrational sizes, so that no two axes keep in step.
    numbers, steps = np.arange(count) + 0.5, [1 / count, *np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1]
    longest = np.argsort(np.argsort([-n for n in shape], kind="stable"))
    places = [numbers * steps[k % len(steps)] % 1 * n for k, n in zip(longest, shape, strict=True)]
    return sorted({tuple(int(x) for x in place) for place in zip(*places, strict=True)})


def runs(length: int, each: int, most: int) -> list[slice]:
    """Along an axis whose entries have ``each`` values: a power of two of them in ``most``."""
    step = 1 << max(0, (most // each).bit_length() - 1)
    return [slice(at, at + step) for at in range(0, length, step)]


def either(*masks: np.ndarray | None) -> np.ndarray | None:
    """Their union, or ``None`` if that is empty."""
    given = [x for x in masks if x is not None and x.any()]
    return np.logical_or.reduce(np.broadcast_arrays(*given)) if given else None


def marked(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    """Where ``values`` have one of the marks of no data, as their own type holds those."""
    found = np.zeros(values.shape, bool)
    for mark in marks:
        if values.dtype.kind == "f" and np.isfinite(mark):
            mark = cast(np.array(float(mark)), values.dtype).item()
        found |= np.isnan(values) if np.isnan(mark) else values == mark
    return found


def with_transparent(nodata: np.ndarray | None, alpha: np.ndarray) -> np.ndarray | None:
    """What cannot be seen holds no measurement. An alpha that is zero throughout is not in use."""
    return either(nodata, alpha == 0) if alpha.any() else nodata


def is_gray(colors: np.ndarray) -> bool:
    """Whether ``(..., 3)`` is grey, saved as RGB. A few rows show most colour at once."""
    floating = colors.dtype.kind == "f"
    return colors.shape[-1] == 3 and all(
        np.array_equal(part[..., 0], part[..., other], equal_nan=floating)
        for part in (colors[..., ::32, :, :], colors)
        for other in (1, 2)
    )
