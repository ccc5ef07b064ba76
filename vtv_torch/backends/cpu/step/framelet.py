"""``G = ∇F`` and its adjoint for any bank, one image row at a time.

A *band* is one filter of one channel. In ``v`` and ``b``, band ``i`` has its horizontal differences
at ``2i``, and its vertical ones at ``2i + 1``.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..runtime.compiling import allocating, inlined, routine
from ..runtime.rows import Pool
from ..runtime.simd import BLOCK, LANES, Rows, Vec, at, view
from .blocks import block, blocks_of, fetch_block, get, put, wrap_blocks
from .layout import KernelParameters, Sizes
from .lines import Lines, Patch, advance, patch, write_rows
from .products import Terms, correlate, mix, product


class Bank(NamedTuple):
    taps: Rows
    adjoint: Rows
    offsets: Rows  # of each term of Fᵀ in the bands


class Divergence(NamedTuple):
    """``t = ∇ᵀw`` on one row, as it is built from block to block."""

    t: Rows
    above: Rows  # the vertical part of w on the row before
    left: Rows  # its horizontal part on the block before


@allocating
def adjoint_offsets(s: Sizes) -> Array:
    table = np.empty(s.bands * s.w, np.intp)
    for k in range(len(table)):
        i, q = divmod(k, s.w)
        table[k] = (i + (q - s.w // 2) * s.bands) * BLOCK
    return table


@inlined
def bank_of(weights: KernelParameters, offsets: Array, s: Sizes) -> Bank:
    return Bank(view(weights.taps, s.bands), view(weights.adjoint, s.h), view(offsets, 0))


@inlined
def weighted(bank: Bank, gamma: Rows, buffer: Rows, s: Sizes) -> Bank:
    """The bank with γ in its adjoint, where that costs nothing for each pixel."""
    for i in range(s.bands):
        for k in range(i * s.w * s.h, (i + 1) * s.w * s.h):
            buffer.data[k] = bank.adjoint.data[k] * gamma.data[i]
    return Bank(bank.taps, Rows(buffer.data, s.h), bank.offsets)


@allocating
def divergence_rows(pool: Pool, s: Sizes) -> Divergence:
    t = blocks_of(pool, s.bands, s.blocks, s.w // 2)
    above = blocks_of(pool, s.bands, s.blocks, s.w // 2)
    return Divergence(t, above, blocks_of(pool, s.bands, 1, 0))


@inlined
def _bands_of(plane: int, s: Sizes) -> tuple[int, int]:
    """A plane's first band, and the one after its last."""
    stop = s.bands - (s.planes - 1 - plane) * s.filters
    return stop - s.filters if plane else 0, stop


@inlined
def analyse(rows: Patch, plane: int, j: int, bank: Bank, out: Rows, s: Sizes) -> tuple[int, int]:
    """``F`` of one plane on block ``j``. Returns the range of its bands."""
    start, stop = _bands_of(plane, s)
    terms = Terms((at(rows.rows, plane, j * BLOCK),), rows.offsets, s.h * s.w)
    fetch_block(rows.coming, plane, j * BLOCK)
    mix(bank.taps, terms, out, start, stop)
    return start, stop


@routine
def analyse_planes(rows: Patch, j: int, bank: Bank, out: Rows, s: Sizes) -> None:
    for c in range(s.planes):
        analyse(rows, c, j, bank, out, s)


@routine
def begin(lines: Lines, y: int, bank: Bank, z: Rows, s: Sizes) -> None:
    """Read up to row ``y``, and make ``z = F u`` on it."""
    for k in range(y + 1 - s.h, y + 1):
        advance(lines, k, s)
    for j in range(s.blocks):
        analyse_planes(patch(lines, y, s), j, bank, block(z, j), s)
    wrap_blocks(z, s.bands, 1, s)


@inlined
def difference(z: Rows, i: int, below: Vec) -> tuple[Vec, Vec]:
    """Band ``i`` of ``∇z`` on a block, which moves on to the row ``below``."""
    here = get(z, i)
    put(z, i, below)
    return get(block(z, 1), i) - here, below - here


@inlined
def divergence_at(out: Divergence, j: int) -> Divergence:
    return Divergence(block(out.t, j), block(out.above, j), out.left)


@inlined
def diverge(out: Divergence, i: int, across: Vec, down: Vec) -> None:
    """Take band ``i`` of ``w``, already times the inverse spacing."""
    put(out.t, i, (get(out.left, i) - across) + (get(out.above, i) - down))
    put(out.left, i, across)
    put(out.above, i, down)


@inlined
def close_block(out: Divergence, j: int, s: Sizes) -> None:
    """Give the first block its left neighbours, once the block that has them is done."""
    if j == s.seam[1]:
        for i in range(s.bands):
            out.t.data[i * BLOCK] += out.left.data[i * BLOCK + s.seam[0]]
    if j == s.blocks - 1:
        for i in range(s.bands):
            out.left.data[i * BLOCK + BLOCK - 1] = 0
        for i in range(s.bands):
            put(out.t, i, get(out.t, i) + get(at(out.left, 0, -1), i))
        for x in range(s.bands * BLOCK):
            out.left.data[x] = 0


@inlined
def _move_up(pending: Rows, p: int, total: Vec) -> None:
    put(block(pending, p), 0, get(block(pending, p + 1), 0) + total)


_mix_up = product(_move_up)


@routine
def synthesise(t: Rows, bank: Bank, pending: Rows, target: Rows, count: int, s: Sizes) -> None:
    """Move ``pending`` up a row, add ``Fᵀt`` to its ``h`` rows, and write ``count`` of them.

    The first is complete. The others are written at the end of a strip, as its halo contribution.
    """
    wrap_blocks(t, s.bands, s.w // 2, s)
    for j in range(s.blocks):
        for c in range(s.planes):
            start, stop = _bands_of(c, s)
            terms = Terms((at(t, j, start * BLOCK),), bank.offsets, (stop - start) * s.w)
            out = Rows(at(pending, c, j * BLOCK).data, s.planes * pending.pitch)
            fetch_block(target, c, j * BLOCK)
            _mix_up(at(bank.adjoint, start * s.w, 0), terms, out, 0, s.h)
    write_rows(pending, count * s.planes, target, s)


@routine
def add_filter_gradient(rows: Patch, t: Rows, valid: Rows, sums: Rows, s: Sizes) -> None:
    """Add the gradient of the taps to ``sums``, where ``t`` is that of ``F`` on a patch."""
    for j in range(s.blocks * (s.width % BLOCK > 0)):
        for i in range(s.bands):
            put(block(t, j), i, get(block(t, j), i) * get(valid, j))
    for c in range(s.planes):
        start, stop = _bands_of(c, s)
        for p in range(s.h):
            line = Rows(at(rows.rows, c, rows.offsets.data[p * s.w]).data, BLOCK)
            grads, into = at(t, 0, start * BLOCK), at(sums, start, p * s.w * LANES)
            correlate(line, s.w, grads, stop - start, s.blocks, into)
