"""All that an iteration does between its convolutions, in four passes over a periodic volume."""

from typing import NamedTuple

from numpy import ndarray as Array

from ..runtime.caching import kernel
from ..runtime.compiling import inlined, routine
from ..runtime.simd import (
    LANES,
    Rows,
    Vec,
    at,
    if_less,
    load,
    shift,
    shift_back,
    spread,
    sqrt,
    store,
    view,
    zeros,
)
from ..runtime.tasks import Queue, claim, forked

RESIDUAL, UPDATE, PENALTIES, ADVANCE = range(4)
# The places of the constants. Those from SQUARES on are the squares of the inverse spacing.
GAIN, READ, ROOT, SLOPE, SOFT_SLOPE, STEEP, CURVATURE, SOFT_CURVATURE, MOMENTUM, SQUARES = range(10)


class _Row(NamedTuple):
    """Its width, and the offsets of the rows before and after it in depth and in height."""

    width: int
    before: tuple[int, int]
    after: tuple[int, int]


@inlined
def _at_least(value: Vec, least: Vec) -> Vec:
    return if_less(value, least, least, value)


@inlined
def _steps(values: Rows, x: int, row: _Row, axis: int) -> tuple[Vec, Vec]:
    """To the neighbours before and after, along an axis."""
    here = load(values, 0, x)
    if axis == 2:
        before = shift(load(values, 0, (x or row.width) - LANES), here)
        after = shift_back(here, load(values, 0, x + LANES if x + LANES < row.width else 0))
    else:
        before, after = load(values, 0, x + row.before[axis]), load(values, 0, x + row.after[axis])
    return before - here, after - here


@routine
def _residual(mean: Rows, f: Rows, weights: Rows, least: Rows, width: int, c: Rows) -> None:
    for x in range(0, width, LANES):
        value = _at_least(load(mean, 0, x), 0.0)
        residual = _at_least(load(f, 0, x) - value, load(least, 0, x)) * load(weights, 0, x)
        store(mean, 0, x, residual / (value * spread(c, 0, GAIN) + spread(c, 0, READ)))


@routine
def _update(step: Rows, u: Rows, reach: Rows, floor: Rows, width: int, c: Rows) -> None:
    """It leaves the transform of the new scene in the place of the step."""
    gain, read = spread(c, 0, GAIN), spread(c, 0, READ)
    for x in range(0, width, LANES):
        value = load(u, 0, x)
        value = value + load(step, 0, x) * load(reach, 0, x) * (value * gain + read)
        value = _at_least(value, load(floor, 0, x))
        store(u, 0, x, value)
        store(step, 0, x, value / ((sqrt(value * gain + read) + spread(c, 0, ROOT)) * 0.5))


@inlined
def _add_axis(g: Rows, x: int, row: _Row, axis: int, c: Rows, sums: tuple[Vec, Vec]) -> Vec:
    (before, after), square = _steps(g, x, row, axis), spread(c, 0, SQUARES + axis)
    return sums[0] + after * after * square, sums[1] + (before + after) * square


@routine
def _penalties(g: Rows, weights: Rows, bends: Rows, row: _Row, c: Rows) -> None:
    for x in range(0, row.width, LANES):
        sums = _add_axis(g, x, row, 0, c, (spread(c, 0, SOFT_SLOPE), zeros(c)))
        norm, bend = _add_axis(g, x, row, 2, c, _add_axis(g, x, row, 1, c, sums))
        store(weights, 0, x, spread(c, 0, SLOPE) / (sqrt(norm) + norm * spread(c, 0, STEEP)))
        length = sqrt(bend * bend + spread(c, 0, SOFT_CURVATURE))
        store(bends, 0, x, bend * spread(c, 0, CURVATURE) / length)


@inlined
def _flow(fields: tuple[Rows, Rows, Rows], x: int, row: _Row, axis: int, c: Rows) -> Vec:
    g, weights, bends = fields
    (before, after), (rise, _) = _steps(g, x, row, axis), _steps(weights, x, row, axis)
    back, forth = _steps(bends, x, row, axis)
    flow = load(weights, 0, x) * (before + after) + rise * before - back - forth
    return flow * spread(c, 0, SQUARES + axis)


@routine
def _advance(fields: tuple[Rows, Rows, Rows], last: Rows, u: Rows, row: _Row, c: Rows) -> None:
    for x in range(0, row.width, LANES):
        g = load(fields[0], 0, x) + _flow(fields, x, row, 0, c) + _flow(fields, x, row, 1, c)
        g = _at_least(g + _flow(fields, x, row, 2, c), 0.0)
        ahead = _at_least(g + (g - load(last, 0, x)) * spread(c, 0, MOMENTUM), 0.0)
        store(last, 0, x, g)
        store(u, 0, x, (ahead * spread(c, 0, GAIN) * 0.25 + spread(c, 0, ROOT)) * ahead)


@inlined
def _row(volume: Array, n: int) -> Rows:
    """A volume of one row stands for one in which all rows are alike."""
    depth, height, width = volume.shape
    return at(view(volume, width), n if depth * height > 1 else 0, 0)


@kernel
def pointwise(queue: Queue, phase: int, volumes: tuple[Array, ...], constants: Array) -> None:
    """Run a phase on each slice from the queue. Of five volumes, it takes as many as it needs."""
    if forked(queue, (phase, volumes, constants)):
        return
    (depth, height, width), c = volumes[0].shape, view(constants, 0)
    while True:
        z = claim(queue)
        if z < 0:
            break
        front, behind = ((z - 1) % depth - z) * height, ((z + 1) % depth - z) * height
        for y in range(height):
            up, down, n = (y or height) - 1 - y, 1 if y + 1 < height else -y, z * height + y
            row = _Row(width, (front * width, up * width), (behind * width, down * width))
            one, two, three = _row(volumes[0], n), _row(volumes[1], n), _row(volumes[2], n)
            if phase == RESIDUAL:
                _residual(one, two, three, _row(volumes[3], n), width, c)
            elif phase == UPDATE:
                _update(one, two, three, _row(volumes[3], n), width, c)
            elif phase == PENALTIES:
                _penalties(one, two, three, row, c)
            else:
                _advance((one, two, three), _row(volumes[3], n), _row(volumes[4], n), row, c)
