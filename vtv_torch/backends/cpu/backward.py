"""The gradient of the shrinkage step. It recomputes ``v`` and the gate from ``u`` and ``b``."""

from numpy import ndarray as Array

from ..stage import LANES
from .framelet import (
    Bank,
    add_filter_gradient,
    analyse,
    differences,
    divergence,
    emit,
    keep_spill,
    synthesise,
)
from .gating import magnitudes, magnitudes_backward, thresholds, thresholds_backward
from .rows import accumulate, box_mean, clamp, copy, fill, load_map, scratch
from .simd import if_less, kernel, load, routine, store


@routine
def _shrink_backward(
    v: Array, limit: Array, gamma: Array, grad_b: Array, valid: Array,
    w: Array, grad_v: Array, grad_limit: Array, grad_gamma: Array, width: int,
) -> None:  # fmt: skip
    """Set ``grad_v`` and add to the others. ``w`` comes as its gradient and leaves as itself."""
    for j in range(len(v)):
        i = j // 2
        penalty, total = gamma[i], load(grad_gamma, (i, 0))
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
def backward(
    start: int, stop: int, grad_pull: Array, grad_b_new: Array, u: Array, b: Array,
    bank: Bank, tau: Array, gamma: Array, first: Array, second: Array, radius: int,
    first_t: Array, second_t: Array, wants_taps: bool, grad_u: Array, spills: Array, grad_b: Array,
    grad_taps: Array, grad_tau: Array, grad_gamma: Array, grad_first: Array, grad_second: Array,
) -> None:  # fmt: skip
    """Run samples ``start`` to ``stop``. Weights' gradients are summed in each lane."""
    _, channels, height, width = u.shape
    bands, units, rows = tau.shape[2], first.shape[1], bank.adjoint.shape[1]
    reach = max(bank.taps.shape[2] // rows, radius)
    # A gate couples neighbouring rows, so it keeps its inputs and their gradients for all rows.
    gated, slots = (bands, height) if units else (0, 1)
    for n in range(start, stop):
        v, a = scratch(slots, 2 * bands, u, reach), scratch(slots, gated, u, reach)
        grad_features, gate = scratch(slots, 2 * gated, u, reach), scratch(3, gated, u, reach)
        features, hidden = (
            scratch(1, 2 * gated + 1, u, reach)[0],
            scratch(1, units + 1, u, reach)[0],
        )
        grad_hidden, valid = scratch(1, units, u, reach)[0], scratch(1, 1, u, reach)[0, 0]
        z, grad_z = scratch(2, bands, u, reach), scratch(2, bands, u, reach)
        above, t = scratch(2, bands, u, reach), scratch(1, bands, u, reach)[0]
        w, zero = scratch(1, 2 * bands, u, reach)[0], scratch(1, 2 * bands, u, reach)[0]
        window, pending = scratch(1, rows, u, reach)[0], scratch(channels, rows, u, reach)
        fill(valid, width, 1.0)
        fill(features[2 * gated], width, 1.0)
        fill(hidden[units], width, 1.0)

        # Without a gate, the three sweeps below go down the image together, a row at a time.
        analyse(u[n], 0, bank, window, z[0])
        analyse(grad_pull[n], 0, bank, window, grad_z[0])
        for top in range(0, height, slots):
            for y in range(top, top + slots):
                analyse(u[n], y + 1, bank, window, z[(y + 1) % 2])
                old = b[n, y % b.shape[1]]
                differences(z[y % 2], z[(y + 1) % 2], old, valid, v[y - top], width)
                magnitudes(
                    z[y % 2], z[(y + 1) % 2], old, tau[n, y % tau.shape[1]], a[y - top], width
                )

            for y in range(top, top + slots):
                base, grad_base = tau[n, y % tau.shape[1]], grad_tau[n, y % tau.shape[1]]
                limit, grad_limit = (gate[1], gate[2]) if units else (base, grad_base)
                if units:
                    thresholds(
                        a, y, radius, first[n], second[n], base,
                        features, hidden, gate[0], limit, width,
                    )  # fmt: skip
                    fill(grad_limit.reshape(-1), grad_limit.size, 0.0)
                analyse(grad_pull[n], y + 1, bank, window, grad_z[(y + 1) % 2])
                differences(grad_z[y % 2], grad_z[(y + 1) % 2], zero, valid, w, width)
                _shrink_backward(
                    v[y - top], limit, gamma[n], grad_b_new[n, y % grad_b_new.shape[1]], valid,
                    w, grad_b[n, y], grad_limit, grad_gamma[n], width,
                )  # fmt: skip
                if units:
                    thresholds_backward(
                        grad_limit, first_t[n], second_t[n], base, features, hidden, gate[0],
                        grad_hidden, grad_features[y], grad_base, grad_first[n], grad_second[n],
                        width,
                    )  # fmt: skip
                if wants_taps:
                    divergence(w, above[0], valid, t, width)
                    add_filter_gradient(grad_pull[n], y, t, window, grad_taps[n])

            for y in range(top, top + slots):
                if units:
                    box_mean(grad_features[:, bands:], y, radius, gate[0], gate[1], width)
                    magnitudes_backward(
                        grad_features[y], gate[1], a[y], v[y], tau[n, y % tau.shape[1]],
                        grad_b[n, y], grad_tau[n, y % tau.shape[1]], width,
                    )  # fmt: skip
                for j in range(2 * bands):
                    copy(grad_b[n, y, j], w[j], width)
                divergence(w, above[1], valid, t, width)
                if wants_taps:
                    add_filter_gradient(u[n], y, t, window, grad_taps[n])
                synthesise(t, bank, pending, width)
                emit(pending, y, grad_u[n])

        if wants_taps:  # the last row's vertical difference reaches row 0
            add_filter_gradient(grad_pull[n], 0, above[0], window, grad_taps[n])
            add_filter_gradient(u[n], 0, above[1], window, grad_taps[n])
        keep_spill(above[1], bank, pending, spills[n, 0])
