"""The shrinkage step for any bank and gate, in one pass down each strip."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from .blocks import block, blocks_of, state_blocks
from .caching import kernel
from .compiling import inlined
from .framelet import adjoint_offsets, bank_of, begin, divergence_rows, synthesise, weighted
from .gating import Gate, Sum, measure, slot, window_rows
from .lines import advance, completed, line_rows, lines_of, patch_offsets
from .rows import clear, scratch
from .shrinkage import Shrinkage, shrink
from .simd import Rows
from .strips import entry, strip_of
from .tasks import Queue, claim, forked
from .thresholds import fill_thresholds, thresholds_of
from .weights import Sizes, Weights, sizes_of


@inlined
def _place(b: Array, n: int, y: int, ring: Rows, s: Sizes) -> Rows:
    """Where a row of ``v`` waits for its limits: in the new ``b``, if that is wanted."""
    return state_blocks(b, n, y) if b.size else block(ring, y % (s.radius + 1) * s.blocks)


@kernel
def forward(
    queue: Queue,
    given: tuple[Array, Array, Array],
    stage: tuple[Any, int, tuple[float, float]],
    out: tuple[Array, Array, Array],
) -> None:
    """Run tasks from the queue.

    Args:
        given: ``u``; ``b``; and for each task, the rows of ``b`` that its gate reads above and
            below the strip, since another task may overwrite those.
        stage: The fields of `Weights`, the gate's radius, and the slopes.
        out: The pull, its spills, and the new ``b``, which may be the old one, or none.
    """
    if forked(queue, (given, stage, out)):
        return
    (u, b, halos), (fields, radius, slopes), (pull, spills, b_new) = given, stage, out
    weights, height, strips = Weights(*fields), u.shape[2], len(spills) // len(u)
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
        gate = Gate(entry(weights.first, n), entry(weights.second, n), hidden)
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
            total = Sum(z, below, slopes, old, v, old if b.shape[1] > 1 else v)
            measure(rows, bank, total, tau, slot(window, ahead, s), s)
            y = ahead - radius
            if y < top:
                continue
            v, tau = _place(b_new, n, y, ring, s), thresholds_of(weights, n, y, units)
            row = Shrinkage(v, tau, slopes, block(total.far, s.blocks))
            shrink(row, gate, slot(window, y, s), sums, s)
            synthesise(sums.t, bank, pending, completed(pull, n, y, s), 1, s)
        synthesise(sums.above, bank, pending, entry(spills, task), s.h, s)
