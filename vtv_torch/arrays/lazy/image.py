"""The `Image` of a lazy array: its windows, its samples and its blocks."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import torch
from dask.task_spec import DataNode, Task

from ...common.defaults import TILE
from ...estimation.noise_statistics import BLOCK
from ...model.tiling import Tiling
from ..axes import Arrangement
from ..image import Image, Pixels, runs, spread_over, stacked
from ..rounding import copy_as
from ..tiles import WHOLE, Tile, for_holes, plan_tiles
from .graph import Graph
from .stored import Index

# In values:
_WHOLE = 16_000_000  # a picture that is its own sample
_MOST_CROPPED = 32_000_000  # the sample of a larger one, in all channels
_CORE = 24_000_000  # the middle of a plane or volume that one task measures
_GROUP = 1 << 24  # a group of planes, and a plane of many that one task takes whole
_MASK = 64_000_000  # the largest mask that is read to find the halo
_GROUPS = 8  # at least, so that several workers have one
_CROPS, _SIDE = 32, 320  # of each channel's sample
_MOST_TRIED = 4096  # crops, in search of one that is not blank
_FOR_UNKNOWN_HOLES = 96  # pixels of halo


class _Reading(NamedTuple):
    """How a task makes `Pixels` of the windows that it has read."""

    arrangement: Arrangement
    alpha: bool
    marks: tuple[float, ...]
    window: tuple[Any, ...]  # which drops the axes that were cut at one place
    is_gray: bool

    def pixels(self, windows: list[Any], target: np.ndarray | None = None) -> Pixels:
        image = Pixels(windows[0], windows[0] if target is None else target, *windows[1:])
        image = self.arrangement.pixels(image, self.alpha, self.marks).cut(self.window)
        return image.as_gray() if self.is_gray else image


def _restored(
    reading: _Reading, windows: list[Any], dtype: Any, keep: Index, function: Any, *arguments: Any
) -> np.ndarray:
    result = copy_as(windows[0], dtype)
    function(reading.pixels(windows, result), *arguments)
    return np.ascontiguousarray(result[keep])


@dataclasses.dataclass(frozen=True, eq=False)
class LazyImage(Image):
    graph: Graph
    lines: tuple[Any, ...]  # the indices along each axis: a range, an array, or one number
    is_gray: bool = False
    through: tuple[Any, ...] = ()  # what `mapped` was given, and the number of axes then
    is_lazy = True

    @classmethod
    def of(cls, graph: Graph) -> "LazyImage":
        axes = graph.arrangement.order[: len(graph.arrangement.leading) + 2]
        return cls(graph, tuple(range(graph.shape[axis]) for axis in axes))

    @property
    def size(self) -> tuple[int, ...]:
        return tuple(len(x) for x in self.lines if not isinstance(x, int))

    @property
    def colors(self) -> int:
        return 1 if self.is_gray else self.graph.arrangement.colors

    def cut(self, index: Any) -> Self:
        index, whole = np.index_exp[index], [slice(None)] * len(self.size)
        index = (*whole[len(index) - 1 :], *index[1:]) if index and index[0] is ... else index
        entries = itertools.chain(index, whole)

        def narrowed(line: Any, at: Any) -> Any:
            return np.asarray(line)[at] if isinstance(at, np.ndarray) else line[at]

        lines = (x if isinstance(x, int) else narrowed(x, next(entries)) for x in self.lines)
        return dataclasses.replace(self, lines=tuple(lines))

    def as_gray(self) -> Self:
        return dataclasses.replace(self, is_gray=True)

    def mapped(self, function: Callable[..., Pixels], argument: Any) -> Self:
        return dataclasses.replace(self, through=(function, argument, len(self.size)))

    def _index(self) -> Index:
        """For the caller's axes, all of which it keeps."""
        index: list[Any] = [slice(0, n) for n in self.graph.shape]
        for axis, x in zip(self.graph.arrangement.order, self.lines, strict=False):
            x = range(x, x + 1) if isinstance(x, int) else x
            index[axis] = slice(x.start, x.stop, x.step) if isinstance(x, range) else x
        return tuple(index)

    def _reading(self) -> _Reading:
        graph, index = (
            self.graph,
            tuple(0 if isinstance(x, int) else slice(None) for x in self.lines),
        )
        return _Reading(graph.arrangement, graph.alpha, graph.marks, index, self.is_gray)

    def read(self) -> Pixels:
        return _read([self])[0]

    def _argument(self, x: Any) -> Any:
        if not isinstance(x, LazyImage):
            return [*map(self._argument, x)] if isinstance(x, list) else x
        node = Task(None, _Reading.pixels, DataNode(None, x._reading()), x.graph.nodes(x._index()))
        if not x.through:
            return node
        function, argument, axes = x.through
        lines = tuple(np.asarray(line) for line in x.lines[-axes:])
        return x.graph.submit("read", function, node, lines, argument)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.graph.submit("measure", function, *map(self._argument, arguments))

    def write(self, block: Tile, function: Callable[..., None], *arguments: Any) -> None:
        part, graph = self.cut(block.source), self.graph
        own = tuple(0 if isinstance(x, int) else range(len(x)) for x in part.lines)
        keep = dataclasses.replace(part, lines=own).cut(block.keep)._index()
        windows = part._reading(), graph.nodes(part._index()), graph.dtype, keep
        done = graph.submit("restore", _restored, *windows, function, *arguments)
        graph.blocks.append((self.cut(block.target)._index(), done))

    def blocks(self, tilings: Sequence[Tiling], dims: int, side: int | None) -> list[Tile]:
        """One grid for all channels. It does not depend on the device of any one machine."""
        if dims == 2 and math.prod(self.size[:-2]) >= _GROUPS and self.count(np.s_[-2:]) <= _GROUP:
            return [WHOLE]
        halo, step = max(x.halo for x in tilings), math.lcm(*(x.alignment for x in tilings))
        tiling = max(tilings, key=lambda x: x.halo)._replace(
            halo=halo, alignment=step, is_grid=True
        )
        blocks = plan_tiles(self.size[-dims:], side or TILE, self._for_holes(tiling))
        return blocks if len(blocks) > 1 else [WHOLE]

    def _for_holes(self, tiling: Tiling) -> Tiling:
        if (holes := self.graph.arrays[1]) is None:
            return tiling
        if math.prod(holes.shape) <= _MASK:
            marks: Any = self.graph.arrangement.view(np.asarray(holes)).any(-1)
            kept = 3 if tiling.block_side and marks.shape[-3] > 1 else 2
            marks = marks.any(tuple(range(marks.ndim - kept)))
            if not marks.all():  # or else each place is a hole in some plane
                return for_holes(tiling, torch.from_numpy(~marks))
        return tiling._replace(halo=tiling.halo + _FOR_UNKNOWN_HOLES)

    def groups(self, whole: int) -> Iterator[Self]:
        if len(self.size) == whole:
            yield self
            return
        most = min(_GROUP, math.prod(self.graph.shape) // _GROUPS)
        for part in self.each(-whole - 1):
            yield from map(part.cut, runs(part.size[0], part.count(np.s_[1:]), most))

    def core(self) -> Self:
        sides = list(self.size)
        while math.prod(sides) * self.colors > _CORE:
            sides[np.argmax(sides)] = int(0.9 * max(sides))
        starts = (
            (n - side) // 2 // BLOCK * BLOCK for n, side in zip(self.size, sides, strict=True)
        )
        return self.cut(tuple(slice(at, at + n) for at, n in zip(starts, sides, strict=True)))

    def sample(self, axes: str) -> Pixels:
        """Of separate pictures, the middle one stands for all. A large one gives crops."""
        picture = self.central(len(self.size) - axes.count("N"))
        if picture.count() <= _WHOLE:
            return picture.read()
        channels, size = axes.count("C"), picture.size
        sides = [min(n, _SIDE) for n in size[-2:]]
        # They reach the frame, where padding is, and begin on the grids of JPEG and of a mosaic.
        rows, columns = (
            (np.linspace(0, n - side, -(-n // side)).astype(int) // BLOCK * BLOCK).tolist()
            for n, side in zip(size[-2:], sides, strict=True)
        )
        count = _MOST_CROPPED // (picture.count(np.s_[:channels]) * _SIDE**2)
        count = min(max(count, 2), _CROPS * _SIDE**2 // math.prod(sides), 8 * _CROPS)
        grid, crops = (*size[channels:-2], len(rows), len(columns)), list[Pixels]()

        def crop(*place: int) -> LazyImage:
            top, left = rows[place[-2]], columns[place[-1]]
            window = np.s_[*place[:-2], top : top + sides[0], left : left + sides[1]]
            return picture.cut((*[slice(None)] * channels, *window))

        # If all of the first are blank, as around a small specimen, it looks further.
        first = spread_over(grid, count)
        places = [*dict.fromkeys([*first, *spread_over(grid, _MOST_TRIED)])]
        for at in range(0, len(places), len(first)):
            batch = _read([crop(*place) for place in places[at : at + len(first)]])
            if crops := [x for x in batch if _varies(x)]:
                break
        return stacked(crops or batch, channels)


def _varies(image: Pixels) -> bool:
    values = image.source
    return bool((np.isfinite(values) & (values != values[..., :1, :1, :])).any())


def _read(images: Sequence[LazyImage]) -> list[Pixels]:
    windows = dask.compute(*(x.graph.windows(x._index()) for x in images))
    return [x._reading().pixels(own) for x, own in zip(images, windows, strict=True)]
