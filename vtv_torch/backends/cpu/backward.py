"""The gradient of the shrinkage step. It recomputes ``v`` and the gate from ``u`` and ``b``."""

from typing import NamedTuple

from numpy import ndarray as Array

from ..stage import LANES
from .caching import kernel
from .framelet import (
    add_filter_gradient,
    analyse,
    differences,
    divergence,
    emit,
    keep_spill,
    synthesise,
)
from .gating import (
    GateGradients,
    factor_backward,
    gate_rows,
    magnitudes,
    magnitudes_backward,
    magnitudes_gradient,
    perceptron_backward,
    thresholds,
)
from .rows import accumulate, clamp, copy, fill, load_map, scratch
from .simd import if_less, load, routine, store
from .weights import WeightGradients, Weights, pass_on, row_gradient, row_thresholds


class Inputs(NamedTuple):
    u: Array
    b: Array
    grad_pull: Array
    grad_b_new: Array
    first_t: Array  # the gate's matrices, transposed and without the bias
    second_t: Array


class Gradients(NamedTuple):
    u: Array
    spills: Array  # what the last rows add to the first ones of `u`
    b: Array
    weights: WeightGradients


class _Shrinkage(NamedTuple):
    """One row's inputs to equation (14), or their gradients."""

    v: Array
    limit: Array


@routine
def _shrink_backward(
    row: _Shrinkage,
    grad: _Shrinkage,
    gamma: tuple[Array, Array],
    seeds: tuple[Array, Array],
    valid: Array,
    width: int,
) -> None:
    """Set ``grad.v``, and add to ``grad.limit`` and to γ's gradient, the second of its pair.

    ``seeds`` are the gradients of the new ``b`` and of ``w = γ (v - 2b)``, which ``w`` replaces.
    """
    (v, limit), (grad_v, grad_limit), (penalties, grad_gamma), (grad_b, w) = row, grad, gamma, seeds
    for j in range(len(v)):
        i = j // 2
        penalty, total = penalties[i], load(grad_gamma, (i, 0))
        for x in range(0, width, LANES):
            value, grad_w = load(v, (j, x)), load(w, (j, x))
            kept = clamp(value, load_map(limit, i, x))
            grad_kept = load(grad_b, (j, x)) * load(valid, (x,)) - grad_w * (2 * penalty)
            over, under = if_less(kept, value, grad_kept, 0), if_less(value, kept, grad_kept, 0)
            store(grad_v, (j, x), grad_w * penalty + (grad_kept - over - under))
            accumulate(grad_limit, i, x, over - under)
            total = total + grad_w * (value - kept * 2.0)
            store(w, (j, x), (value - kept * 2.0) * penalty)
        store(grad_gamma, (i, 0), total)


@kernel
def backward(start: int, stop: int, given: Inputs, weights: Weights, out: Gradients) -> None:
    """Run samples ``start`` to ``stop``."""
    u, b, grad_pull, grad_b_new, first_t, second_t = given
    _, channels, height, width = u.shape
    bank, radius, grads = weights.bank, weights.radius, out.weights
    bands, units, rows = weights.tau.shape[2], weights.first.shape[1], bank.adjoint.shape[1]
    reach, wants_taps = max(bank.taps.shape[2] // rows, radius), len(grads.taps) > 0
    # A gate couples neighbouring rows, so it keeps its inputs and their gradients for all rows.
    gated, slots = (bands, height) if units else (0, 1)
    for n in range(start, stop):
        v, gate = scratch(slots, 2 * bands, u, reach), gate_rows(weights, slots, u, reach)
        back = GateGradients(
            first_t,
            second_t,
            scratch(slots, 2 * gated, u, reach),
            scratch(1, units, u, reach)[0],
            scratch(1, gated, u, reach)[0],
        )
        z, grad_z = scratch(2, bands, u, reach), scratch(2, bands, u, reach)
        above, t = scratch(2, bands, u, reach), scratch(1, bands, u, reach)[0]
        room, grad_room = scratch(1, bands, u, reach)[0], scratch(1, bands, u, reach)[0]
        w, zero = scratch(1, 2 * bands, u, reach)[0], scratch(1, 2 * bands, u, reach)[0]
        window, pending = scratch(1, rows, u, reach)[0], scratch(channels, rows, u, reach)
        valid = scratch(1, 1, u, reach)[0, 0]
        fill(valid, width, 1.0)

        # Without a gate, the three sweeps below go down the image together, a row at a time.
        analyse(u[n], 0, bank, window, z[0])
        analyse(grad_pull[n], 0, bank, window, grad_z[0])
        for top in range(0, height, slots):
            for y in range(top, top + slots):
                here, below, old = z[y % 2], z[(y + 1) % 2], b[n, y % b.shape[1]]
                analyse(u[n], y + 1, bank, window, below)
                differences(here, below, old, valid, v[y - top], width)
                if units:
                    tau = row_thresholds(weights, n, y, room)
                    magnitudes(here, below, old, tau, gate.ring[y], width)

            for y in range(top, top + slots):
                tau = row_thresholds(weights, n, y, room)
                grad_tau = row_gradient(grads, n, y, grad_room)
                limit, grad_limit = (gate.limit, back.limit) if units else (tau, grad_tau)
                if units:
                    thresholds(gate, weights, n, y, tau, width)
                    fill(grad_limit.reshape(-1), grad_limit.size, 0.0)
                analyse(grad_pull[n], y + 1, bank, window, grad_z[(y + 1) % 2])
                differences(grad_z[y % 2], grad_z[(y + 1) % 2], zero, valid, w, width)
                row, grad = _Shrinkage(v[y - top], limit), _Shrinkage(out.b[n, y], grad_limit)
                seeds = grad_b_new[n, y % grad_b_new.shape[1]], w
                _shrink_backward(row, grad, (weights.gamma[n], grads.gamma[n]), seeds, valid, width)
                if units:
                    factor_backward(gate.logits, tau, grad_limit, grad_tau, width)
                    perceptron_backward(gate, back, grads, n, y, width)
                pass_on(weights, grads, n, y, grad_room)
                if wants_taps:
                    divergence(w, above[0], valid, t, width)
                    add_filter_gradient(grad_pull[n], y, t, window, grads.taps[n])

            for y in range(top, top + slots):
                if units:
                    tau = row_thresholds(weights, n, y, room)
                    grad_tau = row_gradient(grads, n, y, grad_room)
                    magnitudes_gradient(gate, back, y, radius, width)
                    magnitudes_backward(gate.limit, v[y], tau, out.b[n, y], grad_tau, width)
                    pass_on(weights, grads, n, y, grad_room)
                for j in range(2 * bands):
                    copy(out.b[n, y, j], w[j], width)
                divergence(w, above[1], valid, t, width)
                if wants_taps:
                    add_filter_gradient(u[n], y, t, window, grads.taps[n])
                synthesise(t, bank, pending, width)
                emit(pending, y, out.u[n])

        if wants_taps:  # the last row's vertical difference reaches row 0
            add_filter_gradient(grad_pull[n], 0, above[0], window, grads.taps[n])
            add_filter_gradient(u[n], 0, above[1], window, grads.taps[n])
        keep_spill(above[1], bank, pending, out.spills[n, 0])
