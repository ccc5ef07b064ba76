"""The tasks that write a store: the restored blocks, and each smaller level from the last."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.job import Note
from ..arrays.lazy.tasks import Done
from ..arrays.ranges import cast

_READ = 16_000_000  # values of the finer level that one task reads, unless one chunk needs more

Index = tuple[slice, ...]


def write_block(done: Done, array: Any, index: Index, order: Any, mark: Path) -> tuple[Note, ...]:
    values = (
        done.value if done.value.dtype.kind == array.dtype.kind else cast(done.value, array.dtype)
    )
    array[index] = values if order is None else values.transpose(order)
    mark.touch()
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
    finer: Any, array: Any, factors: Sequence[float], index: Index, mark: Path
) -> tuple[Note, ...]:
    """Each value is the mean of those that it covers."""
    bounds = []
    for part, factor, old, new in zip(index, factors, finer.shape, array.shape, strict=True):
        # Writers state either the nominal factor or the ratio of the shapes.
        factor = factor if abs(old / factor - new) < 1 else old / new
        starts = (np.arange(part.start, part.stop + 1) * factor + 1e-6).astype(int)
        starts[:-1] = starts[:-1].clip(max=old - 1)
        starts[-1] = min(max(starts[-1], starts[-2] + 1), old)
        bounds.append(starts)
    values = finer[tuple(slice(int(x[0]), int(x[-1])) for x in bounds)]
    for axis, starts in enumerate(bounds):
        if len(starts) - 1 != values.shape[axis]:
            counts = np.diff(starts).clip(1).reshape(-1, *[1] * (values.ndim - axis - 1))
            kind = np.result_type(values, np.float32)
            values = np.add.reduceat(values, starts[:-1] - starts[0], axis, kind) / counts.astype(
                kind
            )
    array[index] = values if values.dtype == array.dtype else cast(values, array.dtype)
    mark.touch()
    return ()
