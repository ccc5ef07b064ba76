"""Scratch rows in the image's own order, and the arithmetic that all kernels share.

A scratch row holds ``width`` pixels and has slack on both sides, so that whole vectors can be read
and written past its end, and a periodic halo can be put around it.
"""

import numpy as np
from numpy import ndarray as Array

from .compiling import allocating, inlined, routine
from .simd import LANES, WIDEST, Rows, Vec, at, if_less, load, load_one, store, view

Pool = list[Array]  # owns a kernel's scratch memory. Its first array only gives the type.


@inlined
def padded(width: int) -> int:
    return (width + WIDEST - 1) // WIDEST * WIDEST


@inlined
def pitch_for(width: int, reach: int) -> int:
    """An odd number of cache lines, which keeps the rows out of each other's cache sets."""
    return (padded(width) // 16 + (2 * (reach + LANES) + LANES + 15) // 16 | 1) * 16


@allocating
def scratch(pool: Pool, count: int, pitch: int) -> Rows:
    """Aligned rows, with a spare one on each side. They hold anything until `clear`."""
    block = np.empty((count + 2) * pitch + 16, pool[0].dtype)
    pool.append(block)
    return at(view(block, pitch), 1, (-np.intp(block.ctypes.data) % 64) // block.itemsize)


@allocating
def clear(pool: Pool, first: int) -> None:
    """Begin each strip with zeros, so that nothing passes from one sample to the next."""
    for k in range(first, len(pool)):
        block = pool[k]
        for i in range(len(block)):
            block[i] = 0


@allocating
def hold(pool: Pool) -> None:
    """Numba frees a pool after its last use, which this is. Its `list.clear` would leak."""


@routine
def fill(rows: Rows, start: int, stop: int, value: float) -> None:
    for x in range(start, stop):
        rows.data[x] = value


@inlined
def copy(source: Rows, target: Rows, width: int) -> None:
    """Copy exactly ``width`` elements of one row, so either may be an image's."""
    whole = width - width % LANES
    for x in range(0, whole, LANES):
        store(target, 0, x, load(source, 0, x))
    for x in range(whole, width):
        store(target, 0, x, load_one(source, 0, x))


@inlined
def add_row(source: Rows, target: Rows, width: int) -> None:
    whole = width - width % LANES
    for x in range(0, whole, LANES):
        accumulate(target, 0, x, load(source, 0, x))
    for x in range(whole, width):
        target.data[x] += source.data[x]


@routine
def wrap(rows: Rows, count: int, width: int, reach: int) -> None:
    """Continue each row periodically by at least ``reach`` pixels on both sides."""
    if width >= LANES:
        for x in range(0, reach, LANES):
            for i in range(count):
                store(rows, i, width + x, load(rows, i, x))
                store(rows, i, -LANES - x, load(rows, i, width - LANES - x))
    else:
        for x in range(reach):
            for i in range(count):
                store(rows, i, width + x, load_one(rows, i, x))
                store(rows, i, -1 - x, load_one(rows, i, width - 1 - x))


@inlined
def accumulate(rows: Rows, i: int, x: int, value: Vec) -> None:
    store(rows, i, x, load(rows, i, x) + value)


@routine
def sum_lanes(sums: Rows, out: Rows, count: int, columns: int) -> None:
    """Add the sum of the vector ``sums[i, n · LANES]`` to ``out[i, n]``."""
    for i in range(count):
        for n in range(columns):
            lanes = at(sums, i, n * LANES).data
            total = lanes[0]
            for lane in range(1, LANES):
                total += lanes[lane]
            at(out, i, n).data[0] += total


@inlined
def clamp(value: Vec, limit: Vec) -> Vec:
    capped = if_less(limit, value, limit, value)
    floor = limit * -1.0
    return if_less(capped, floor, floor, capped)


@inlined
def clamp_backward(v: Vec, limit: Vec, gamma: Vec, grad_b: Vec, grad_w: Vec) -> tuple[Vec, ...]:
    """The gradients of the first three, where ``b = clamp(v, ±limit)`` and ``w = γ (v - 2b)``."""
    kept, scaled = clamp(v, limit), grad_w * gamma
    grad_kept = grad_b - scaled * 2.0
    over, under = if_less(kept, v, grad_kept, 0), if_less(v, kept, grad_kept, 0)
    return scaled + (grad_kept - over - under), over - under, grad_w * (v - kept * 2.0)
