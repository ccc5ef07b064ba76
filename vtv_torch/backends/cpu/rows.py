"""Arithmetic on scratch rows, which both passes are built from.

A scratch row holds ``width`` pixels and has slack on both sides, so that whole vectors can be read
and written past its end, and a periodic halo can be put around it.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy import ndarray as Array

from ..stage import LANES
from .simd import BLOCK, Vec, if_less, load, load_block, load_one, routine, spread, store, zeros

Triple = tuple[Any, Any, Any]

SET, ADD, RELU = 0, 1, 2  # what `mix` does with its sums


@njit
def scratch(groups: int, count: int, like: Array, reach: int) -> Array:
    """Zeroed rows ``(groups, count, pitch)`` as wide as ``like``, with room for a halo."""
    slack = (2 * reach + BLOCK + 15) // 16 * 16
    # An odd number of cache lines per row keeps the rows out of each other's cache sets.
    pitch = ((like.shape[-1] + slack + 15) // 16 | 1) * 16
    size = groups * count * pitch
    flat = np.zeros(size + 2 * slack, like.dtype)
    start = slack + (-np.intp(flat.ctypes.data) % 64) // flat.itemsize
    return flat[start : start + size].reshape(groups, count, pitch)


@routine
def fill(row: Array, count: int, value: float) -> None:
    for x in range(count):
        row[x] = value


@routine
def copy(source: Array, target: Array, width: int) -> None:
    """Copy exactly ``width`` elements, so either row may be an image's."""
    whole = width - width % LANES
    for x in range(0, whole, LANES):
        store(target, (x,), load(source, (x,)))
    for x in range(whole, width):
        store(target, (x,), load_one(source, (x,)))


@routine
def wrap(rows: Array, width: int, reach: int) -> None:
    """Continue each row periodically by ``reach`` pixels on both sides."""
    for j in range(reach):
        for i in range(len(rows)):
            store(rows, (i, width + j), load_one(rows, (i, j)))
            store(rows, (i, -1 - j), load_one(rows, (i, width - 1 - j)))


@routine
def load_map(rows: Array, i: int, x: int) -> Vec:
    """`load`, where rows of a single vector stand for rows that are constant."""
    return load(rows, (i, x * (rows.shape[1] > LANES)))


@routine
def accumulate(rows: Array, i: int, x: int, value: Vec) -> None:
    store(rows, (i, x), load(rows, (i, x)) + value)


@routine
def clamp(value: Vec, limit: Vec) -> Vec:
    capped = if_less(limit, value, limit, value)
    floor = limit * -1.0
    return if_less(capped, floor, floor, capped)


# `mix` and `correlate` keep their sums in registers, as triples. Where a count is no multiple of
# three, the last member is computed more than once.


@routine
def _three(first: int, count: int) -> tuple[int, int, int]:
    return first, min(first + 1, count - 1), min(first + 2, count - 1)


@routine
def _multiply_add(sums: Triple, factors: Triple, pixels: Vec) -> Triple:
    return (
        sums[0] + pixels * factors[0],
        sums[1] + pixels * factors[1],
        sums[2] + pixels * factors[2],
    )


@routine
def _load_three(rows: Array, which: Triple, x: int) -> Triple:
    return load(rows, (which[0], x)), load(rows, (which[1], x)), load(rows, (which[2], x))


@routine
def _store_three(rows: Array, which: Triple, x: int, sums: Triple, relu: bool) -> None:
    a, b, c = sums
    if relu:
        a, b, c = if_less(a, 0, 0, a), if_less(b, 0, 0, b), if_less(c, 0, 0, c)
    store(rows, (which[0], x), a)
    store(rows, (which[1], x), b)
    store(rows, (which[2], x), c)


@routine
def mix(
    weights: Array, rows: Array, taps: int, left: int, out: Array, width: int, mode: int
) -> None:
    """``out[o, x] = Σ weights[o, r · taps + q] · rows[r, x + q - left]``, over ``r`` and ``q``.

    With one tap this is a matrix product.
    """
    skip, zero = rows.shape[1] - taps + 1, zeros(out)
    for x in range(0, width, BLOCK):
        for o in range(0, len(weights), 3):
            which = _three(o, len(weights))
            a = b = c = d = (zero, zero, zero)
            if mode == ADD:
                a, b = _load_three(out, which, x), _load_three(out, which, x + LANES)
                c, d = (
                    _load_three(out, which, x + 2 * LANES),
                    _load_three(out, which, x + 3 * LANES),
                )
            first, second, third = weights[which[0]], weights[which[1]], weights[which[2]]
            at, q = x - left, taps
            for n in range(weights.shape[1]):
                factors = spread(first, (n,)), spread(second, (n,)), spread(third, (n,))
                a = _multiply_add(a, factors, load(rows, (0, at)))
                b = _multiply_add(b, factors, load(rows, (0, at + LANES)))
                c = _multiply_add(c, factors, load(rows, (0, at + 2 * LANES)))
                d = _multiply_add(d, factors, load(rows, (0, at + 3 * LANES)))
                at += skip if q == 1 else 1
                q = taps if q == 1 else q - 1
            _store_three(out, which, x, a, mode == RELU)
            _store_three(out, which, x + LANES, b, mode == RELU)
            _store_three(out, which, x + 2 * LANES, c, mode == RELU)
            _store_three(out, which, x + 3 * LANES, d, mode == RELU)


@routine
def correlate(grads: Array, rows: Array, taps: int, left: int, sums: Array, width: int) -> None:
    """Add the gradient of `mix`'s weights to ``sums`` ``(o, (r · taps + q) · LANES)``, by lanes.

    ``grads`` must be zero past ``width``.
    """
    pitch, count = rows.shape[1], sums.shape[1] // LANES
    for n in range(0, count, 3):
        i, j, k = _three(n, count)
        at_i = i // taps * pitch + i % taps - left
        at_j = j // taps * pitch + j % taps - left
        at_k = k // taps * pitch + k % taps - left
        for o in range(0, len(sums), 3):
            which = _three(o, len(sums))
            a, b = _load_three(sums, which, i * LANES), _load_three(sums, which, j * LANES)
            c = _load_three(sums, which, k * LANES)
            for x in range(0, width, LANES):
                factors = _load_three(grads, which, x)
                a = _multiply_add(a, factors, load(rows, (0, at_i + x)))
                b = _multiply_add(b, factors, load(rows, (0, at_j + x)))
                c = _multiply_add(c, factors, load(rows, (0, at_k + x)))
            _store_three(sums, which, i * LANES, a, False)
            _store_three(sums, which, j * LANES, b, False)
            _store_three(sums, which, k * LANES, c, False)


@routine
def box_mean(ring: Array, y: int, radius: int, spare: Array, out: Array, width: int) -> None:
    """The mean over a square around row ``y``, which ``ring`` holds in slot ``y % len(ring)``."""
    size, slots = 2 * radius + 1, len(ring)
    first = (y - radius) % slots
    for i in range(len(spare)):
        for x in range(0, width, BLOCK):
            total, slot = load_block(ring, (first, i, x)), first
            for _ in range(size - 1):
                slot = slot + 1 if slot + 1 < slots else 0
                total = total + load_block(ring, (slot, i, x))
            store(spare, (i, x), total)
    wrap(spare, width, radius)
    for i in range(len(spare)):
        for x in range(0, width, BLOCK):
            total = load_block(spare, (i, x - radius))
            for j in range(1, size):
                total = total + load_block(spare, (i, x - radius + j))
            store(out, (i, x), total * (1.0 / (size * size)))
