"""Windows of a lazy array, read now or as the arguments of a task."""

import math
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

from ..axes import arrange
from ..planes import Planes, either, marked
from ..splitting import with_transparent
from .stored import Index, Stored, anchored, read


class Layout(NamedTuple):
    """The axes of the caller's array, and where `axes.arrange` puts them."""

    axes: str
    depth: int | None  # among the arranged axes
    transparency: bool  # whether what alpha hides is no data
    marks: tuple[float, ...] = ()  # the values that stand for no data

    def arranged(self, array: np.ndarray) -> np.ndarray:
        view = arrange(array, self.axes)[0]
        return view if self.depth is None else np.moveaxis(view, self.depth, -4)


class Piece(NamedTuple):
    """A window that has been read, with the caller's axes."""

    layout: Layout
    values: np.ndarray
    holes: np.ndarray | None
    nodata: np.ndarray | None

    def planes(self, target: np.ndarray | None = None) -> Planes:
        """``(..., [D,] H, W, colours)``."""
        (axes, _, transparency, marks), values, *masks = self
        holes, nodata = (x if x is None else np.broadcast_to(x, values.shape) for x in masks)
        if marks:
            voids = marked(values, marks)
            colors = self.layout.arranged(voids)
            colors[...] = colors.all(-1, keepdims=True)
            nodata = either(nodata, voids if holes is None else voids & ~holes)
        if transparency and "S" in axes and values.shape[axes.index("S")] == 4:
            nodata = with_transparent(nodata, values.take([3], axes.index("S")), values.shape)
        arrays = values, values if target is None else target, holes, nodata
        views: list[Any] = [x if x is None else self.layout.arranged(x) for x in arrays]
        return Planes(*views)

    def one(self, dims: int, target: np.ndarray | None = None) -> Planes:
        """Its only plane or volume."""
        planes = self.planes(target)
        return planes.cut((0,) * (planes.source.ndim - 1 - dims))


def as_dask(array: Any) -> Any:
    """A Zarr array, as a Dask array. Any other stays as it is."""
    array = anchored(array)
    return da.from_array(array, array.chunks, name=False) if isinstance(array, Stored) else array


def _is_masked(image: Any) -> bool:
    return isinstance(image, da.Array) and isinstance(meta_from_array(image), np.ma.MaskedArray)


def values_and_mask(image: Any) -> tuple[Any, Any]:
    if _is_masked(image):
        return values_and_mask(da.ma.getdata(image))[0], da.ma.getmaskarray(image)
    return as_dask(image) * np.uint8(255) if image.dtype == bool else image, None


def in_kind(result: da.Array, image: Any) -> da.Array:
    """The inverse of `values_and_mask`."""
    result = result > 127 if image.dtype == bool else result
    if _is_masked(image):
        return da.ma.masked_array(result, da.ma.getmaskarray(image).rechunk(result.chunks))
    return result


class Source:
    """The image, its holes and its mask. The last two may have sides of 1, which broadcast.

    A task reads a Zarr array by itself, so that no chunk waits in memory for the tasks around it.
    """

    def __init__(self, image: Any, nodata: Any, holes: Any, layout: Layout) -> None:
        self.arrays = [
            da.from_array(x, name=False) if isinstance(x, np.ndarray) else anchored(x)
            for x in (image, holes, nodata)
        ]
        self.image, self.layout, self.name = self.arrays[0], layout, f"vtv-{uuid.uuid4().hex}"
        self.graph: dict[Any, Any] = {}
        self.lazy: list[Any] = [x for x in self.arrays if isinstance(x, da.Array)]
        self._known = {name for x in self.lazy for name in x.dask.layers}
        self._stores = [x if isinstance(x, da.Array | None) else self.hold(x) for x in self.arrays]
        # Each arranged axis of an array with these sides tells which of the caller's it is.
        shape = self.image.shape
        colors = [i for i, x in enumerate(layout.axes) if x == "S" and shape[i] in (1, 3, 4)]
        probe = [shape[i] if i in colors else 5 + i for i in range(len(shape))]
        arranged = layout.arranged(np.broadcast_to(False, probe))
        self.order = [side - 5 for side in arranged.shape[:-1]]
        self.size = tuple(shape[axis] for axis in self.order)  # arranged, without the colours
        self.colors = arranged.shape[-1]

    def add(self, label: str, function: Any, *arguments: Any) -> TaskRef:
        key = f"{label}-{self.name}", len(self.graph)
        self.graph[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def hold(self, value: Any) -> TaskRef:
        """One copy for all tasks."""
        key = f"data-{self.name}", len(self.graph)
        self.graph[key] = DataNode(key, value)
        return TaskRef(key)

    def index(self, window: Sequence[Any]) -> Index:
        """For the caller's axes, from an entry for each arranged one. A number keeps its axis."""
        index: list[Any] = [slice(None)] * len(self.image.shape)
        for axis, x in zip(self.order, window, strict=True):
            index[axis] = slice(x, x + 1) if isinstance(x, int) else x
        return tuple(index)

    def _indices(self, window: Sequence[Any]) -> list[Index]:
        index = self.index(window)
        return [
            ()
            if x is None
            else tuple(at if n > 1 else slice(None) for at, n in zip(index, x.shape, strict=True))
            for x in self.arrays
        ]

    def read(self, windows: Sequence[Sequence[Any]]) -> list[Piece]:
        parts = [
            [
                x if x is None else x[index] if isinstance(x, da.Array) else read(x, index)
                for x, index in zip(self.arrays, self._indices(window), strict=True)
            ]
            for window in windows
        ]
        return [Piece(self.layout, *x) for x in (dask.compute(*parts) if self.lazy else parts)]

    def node(self, window: Sequence[Any]) -> GraphNode:
        """What a task gets as a `Piece`."""
        parts: list[Any] = []
        for x, index in zip(self._stores, self._indices(window), strict=True):
            if isinstance(x, da.Array):
                part = x[index].rechunk(-1, method="tasks")
                for name in part.dask.layers.keys() - self._known:
                    self.graph.update(part.dask.layers[name])
                parts.append(TaskRef((part.name, *[0] * part.ndim)))
            else:
                parts.append(x and Task(None, read, x, DataNode(None, index)))
        return Task(None, Piece, DataNode(None, self.layout), *parts)

    def count(self, axes: slice) -> int:
        return math.prod(self.size[axes]) * self.colors
