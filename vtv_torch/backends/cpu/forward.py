"""The shrinkage step in one pass over the image: ``b`` is read and written once, ``v`` never."""

from typing import NamedTuple

from numpy import ndarray as Array

from ..stage import LANES
from .caching import kernel
from .framelet import analyse, difference, emit, keep_spill, synthesise
from .gating import gate_rows, magnitudes, thresholds
from .rows import clamp, load_map, scratch
from .simd import load, routine, shift, store, zeros
from .weights import Weights, row_thresholds


class Strips(NamedTuple):
    """How each image is cut for the threads."""

    edges: Array
    halos: Array  # the rows of b that a gate reads beside each strip, which another may overwrite
    spills: Array  # what each strip adds to the rows of the next


class Outputs(NamedTuple):
    pull: Array
    b: Array  # which may be the old one


class _Row(NamedTuple):
    z: Array
    below: Array  # the next row's z
    b: Array
    b_new: Array


class _Divergence(NamedTuple):
    t: Array
    above: Array  # carries the vertical part from one row to the next
    last: Array  # room for one vector


@routine
def _shrink(row: _Row, limit: Array, gamma: Array, out: _Divergence, width: int) -> None:
    """Equations (14) and (12) on one row: ``b = clamp(v, ±limit)`` and ``t = γ ∇ᵀ(v - 2b)``."""
    (z, below, b, b_new), (t, above, last) = row, out
    for i in range(len(t)):
        penalty, left = gamma[i], zeros(t)
        for x in range(0, width, LANES):
            across, down = difference(z, below, b, i, x)
            bound = load_map(limit, i, x)
            kept_across, kept_down = clamp(across, bound), clamp(down, bound)
            store(b_new, (2 * i, x), kept_across)
            store(b_new, (2 * i + 1, x), kept_down)
            across, down = (across - kept_across * 2) * penalty, (down - kept_down * 2) * penalty
            store(t, (i, x), shift(left, across) - across + load(above, (i, x)) - down)
            store(above, (i, x), down)
            left = across
        store(last, (0,), left)
        t[i, 0] += last[(width - 1) % LANES]  # the first pixel's left neighbour is the last one


@kernel
def forward(
    start: int, stop: int, u: Array, b: Array, weights: Weights, strips: Strips, out: Outputs
) -> None:
    """Run strips ``start`` to ``stop``, counted over all samples.

    ``b`` is ``(samples, height or 1, 2 · bands, padded width)``.
    """
    _, channels, _, width = u.shape
    bank, radius, (edges, halos, spills) = weights.bank, weights.radius, strips
    bands, gated, rows = weights.tau.shape[2], weights.first.shape[1] > 0, bank.adjoint.shape[1]
    reach, slots = max(bank.taps.shape[2] // rows, radius), 2 * radius + 1
    for task in range(start, stop):
        n, strip = divmod(task, len(edges) - 1)
        top, bottom = edges[strip], edges[strip + 1]
        # Fresh rows for each strip, so that a NaN cannot pass from one sample to the next.
        z, spare = scratch(radius + 2, bands, u, reach), scratch(3, bands, u, reach)
        room, sums = spare[0], _Divergence(spare[1], spare[2], scratch(1, 1, u, reach)[0, 0])
        window, pending = scratch(1, rows, u, reach)[0], scratch(channels, rows, u, reach)
        gate = gate_rows(weights, slots, u, reach)

        analyse(u[n], top - radius, bank, window, z[(top - radius) % len(z)])
        for ahead in range(top - radius, bottom + radius):
            if ahead < top:
                old = halos[n, strip, ahead - top + radius]
            elif ahead >= bottom:
                old = halos[n, strip, ahead - bottom + radius]
            else:
                old = b[n, ahead % b.shape[1]]
            here, below = z[ahead % len(z)], z[(ahead + 1) % len(z)]
            analyse(u[n], ahead + 1, bank, window, below)
            if gated:
                tau = row_thresholds(weights, n, ahead, room)
                magnitudes(here, below, old, tau, gate.ring[ahead % slots], width)
            y = ahead - radius
            if y < top:
                continue
            limit = row_thresholds(weights, n, y, room)
            if gated:
                thresholds(gate, weights, n, y, limit, width)
                limit = gate.limit
            row = _Row(z[y % len(z)], z[(y + 1) % len(z)], b[n, y % b.shape[1]], out.b[n, y])
            _shrink(row, limit, weights.gamma[n], sums, width)
            synthesise(sums.t, bank, pending, width)
            emit(pending, y, out.pull[n])
        keep_spill(sums.above, bank, pending, spills[n, strip])
