"""The gradient of `forward`. It recomputes ``v`` and the gate from ``u`` and ``b``.

Three stages follow each other down a strip, a gate's radius apart: ``v`` and its lengths; the
shrinkage and the gate, backwards; and the rest of the gradient of ``v``. The first two begin
above the strip and end below it, so that strips are independent.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from ..runtime.caching import kernel
from ..runtime.rows import clear, fill, scratch, sum_lanes
from ..runtime.simd import BLOCK, LANES
from ..runtime.tasks import Queue, claim, forked
from .blocks import block, blocks_of, fill_valid, state_blocks
from .framelet import (
    add_filter_gradient,
    adjoint_offsets,
    bank_of,
    begin,
    divergence_rows,
    synthesise,
)
from .gating import Sum, measure, slot, window_rows
from .gating_backward import Features, add_gate_gradient, fill_ones, layer_rows
from .layout import KernelParameters, sizes_of
from .lines import advance, completed, line_rows, lines_of, patch, patch_offsets
from .shrinkage import Shrinkage
from .shrinkage_backward import Grads, Network, Seeds, measure_backward, shrink_backward
from .strips import entry, strip_of
from .thresholds import Thresholds, fill_thresholds, map_row, thresholds_backward, thresholds_of


@kernel
def backward(
    queue: Queue,
    given: tuple[Array, ...],
    params: tuple[Any, int, tuple[float, float]],
    out: tuple[Array, Array, Array, tuple[Array, ...]],
) -> None:
    """Run tasks from the queue.

    Args:
        given: ``u`` and ``b``; the gradients of the rhs and the new ``b``; and the gate's
            matrices, as the `Parameters` has them.
        params: As for `forward`.
        out: The gradient of ``u``, its halo contributions, that of ``b``, and `Gradients.sums`.
    """
    if forked(queue, (given, params, out)):
        return
    (u, b, grad_rhs, grad_b_new, first, second), (fields, radius, inverse_spacing) = given, params
    grad_u, outgoing, grad_b, grads = out
    grad_bank, grad_tau, grad_level, grad_gamma, grad_first, grad_second = grads
    weights, height, strips = KernelParameters(*fields), u.shape[2], len(outgoing) // len(u)
    s, pool = sizes_of(weights, radius, u), [np.empty(0, u.dtype)]
    bands, slots, depth = s.bands, 2 * radius + 1, s.h + 1 + 2 * radius
    source, seed = line_rows(pool, depth, s), line_rows(pool, depth, s)
    pending, valid = line_rows(pool, s.h + 1, s), blocks_of(pool, s.blocks, 1, 0)
    offsets, terms = patch_offsets(source, depth, s), adjoint_offsets(s)
    z, grad_z = blocks_of(pool, bands, s.blocks, 1), blocks_of(pool, bands, s.blocks, 1)
    vs = blocks_of(pool, 2 * bands, slots * s.blocks, 0)
    unused, both = blocks_of(pool, 2 * bands, s.blocks, 0), blocks_of(pool, 2 * bands, 1, 0)
    lengths, means, owns = window_rows(pool, s), window_rows(pool, s), window_rows(pool, s)
    of_rhs, of_u, layers = divergence_rows(pool, s), divergence_rows(pool, s), layer_rows(pool, s)
    units, grad_units = blocks_of(pool, bands, 2, 0), blocks_of(pool, bands, 1, 0)
    factors = blocks_of(pool, bands, 1, 0)
    below, nowhere = blocks_of(pool, bands, 1, 0), blocks_of(pool, bands, 1, 0)
    tap_sums = scratch(pool, bands * (grad_bank.size > 0), s.h * s.w * LANES)
    while True:
        task = claim(queue)
        if task < 0:
            break
        (n, top, bottom), bank = strip_of(task, strips, height), bank_of(weights, terms, s)
        lines, seeded = lines_of(u, n, source, offsets), lines_of(grad_rhs, n, seed, offsets)
        transposed = entry(weights.first, n), entry(weights.second, n)
        gamma, matrices = entry(weights.gamma, n), (entry(first, n), entry(second, n))
        clear(pool, 0)
        fill_valid(valid, s)
        fill_thresholds(thresholds_of(weights, n, 0, units), 0, True, s)
        fill(factors, 0, bands * BLOCK, 1.0)
        fill_ones(layers)

        owner, kept = n if weights.tau.shape[3] > 1 else task, 0
        begin(lines, top - 2 * radius, bank, z, s)
        begin(seeded, top - radius, bank, grad_z, s)
        for ahead in range(top - 2 * radius, bottom + 2 * radius):
            old = state_blocks(b, n, ahead)
            total = Sum(z, below, inverse_spacing, old, block(vs, ahead % slots * s.blocks), old)
            tau = thresholds_of(weights, n, ahead, units)
            measure(advance(lines, ahead + 1, s), bank, total, tau, slot(lengths, ahead, s), s)
            if ahead < top:
                continue
            rows = advance(seeded, ahead - radius + 1, s)
            seed_b = state_blocks(grad_b_new, n, ahead - radius)
            seeds = Seeds(rows, grad_z, below, seed_b, valid, gamma)
            for last in (False, True):  # the second stage, and the third
                y = ahead - radius * (1 + last)
                own, v = top <= y < bottom, block(vs, y % slots * s.blocks)
                row = Shrinkage(
                    v, thresholds_of(weights, n, y, units), inverse_spacing, block(old, s.blocks)
                )
                maps = map_row(grad_tau, owner, y), map_row(grad_level, n, y)
                into = Grads(
                    state_blocks(grad_b, n, y) if own else unused,
                    Thresholds(maps[0], maps[1], grad_units if own else nowhere, nowhere),
                    entry(grad_gamma, task) if own else nowhere,
                    Features(slot(owns, y, s).ring, slot(means, y, s), both),
                    own,
                )
                again = own and grad_bank.size > 0
                if not last:
                    network = Network(transposed, factors, slot(lengths, y, s), matrices, layers)
                    kept = shrink_backward(
                        row, network, bank, seeds, into, (again, of_rhs), kept, s
                    )
                    if again:
                        add_filter_gradient(patch(seeded, y, s), of_rhs.t, valid, tap_sums, s)
                    if again and y == bottom - 1:  # its vertical differences reach the next row
                        add_filter_gradient(rows, of_rhs.above, valid, tap_sums, s)
                elif own:
                    measure_backward(row, slot(lengths, y, s).ring, valid, into, of_u, s)
                    if again:
                        add_filter_gradient(patch(lines, y, s), of_u.t, valid, tap_sums, s)
                    synthesise(of_u.t, bank, pending, completed(grad_u, n, y, s), 1, s)
                    if y == bottom - 1:  # numbers have gathered their gradients until now
                        thresholds_backward(row.tau, into.tau, 0, s)

        if grad_bank.size:
            add_filter_gradient(patch(lines, bottom, s), of_u.above, valid, tap_sums, s)
            sum_lanes(tap_sums, entry(grad_bank, task), bands, s.h * s.w)
        synthesise(of_u.above, bank, pending, entry(outgoing, task), s.h, s)
        if s.units:
            add_gate_gradient(layers, kept, s)
            sum_lanes(layers.first_sums, entry(grad_first, task), s.units, 2 * bands + 1)
            sum_lanes(layers.second_sums, entry(grad_second, task), bands, s.units + 1)
