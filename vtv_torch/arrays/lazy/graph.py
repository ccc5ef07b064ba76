"""The tasks that read windows of a lazy array, and that restore its blocks."""

import contextlib
import threading
import uuid
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from ...backends.buffers import reuse_buffers
from ...backends.openmp import on_this_thread_alone
from ..axes import Arrangement
from ..report import Note, Report
from .stored import Index, Stored, anchored, marks_of, read


class Done(NamedTuple):
    """What a task gives, with its notes and those of the tasks before it."""

    value: Any
    notes: tuple[Note, ...]


def _call(function: Callable[..., Any], is_alone: bool, *arguments: Any) -> Done:
    """On one thread, unless no other block needs a core."""

    def opened(x: Any) -> Any:
        if isinstance(x, Done):
            report.notes.update(dict.fromkeys(x.notes))
            return x.value
        return [*map(opened, x)] if isinstance(x, list) else x

    is_alone |= threading.current_thread() is threading.main_thread()
    threads = contextlib.nullcontext() if is_alone else on_this_thread_alone()
    with threads, reuse_buffers(), Report().collecting() as report:
        return Done(function(*map(opened, arguments)), tuple(report.notes))


def _values_of(done: Done) -> np.ndarray:
    """A doubtful decision is a warning, as it is in memory."""
    for note in done.notes:
        if note.doubtful:
            warnings.warn(note.message, stacklevel=1)
    return done.value


def as_dask(array: Any) -> Any:
    """A Zarr array, as a Dask array. Any other stays as it is."""
    array = anchored(array)
    return da.from_array(array, array.chunks, name=False) if isinstance(array, Stored) else array


class Graph:
    """The arrays, the tasks so far, and where the `Done` of each block belongs.

    A task reads a Zarr array by itself, so that no chunk waits in memory for the tasks around it.
    """

    def __init__(self, image: Any, holes: Any, arrangement: Arrangement, alpha: bool) -> None:
        self.arrangement, self.alpha, self.marks = arrangement, alpha, marks_of(image)
        self.is_bool, nodata = image.dtype == bool, None
        if isinstance(image, da.Array) and isinstance(meta_from_array(image), np.ma.MaskedArray):
            image, nodata = da.ma.getdata(image), da.ma.getmaskarray(image)
        image = as_dask(image) * np.uint8(255) if self.is_bool else image
        if isinstance(holes, np.ndarray):  # without the copies that it was broadcast to
            holes = holes[tuple(slice(None if stride else 1) for stride in holes.strides)]
            holes = da.from_array(holes, name=False)
        # The masks may have sides of 1, which broadcast.
        self.arrays = [anchored(x) for x in (image, holes, nodata)]
        self.shape, self.dtype, self.name = image.shape, image.dtype, f"vtv-{uuid.uuid4().hex}"
        self.blocks: list[tuple[Index, TaskRef]] = []  # they form a grid
        self._tasks: dict[Any, Any] = {}
        self._held: dict[Any, TaskRef] = {}
        self._lazy: list[Any] = [x for x in self.arrays if isinstance(x, da.Array)]
        self._known = {name for x in self._lazy for name in x.dask.layers}

    def submit(self, label: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = f"{label}-{self.name}", len(self._tasks)
        self._tasks[key] = None  # so that what the arguments add gets other keys
        nodes = self._node(function), TaskRef(f"alone-{self.name}"), *map(self._node, arguments)
        self._tasks[key] = Task(key, _call, *nodes)
        return TaskRef(key)

    def _node(self, value: Any) -> Any:
        if isinstance(value, GraphNode | TaskRef):
            return value
        if isinstance(value, list):
            return List(*map(self._node, value))
        if isinstance(value, tuple | int | float | np.dtype | None):
            return DataNode(None, value)
        # Anything else may hold a layer or a kernel, so all tasks share one copy.
        if value not in self._held:
            key = f"data-{self.name}", len(self._tasks)
            self._tasks[key], self._held[value] = DataNode(key, value), TaskRef(key)
        return self._held[value]

    def _cut(self, index: Index) -> list[tuple[Any, Index]]:
        def own(x: Any) -> Index:
            return tuple(at if n > 1 else slice(None) for at, n in zip(index, x.shape, strict=True))

        return [(x, () if x is None else own(x)) for x in self.arrays]

    def windows(self, index: Index) -> list[Any]:
        """Of the image and its masks, for `dask.compute`."""
        return [
            x if x is None else x[at] if isinstance(x, da.Array) else read(x, at)
            for x, at in self._cut(index)
        ]

    def nodes(self, index: Index) -> List:
        """The same, as the argument of a task."""
        parts: list[Any] = []
        for x, at in self._cut(index):
            if isinstance(x, da.Array):
                part = x[at].rechunk(-1, method="tasks")
                for name in part.dask.layers.keys() - self._known:
                    self._tasks.update(part.dask.layers[name])
                parts.append(TaskRef((part.name, *[0] * part.ndim)))
            else:
                parts.append(x and Task(None, read, self._node(x), DataNode(None, at)))
        return List(*parts)

    def ending_in(self, name: str, last: dict[Any, Any]) -> HighLevelGraph:
        alone = DataNode(f"alone-{self.name}", len(self.blocks) == 1)
        tasks = self._tasks | last | {alone.key: alone}
        return HighLevelGraph.from_collections(name, tasks, self._lazy)

    def array(self) -> da.Array:
        """The result, of the kind that was given."""
        name, axes = f"restore-{self.name}", range(len(self.shape))
        starts = [sorted({index[axis].start for index, _ in self.blocks}) for axis in axes]
        places, last = [{start: i for i, start in enumerate(x)} for x in starts], {}
        for index, done in self.blocks:
            key = name, *(place[x.start] for place, x in zip(places, index, strict=True))
            last[key] = Task(key, _values_of, done)
        chunks = [np.diff([*x, n]).tolist() for x, n in zip(starts, self.shape, strict=True)]
        result = da.Array(self.ending_in(name, last), name, tuple(map(tuple, chunks)), self.dtype)
        result, nodata = result > 127 if self.is_bool else result, self.arrays[2]
        return (
            result if nodata is None else da.ma.masked_array(result, nodata.rechunk(result.chunks))
        )
