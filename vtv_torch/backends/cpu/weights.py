"""A `Stage` as the general kernels take it."""

from typing import NamedTuple

from numpy import ndarray as Array

from .rows import accumulate, padded, pitch_for
from .simd import Rows, Vec, at, inlined, load, routine, spread, store, view
from .strips import entry

CHUNK = 128  # columns that go through the gate and the shrinkage together, in the nearest cache
CHUNK_PITCH = CHUNK + 16


class Weights(NamedTuple):
    """Arrays with a first axis of samples or 1, but for the bank. Maps have padded rows."""

    bank: Array  # (channels, m, h, w)
    adjoint: Array  # arranged for Fᵀ: (h, channels · m · w)
    tau: Array  # the thresholds: (samples, bands, height or 1, width or 1)
    level: Array  # a factor on them: (samples, channels, height or 1, width or 1)
    gamma: Array  # (samples, channels, m)
    first: Array  # the gate's matrices, which are empty without one
    second: Array


class Sizes(NamedTuple):
    planes: int  # the channels of the image
    channels: int  # those of the bank, which has more if the first plane has several groups
    filters: int
    bands: int
    h: int
    w: int
    units: int
    radius: int
    width: int
    span: int  # the width in whole vectors
    pitch: int  # of scratch rows


@inlined
def sizes_of(weights: Weights, radius: int, u: Array) -> Sizes:
    (channels, m, h, w), (_, planes, _, width) = weights.bank.shape, u.shape
    units, pitch = weights.first.shape[1], pitch_for(width, max(w, radius))
    return Sizes(
        planes, channels, m, channels * m, h, w, units, radius, width, padded(width), pitch
    )


class Map(NamedTuple):
    """A row of values for each band or channel. With a step of 0, one vector is the whole row."""

    rows: Rows
    step: int


class Thresholds(NamedTuple):
    """Of one image row, before the gate; or their gradients."""

    tau: Map
    level: Map


@routine
def spread_constants(values: Array, n: int, vectors: Rows) -> None:
    """Prepare ``vectors`` for `map_row`."""
    if values.shape[3] == 1:
        for i in range(values.shape[1]):
            store(vectors, i, 0, spread(entry(values, n), i, 0))


@inlined
def map_row(values: Array, n: int, y: int, vectors: Rows) -> Map:
    _, count, height, width = values.shape
    if width == 1:
        return Map(vectors, 0)
    first = (n if len(values) > 1 else 0) * count * height + y % height
    return Map(Rows(at(view(values, width), first, 0).data, height * width), 1)


@inlined
def _load(values: Map, i: int, x: int) -> Vec:
    return load(values.rows, i, x * values.step)


@inlined
def threshold(row: Thresholds, i: int, c: int, x: int) -> Vec:
    """Of band ``i``, which is one of channel ``c``."""
    return _load(row.tau, i, x) * _load(row.level, c, x)


@inlined
def threshold_backward(row: Thresholds, out: Thresholds, i: int, c: int, x: int, grad: Vec) -> None:
    accumulate(out.tau.rows, i, x * out.tau.step, grad * _load(row.level, c, x))
    if out.level.step:
        accumulate(out.level.rows, c, x, grad * _load(row.tau, i, x))
