"""The shrinkage step for any bank and gate, in one pass down each strip."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from ..runtime.caching import kernel
from ..runtime.compiling import inlined
from ..runtime.rows import clear, scratch
from ..runtime.simd import Rows
from ..runtime.tasks import Queue, claim, forked
from .blocks import block, blocks_of, state_blocks
from .framelet import adjoint_offsets, bank_of, begin, divergence_rows, synthesise, weighted
from .gating import GateRows, Sum, measure, slot, window_rows
from .layout import KernelParameters, Sizes, sizes_of
from .lines import advance, completed, line_rows, lines_of, patch_offsets
from .shrinkage import Shrinkage, shrink
from .strips import entry, strip_of
from .thresholds import fill_thresholds, thresholds_of


@inlined
def _place(b: Array, n: int, y: int, ring: Rows, s: Sizes) -> Rows:
    """Where a row of ``v`` waits for its limits: in the new ``b``, if that is wanted."""
    return state_blocks(b, n, y) if b.size else block(ring, y % (s.radius + 1) * s.blocks)


@kernel
def forward(
    queue: Queue,
    given: tuple[Array, Array, Array],
    params: tuple[Any, int, tuple[float, float]],
    out: tuple[Array, Array, Array],
) -> None:
    """Run tasks from the queue.

    Args:
        given: ``u``; ``b``; and for each task, the rows of ``b`` that its gate reads above and
            below the strip, since another task may overwrite those.
        params: The fields of `KernelParameters`, the gate's radius, and the inverse spacing.
        out: The rhs, its halo contributions, and the new ``b``, which may be the old one, or none.
    """
    if forked(queue, (given, params, out)):
        return
    (u, b, halos), (fields, radius, inverse_spacing), (rhs, outgoing, b_new) = given, params, out
    weights, height, strips = KernelParameters(*fields), u.shape[2], len(outgoing) // len(u)
    s, pool = sizes_of(weights, radius, u), [np.empty(0, u.dtype)]
    source, pending = line_rows(pool, s.h, s), line_rows(pool, s.h + 1, s)
    z, hidden = blocks_of(pool, s.bands, s.blocks, 1), blocks_of(pool, s.units, 1, 0)
    units, below = blocks_of(pool, s.bands, 2, 0), blocks_of(pool, s.bands, 1, 0)
    window, sums = window_rows(pool, s), divergence_rows(pool, s)
    offsets, terms = patch_offsets(source, s.h, s), adjoint_offsets(s)
    ring = blocks_of(pool, 2 * s.bands, (radius + 1) * s.blocks * (b_new.size == 0), 0)
    adjoint = scratch(pool, 1, s.bands * s.h * s.w)
    while True:
        task = claim(queue)
        if task < 0:
            break
        n, top, bottom = strip_of(task, strips, height)
        lines = lines_of(u, n, source, offsets)
        gate = GateRows(entry(weights.first, n), entry(weights.second, n), hidden)
        clear(pool, 0)
        fill_thresholds(thresholds_of(weights, n, 0, units), 0, True, s)
        bank = weighted(bank_of(weights, terms, s), entry(weights.gamma, n), adjoint, s)

        begin(lines, top - radius, bank, z, s)
        for k, ahead in enumerate(range(top - radius, bottom + radius)):
            if top <= ahead < bottom:
                old, v = state_blocks(b, n, ahead), _place(b_new, n, ahead, ring, s)
            else:
                old = v = state_blocks(halos, task, k if ahead < top else radius + ahead - bottom)
            rows, tau = advance(lines, ahead + 1, s), thresholds_of(weights, n, ahead, units)
            total = Sum(z, below, inverse_spacing, old, v, old if b.shape[1] > 1 else v)
            measure(rows, bank, total, tau, slot(window, ahead, s), s)
            y = ahead - radius
            if y < top:
                continue
            v, tau = _place(b_new, n, y, ring, s), thresholds_of(weights, n, y, units)
            row = Shrinkage(v, tau, inverse_spacing, block(total.far, s.blocks))
            shrink(row, gate, slot(window, y, s), sums, s)
            synthesise(sums.t, bank, pending, completed(rhs, n, y, s), 1, s)
        synthesise(sums.above, bank, pending, entry(outgoing, task), s.h, s)
