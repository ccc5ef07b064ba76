"""Each band's threshold on a block, before the gate, from numbers or from maps."""

from typing import NamedTuple

from numpy import ndarray as Array

from ..runtime.compiling import inlined, routine
from ..runtime.rows import fill
from ..runtime.simd import BLOCK, Rows, Vec, at, view
from .blocks import add, get, number, put
from .layout import KernelParameters, Sizes


class Map(NamedTuple):
    """A row of blocks for each band or channel, or else one number."""

    rows: Rows
    varies: bool


class Thresholds(NamedTuple):
    """Of one image row, or their gradients."""

    tau: Map
    level: Map
    units: Rows  # their product, on one block
    scales: Rows  # its inverse square


@inlined
def map_row(values: Array, n: int, y: int) -> Map:
    samples, count, height, span = values.shape
    first = (n if samples > 1 else 0) * count * height + y % height
    return Map(Rows(at(view(values, span), first, 0).data, height * span), span > 1)


@inlined
def thresholds_of(weights: KernelParameters, n: int, y: int, buffer: Rows) -> Thresholds:
    tau, level = map_row(weights.tau, n, y), map_row(weights.level, n, y)
    return Thresholds(tau, level, buffer, at(buffer, 1, 0))


@inlined
def _value(values: Map, i: int, j: int) -> Vec:
    row = at(values.rows, i, 0)
    return get(row, j) if values.varies else number(row, 0)


@routine
def fill_thresholds(row: Thresholds, j: int, scales: bool, s: Sizes) -> None:
    for c in range(s.channels):
        level = _value(row.level, c, j)
        for i in range(c * s.filters, (c + 1) * s.filters):
            unit = _value(row.tau, i, j) * level
            put(row.units, i, unit)
            if scales:
                put(row.scales, i, 1.0 / (unit * unit))


@inlined
def move_thresholds(row: Thresholds, j: int, scales: bool, s: Sizes) -> None:
    """Without maps, what `fill_thresholds` made of one block holds for all."""
    if row.tau.varies or row.level.varies:
        fill_thresholds(row, j, scales, s)


@routine
def thresholds_backward(row: Thresholds, grads: Thresholds, j: int, s: Sizes) -> None:
    """Pass ``grads.units`` on and clear it. A number's gradient is a block of partial sums."""
    for c in range(s.channels):
        level = _value(row.level, c, j)
        for i in range(c * s.filters, (c + 1) * s.filters):
            grad = get(grads.units, i)
            fill(grads.units, i * BLOCK, (i + 1) * BLOCK, 0.0)
            add(at(grads.tau.rows, i, 0), j * row.tau.varies, grad * level)
            if row.level.varies:
                add(at(grads.level.rows, c, 0), j, grad * _value(row.tau, i, j))


@inlined
def move_thresholds_backward(row: Thresholds, grads: Thresholds, j: int, s: Sizes) -> None:
    if row.tau.varies or row.level.varies:
        thresholds_backward(row, grads, j, s)
