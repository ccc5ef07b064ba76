"""Zarr arrays as tasks use them: by absolute path, and with their marks of no data."""

import base64
import itertools
import math
import socket
import struct
from collections.abc import Sequence
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode
from zarr.core.sync import sync
from zarr.storage import LocalStore, StorePath

Index = tuple[Any, ...]  # a slice for each axis, or for one of them an array

# 200 TB at 16 bits. The graph alone would have some ten million tasks.
MOST_VALUES = 10**14
# The attributes of the CF conventions, and that of rasterio and the Open Data Cube.
_MARKS = "_FillValue", "missing_value", "nodata"


def check_size(shape: Sequence[int]) -> None:
    if (count := math.prod(map(int, shape))) > MOST_VALUES:
        raise ValueError(
            f"the shape {tuple(shape)} has {count:.2g} values, over the limit of {MOST_VALUES:g}"
        )


class MissingStoreError(FileNotFoundError):
    """The process that runs a task does not see the store."""


class Stored:
    """A Zarr array that any process can use, whatever folder that was started in.

    Zarr takes a missing file for a chunk that was never written, so a store that is not there
    would read as its fill value. Each access therefore checks for the array's metadata.
    """

    def __init__(self, array: zarr.Array) -> None:
        if isinstance(store := array.store, LocalStore) and not store.root.is_absolute():
            place = StorePath(
                LocalStore(store.root.resolve(), read_only=store.read_only), array.path
            )
            array = zarr.Array(zarr.AsyncArray(array.metadata, place))
        self.array, self.chunks = array, array.chunks
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def check(self) -> None:
        name = "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"
        if not sync((self.array.store_path / name).exists()):
            raise MissingStoreError(
                f"{str(self.array.store_path).removeprefix('file://')}: the store is not there on"
                f" {socket.gethostname()}; every worker must see it under this path"
            )

    def __getitem__(self, index: Index) -> np.ndarray:
        values = self.array.oindex[index]
        self.check()
        return np.asarray(values)


def anchored(array: Any) -> Any:
    """With `Stored` in the place of a Zarr array, also in the graph of a Dask array."""
    if isinstance(array, DataNode) and isinstance(array.value, zarr.Array):
        return DataNode(array.key, Stored(array.value))
    if not isinstance(array, da.Array):
        return Stored(array) if isinstance(array, zarr.Array) else array
    layers = dict(array.dask.layers)
    for name, layer in array.dask.layers.items():
        if name.startswith("original-"):  # where `from_array` and `from_zarr` keep their source
            layers[name] = MaterializedLayer({key: anchored(x) for key, x in layer.items()})
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array)


def read(array: Any, index: Index) -> np.ndarray:
    """From `Stored`, or from anything else that is indexed as that is."""
    try:
        return array[index]
    except (MemoryError, MissingStoreError):
        raise
    except Exception as error:  # each codec has its own
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{_damaged(array, index)} is corrupt or unreadable: {cause}") from error


def _damaged(array: Any, index: Index) -> str:
    sides = getattr(array, "chunks", array.shape)
    axes = zip(index, array.shape, sides, strict=True)
    for place in itertools.product(*(np.unique(np.arange(n)[x] // c).tolist() for x, n, c in axes)):
        try:
            array[tuple(slice(i * c, i * c + 1) for i, c in zip(place, sides, strict=True))]
        except Exception:
            return f"the chunk {place}"
    return "a chunk"


def marks_of(array: Any) -> tuple[float, ...]:
    """The values that stand for no data.

    The fill value is one, as it is for GDAL and xarray, unless it is Zarr's default of 0.
    """
    if not isinstance(array, zarr.Array) or array.dtype.kind == "b":
        return getattr(array, "marks", ())
    stated: list[Any] = [array.attrs.get(name) for name in _MARKS]
    marks = [x for each in stated for x in (each if isinstance(each, list) else [each])]
    marks += [array.fill_value] if array.fill_value else []
    return tuple(dict.fromkeys(_number(x) for x in marks if x is not None))


def _number(mark: Any) -> Any:
    try:
        if isinstance(mark, str) and mark.endswith("="):  # a float64, as xarray writes one
            return struct.unpack("<d", base64.b64decode(mark))[0]
        return np.asarray(mark).item() if isinstance(mark, Real) else float(mark)
    except (TypeError, ValueError, struct.error):
        raise ValueError(f"its mark of no data, {mark!r:.40}, is not a number") from None
