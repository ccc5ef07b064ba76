"""The shrinkage step for any bank and gate, in one pass down each strip."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from .caching import kernel
from .framelet import analyse, bank_of, close_row, divergence_rows, offsets_for, synthesise
from .gating import Sum, gate_rows, measure, perceptron, slot, window_rows, with_matrices
from .rows import clear, scratch, wrap
from .shrinkage import Shrinkage, shrink
from .simd import LANES, at
from .strips import entry, read_strip, state_row, strip_of, write_strip
from .weights import CHUNK, Thresholds, Weights, map_row, sizes_of, spread_constants


@kernel
def forward(
    start: int,
    stop: int,
    given: tuple[Array, Array, Array],
    stage: tuple[Any, int, tuple[float, float]],
    out: tuple[Array, Array, Array],
) -> None:
    """Run tasks ``start`` to ``stop``.

    Args:
        given: ``u``; ``b``; and for each task, the rows of ``b`` that its gate reads above and
            below the strip, since another task may overwrite those.
        stage: The fields of `Weights`, the gate's radius, and the slopes.
        out: The pull, its spills, and the new ``b``, which may be the old one.
    """
    (u, b, halos), (fields, radius, slopes), (pull, spills, b_new) = given, stage, out
    weights, height, strips = Weights(*fields), u.shape[2], len(spills) // len(u)
    s, pool = sizes_of(weights, radius, u), [np.empty(0, u.dtype)]
    offsets, tall = offsets_for(s), (height // strips + 1 + s.h) * s.planes
    source = scratch(pool, tall + 2 * radius * s.planes, s.pitch)
    result, z = scratch(pool, tall, s.pitch), scratch(pool, 2 * s.bands, s.pitch)
    taus, levels = scratch(pool, s.bands, LANES), scratch(pool, s.channels, LANES)
    window, sums = window_rows(pool, s), divergence_rows(pool, s)
    room = gate_rows(pool, at(bank_of(weights, offsets, slopes, s).offsets, 2, 0), s)
    for task in range(start, stop):
        strip, bank = strip_of(task, strips, height), bank_of(weights, offsets, slopes, s)
        n, top, bottom = strip
        gate = with_matrices(room, entry(weights.first, n), entry(weights.second, n))
        clear(pool, 0)
        spread_constants(weights.tau, n, taus)
        spread_constants(weights.level, n, levels)
        read_strip(u, strip, radius + (s.h - 1) // 2, radius + 1 + s.h // 2, source, s.w // 2)

        analyse(source, 0, bank, z, s)
        for k, ahead in enumerate(range(top - radius, bottom + radius)):
            if top <= ahead < bottom:  # v waits for its limits in the place of the new b
                old, v = state_row(b, n, ahead), state_row(b_new, n, ahead)
            else:
                old = v = state_row(halos, task, k if ahead < top else radius + ahead - bottom)
            tau = Thresholds(
                map_row(weights.tau, n, ahead, taus), map_row(weights.level, n, ahead, levels)
            )
            total = Sum(analyse(source, k + 1, bank, z, s), slopes, old, v)
            measure(total, tau, slot(window, ahead, s), s)
            y = ahead - radius
            if y < top:
                continue
            tau = Thresholds(map_row(weights.tau, n, y, taus), map_row(weights.level, n, y, levels))
            v = state_row(b_new, n, y)
            row = Shrinkage(v, tau, gate.logits, entry(weights.gamma, n), slopes)
            wrap(window.total, s.bands, s.width, radius)
            for x in range(0, s.width, CHUNK):
                count = min(CHUNK, s.width - x)
                if s.units:
                    perceptron(gate, slot(window, y, s), x, count, s)
                shrink(row, sums, x, count, s)
            close_row(sums, s)
            synthesise(sums.t, bank, result, y - top, s)
        synthesise(sums.above, bank, result, bottom - top, s)
        write_strip(result, strip, pull, spills[task])
