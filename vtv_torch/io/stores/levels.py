"""The tasks that write a store: the restored blocks, and each smaller level from the last."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays.image import marked
from ...arrays.lazy.graph import Done
from ...arrays.lazy.stored import Index, Stored, marks_of, read
from ...arrays.report import Note
from ...arrays.rounding import stored
from ..folders import flush

_READ = 16_000_000  # values of the finer level that one task reads, unless one chunk needs more


def _write(values: np.ndarray, level: Stored, index: Index, mark: Path) -> None:
    """The mark is made last, so that a block with one is on the disk even after a power cut."""
    array, root = level.array, Path(level.array.store.root)  # type: ignore[attr-defined]
    level.check()  # or Zarr would make the folders on a node that lacks the mount
    array[index] = values
    spans = (x.indices(n)[:2] for x, n in zip(index, array.shape, strict=True))
    sides = zip(spans, array.shards or array.chunks, strict=True)
    places = itertools.product(*(range(a // side, -(-b // side)) for (a, b), side in sides))
    flush((root / array.metadata.encode_chunk_key(x) for x in places), root)
    level.check()
    mark.touch()


def write_block(
    done: Done, level: Stored, index: Index, order: Any, mark: Path
) -> tuple[Note, ...]:
    _write(done.value if order is None else done.value.transpose(order), level, index, mark)
    return done.notes


def shrinking_blocks(array: Any, factors: Sequence[float]) -> list[Index]:
    """Whole chunks, several to a task if they are small."""
    sides = list(array.shards or array.chunks)
    for axis in reversed(range(len(sides))):
        while sides[axis] < array.shape[axis] and 2 * math.prod((*sides, *factors)) <= _READ:
            sides[axis] *= 2
    runs = (
        [slice(at, min(at + side, n)) for at in range(0, n, side)]
        for n, side in zip(array.shape, sides, strict=True)
    )
    return [*itertools.product(*runs)]


def write_smaller(
    finer: Stored, level: Stored, factors: Sequence[float], index: Index, mark: Path
) -> tuple[Note, ...]:
    """Each value is the mean of the data that it covers, or else their mark of no data."""
    bounds = []
    for part, factor, old in zip(index, factors, finer.shape, strict=True):
        starts = (np.arange(part.start, part.stop + 1) * factor + 1e-6).astype(int)
        starts[:-1] = starts[:-1].clip(max=old - 1)
        starts[-1] = min(max(starts[-1], starts[-2] + 1), old)
        bounds.append(starts)
    values = read(finer, tuple(slice(int(x[0]), int(x[-1])) for x in bounds))
    if (marks := marks_of(finer.array)) and (voids := marked(values, marks)).any():
        shares = _means(~voids, bounds)
        means = _means(np.where(voids, 0, values), bounds) / np.where(shares, shares, 1)
        first = values[np.ix_(*(x[:-1] - x[0] for x in bounds))]
        _write(np.where(shares, _rounded(means, values.dtype), first), level, index, mark)
    else:
        _write(_rounded(_means(values, bounds), values.dtype), level, index, mark)
    return ()


def _rounded(means: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return means if means.dtype == dtype else stored(means[..., None], dtype)[..., 0]


def _means(values: np.ndarray, bounds: Sequence[np.ndarray]) -> np.ndarray:
    kind = np.result_type(values, np.float32)
    for axis, starts in enumerate(bounds):
        if len(starts) - 1 != values.shape[axis]:
            counts = (
                np.diff(starts).clip(1).astype(kind).reshape(-1, *[1] * (values.ndim - axis - 1))
            )
            values = np.add.reduceat(values, starts[:-1] - starts[0], axis, kind) / counts
    return values
