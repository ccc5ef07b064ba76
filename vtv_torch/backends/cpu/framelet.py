"""``G = ∇F`` and its adjoint for any bank, one image row at a time.

A *band* is one filter of one channel. Band ``i`` has its horizontal differences in row ``2i``, and
its vertical ones in row ``2i + 1``.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import ndarray as Array

from .products import Terms, correlate, mix, mix_add
from .rows import Pool, fill, scratch, wrap
from .simd import LANES, Rows, Vec, at, inlined, load, routine, shift, store, view
from .weights import CHUNK_PITCH, Sizes, Weights


class Bank(NamedTuple):
    taps: Rows
    adjoint: Rows
    offsets: Rows  # of each tap in a strip; in the second row, of each term of Fᵀ in the bands
    slopes: tuple[float, float]


class Bands(NamedTuple):
    """``F u`` on an image row, and on the next."""

    here: Rows
    below: Rows


class Divergence(NamedTuple):
    """``t = ∇ᵀw`` on one row, as it is built from left to right."""

    t: Rows
    above: Rows  # the vertical part of w on the row before
    left: Rows  # the last vector of its horizontal part


@njit(no_cpython_wrapper=True)
def offsets_for(s: Sizes) -> Array:
    """The table of `Bank.offsets`, with those of a chunk in a third row."""
    table = np.empty((3, max(s.h * s.w, s.bands * s.w, 2 * s.bands + 1, s.units + 1)), np.intp)
    for k in range(table.shape[1]):
        p, q = divmod(k, s.w)
        table[0, k] = (s.h - 1 - p) * s.planes * s.pitch + s.w // 2 - q
        table[1, k] = p * s.pitch + q - s.w // 2
        table[2, k] = k * CHUNK_PITCH
    return table


@inlined
def bank_of(weights: Weights, offsets: Array, slopes: tuple[float, float], s: Sizes) -> Bank:
    taps, adjoint = view(weights.bank, s.h * s.w), view(weights.adjoint, s.bands * s.w)
    return Bank(taps, adjoint, view(offsets, offsets.shape[1]), slopes)


@njit(no_cpython_wrapper=True)
def divergence_rows(pool: Pool, s: Sizes) -> Divergence:
    t = scratch(pool, 2 * s.bands, s.pitch)
    return Divergence(t, at(t, s.bands, 0), scratch(pool, s.bands, LANES))


@inlined
def _bands_of(plane: int, s: Sizes) -> tuple[int, int]:
    """A plane's first band, and how many it has."""
    spare = s.bands - s.planes * s.filters
    return (plane * s.filters + spare, s.filters) if plane else (0, s.filters + spare)


@routine
def analyse(strip: Rows, k: int, bank: Bank, z: Rows, s: Sizes) -> Bands:
    """``F`` of the window that begins at row ``k``, and of the one before; ``z`` holds both."""
    out = at(z, k % 2 * s.bands, 0)
    for c in range(s.planes):
        i, count = _bands_of(c, s)
        window = Terms(at(strip, k * s.planes + c, 0), bank.offsets, s.h * s.w)
        mix(at(bank.taps, i, 0), window, at(out, i, 0), count, s.width)
    wrap(out, s.bands, s.width, 1)
    return Bands(at(z, (k + 1) % 2 * s.bands, 0), out)


@routine
def add_filter_gradient(strip: Rows, k: int, bank: Bank, t: Rows, sums: Rows, s: Sizes) -> None:
    """Add the gradient of `analyse`'s taps to ``sums``, where ``t`` is that of its result."""
    for i in range(s.bands * (s.width < s.span)):
        fill(at(t, i, 0), s.width, s.span, 0.0)
    for c in range(s.planes):
        i, count = _bands_of(c, s)
        window = Terms(at(strip, k * s.planes + c, 0), bank.offsets, s.h * s.w)
        correlate(at(t, i, 0), window, at(sums, i, 0), count, s.width)


@routine
def synthesise(t: Rows, bank: Bank, strip: Rows, k: int, s: Sizes) -> None:
    """Add ``Fᵀt`` to the ``h`` rows from ``k`` on."""
    wrap(t, s.bands, s.width, s.w // 2)
    for c in range(s.planes):
        i, count = _bands_of(c, s)
        terms = Terms(at(t, i, 0), at(bank.offsets, 1, 0), count * s.w)
        out = Rows(at(strip, k * s.planes + c, 0).data, s.planes * s.pitch)
        mix_add(at(bank.adjoint, 0, i * s.w), terms, out, s.h, s.width)


@inlined
def difference(z: Bands, slopes: tuple[float, float], i: int, x: int) -> tuple[Vec, Vec]:
    """One vector of band ``i`` of ``∇z``."""
    here = load(z.here, i, x)
    return (load(z.here, i, x + 1) - here) * slopes[0], (load(z.below, i, x) - here) * slopes[1]


@inlined
def diverge(out: Divergence, i: int, x: int, left: Vec, across: Vec, down: Vec) -> Vec:
    """Take one vector of ``w``, already times the slopes. Returns the next ``left``."""
    store(out.t, i, x, shift(left, across) + (load(out.above, i, x) - down - across))
    store(out.above, i, x, down)
    return across


@routine
def close_row(out: Divergence, s: Sizes) -> None:
    """The first pixel's left neighbour is the last one."""
    for i in range(s.bands):
        left = at(out.left, i, 0)
        at(out.t, i, 0).data[0] += left.data[(s.width - 1) % LANES]
        left.data[LANES - 1] = 0
