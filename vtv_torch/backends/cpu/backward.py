"""The gradient of `forward`. It recomputes ``v`` and the gate from ``u`` and ``b``.

Three stages follow each other down a strip, a gate's radius apart: ``v`` and its lengths; the
shrinkage and the gate, backwards; and the rest of the gradient of ``v``. The first two begin
above the strip and end below it, so that strips are independent.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from .caching import kernel
from .framelet import (
    Divergence,
    add_filter_gradient,
    analyse,
    bank_of,
    close_row,
    diverge,
    divergence_rows,
    offsets_for,
    synthesise,
)
from .gating import Sum, gate_rows, measure, perceptron, slot, window_rows, with_matrices
from .gating_backward import (
    Lengths,
    add_gate_gradient,
    keep_features,
    measure_backward,
    perceptron_backward,
)
from .rows import clear, fill, scratch, sum_lanes, wrap
from .shrinkage import Seeds, Shrinkage, shrink_backward
from .simd import LANES, Rows, at, load, routine, store
from .strips import entry, read_strip, state_row, strip_of, write_strip
from .weights import CHUNK, Map, Sizes, Thresholds, Weights, map_row, sizes_of, spread_constants


@routine
def _diverge_row(w: Rows, slopes: tuple[float, float], out: Divergence, s: Sizes) -> None:
    for i in range(s.bands):
        left = load(out.left, i, 0)
        for x in range(0, s.width, LANES):
            across, down = load(w, 2 * i, x) * slopes[0], load(w, 2 * i + 1, x) * slopes[1]
            left = diverge(out, i, x, left, across, down)
        store(out.left, i, 0, left)
    close_row(out, s)


@kernel
def backward(
    start: int,
    stop: int,
    given: tuple[Array, ...],
    stage: tuple[Any, int, tuple[float, float]],
    out: tuple[Array, Array, Array],
    grads: tuple[Array, ...],
) -> None:
    """Run tasks ``start`` to ``stop``.

    Args:
        given: ``u`` and ``b``; the gradients of the pull and the new ``b``; and the gate's
            matrices, transposed and without the bias.
        stage: As for `forward`.
        out: The gradient of ``u``, its spills, and that of ``b``.
        grads: Those of the bank (empty unless wanted), τ, the level, γ and the gate's matrices:
            for each task, or for each sample if they are maps.
    """
    (u, b, grad_pull, grad_b_new, first_t, second_t), (fields, radius, slopes) = given, stage
    grad_u, spills, grad_b = out
    grad_bank, grad_tau, grad_level, grad_gamma, grad_first, grad_second = grads
    weights, height, strips = Weights(*fields), u.shape[2], len(spills) // len(u)
    s, pool = sizes_of(weights, radius, u), [np.empty(0, u.dtype)]
    offsets, bands, slots = offsets_for(s), s.bands, 2 * radius + 1
    tall, taps = (height // strips + 1 + s.h + 4 * radius) * s.planes, s.h * s.w
    source, seed = scratch(pool, tall, s.pitch), scratch(pool, tall, s.pitch)
    result, valid = scratch(pool, tall, s.pitch), scratch(pool, 1, s.pitch)
    z, grad_z = scratch(pool, 2 * bands, s.pitch), scratch(pool, 2 * bands, s.pitch)
    vs, unused = scratch(pool, slots * 2 * bands, s.pitch), scratch(pool, 2 * bands, s.pitch)
    lengths, means, owns = window_rows(pool, s), window_rows(pool, s), window_rows(pool, s)
    pulled, pushed = divergence_rows(pool, s), divergence_rows(pool, s)
    taus, levels = scratch(pool, bands, LANES), scratch(pool, s.channels, LANES)
    tau_sums, gamma_sums = scratch(pool, bands, LANES), scratch(pool, bands, LANES)
    tap_sums = scratch(pool, bands * (grad_bank.size > 0), (taps + 1) * LANES)
    gate_sums = (
        scratch(pool, s.units, (2 * bands + 2) * LANES),
        scratch(pool, bands, (s.units + 2) * LANES),
    )
    chunk = at(bank_of(weights, offsets, slopes, s).offsets, 2, 0)
    rooms, nowhere = (gate_rows(pool, chunk, s), gate_rows(pool, chunk, s)), Map(unused, 0)
    for task in range(start, stop):
        strip, bank = strip_of(task, strips, height), bank_of(weights, offsets, slopes, s)
        (n, top, bottom), gamma = strip, entry(weights.gamma, strip.sample)
        gate = with_matrices(rooms[0], entry(weights.first, n), entry(weights.second, n))
        back = with_matrices(rooms[1], entry(first_t, n), entry(second_t, n))
        clear(pool, 0)
        fill(valid, 0, s.width, 1.0)
        fill(at(gate.features, 2 * bands, 0), 0, CHUNK, 1.0)
        fill(at(gate.hidden, s.units, 0), 0, CHUNK, 1.0)
        spread_constants(weights.tau, n, taus)
        spread_constants(weights.level, n, levels)
        above, below = radius + (s.h - 1) // 2, radius + 1 + s.h // 2
        read_strip(u, strip, above + radius, below + radius, source, s.w // 2)
        read_strip(grad_pull, strip, above, below, seed, s.w // 2)

        analyse(source, 0, bank, z, s)
        analyse(seed, 0, bank, grad_z, s)
        for k, y in enumerate(range(top - 2 * radius, bottom + 2 * radius)):
            tau = Thresholds(map_row(weights.tau, n, y, taus), map_row(weights.level, n, y, levels))
            v = at(vs, y % slots * 2 * bands, 0)
            total = Sum(analyse(source, k + 1, bank, z, s), slopes, state_row(b, n, y), v)
            measure(total, tau, slot(lengths, y, s), s)

            y, k = y - radius, k - 2 * radius
            if k < 0:
                continue
            tau = Thresholds(map_row(weights.tau, n, y, taus), map_row(weights.level, n, y, levels))
            own, v = top <= y < bottom, at(vs, y % slots * 2 * bands, 0)
            grad_v, sums, into = unused, unused, Thresholds(nowhere, nowhere)
            if own:
                grad_v, sums = state_row(grad_b, n, y), gamma_sums
                into = Thresholds(
                    map_row(grad_tau, n, y, tau_sums), map_row(grad_level, n, y, unused)
                )
            bands_of_seed = analyse(seed, k + 1, bank, grad_z, s)
            seeds = Seeds(bands_of_seed, state_row(grad_b_new, n, y), valid)
            row = Shrinkage(v, tau, gate.logits, gamma, slopes)
            grad_row = Shrinkage(grad_v, into, back.logits, sums, slopes)
            again = own and grad_bank.size > 0
            wrap(lengths.total, bands, s.width, radius)
            for x in range(0, s.width, CHUNK):
                count = min(CHUNK, s.width - x)
                if s.units:
                    perceptron(gate, slot(lengths, y, s), x, count, s)
                shrink_backward(row, seeds, grad_row, pulled, again, x, count, s)
                if s.units:
                    perceptron_backward(gate, back, count, s)
                    keep_features(back, slot(owns, y, s).ring, slot(means, y, s), x, count, s)
                if s.units and own:
                    add_gate_gradient(gate, back, gate_sums, count, s)
            if again:
                close_row(pulled, s)
                add_filter_gradient(seed, k, bank, pulled.t, tap_sums, s)

            y -= radius
            if y < top:
                continue
            grad_v, v = state_row(grad_b, n, y), at(vs, y % slots * 2 * bands, 0)
            if s.units:
                tau = Thresholds(
                    map_row(weights.tau, n, y, taus), map_row(weights.level, n, y, levels)
                )
                into = Thresholds(
                    map_row(grad_tau, n, y, tau_sums), map_row(grad_level, n, y, unused)
                )
                wrap(means.total, bands, s.width, radius)
                length, grad_own = slot(lengths, y, s).ring, slot(owns, y, s).ring
                measure_backward(
                    Lengths(v, length, grad_own, means.total, valid), (tau, into), grad_v, s
                )
            _diverge_row(grad_v, slopes, pushed, s)
            for j in range(2 * bands * (s.width + LANES <= s.span)):
                fill(at(grad_v, j, 0), s.width, s.span, 0.0)
            if grad_bank.size:
                add_filter_gradient(source, k, bank, pushed.t, tap_sums, s)
            synthesise(pushed.t, bank, result, y - top, s)

        rows = bottom - top  # the last row's vertical differences reach the next one
        if grad_bank.size:
            add_filter_gradient(seed, rows + radius, bank, pulled.above, tap_sums, s)
            add_filter_gradient(source, rows + 2 * radius, bank, pushed.above, tap_sums, s)
            sum_lanes(tap_sums, entry(grad_bank, task), bands, taps)
        synthesise(pushed.above, bank, result, rows, s)
        write_strip(result, strip, grad_u, spills[task])
        if grad_tau.shape[3] == 1:
            sum_lanes(tau_sums, entry(grad_tau, task), bands, 1)
        sum_lanes(gamma_sums, entry(grad_gamma, task), bands, 1)
        if s.units:
            sum_lanes(gate_sums[0], entry(grad_first, task), s.units, 2 * bands + 1)
            sum_lanes(gate_sums[1], entry(grad_second, task), bands, s.units + 1)
