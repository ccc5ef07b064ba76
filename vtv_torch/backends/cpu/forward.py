"""The shrinkage step in one pass over the image: ``b`` is read and written once, ``v`` never."""

from numpy import ndarray as Array

from ..stage import LANES
from .framelet import Bank, analyse, difference, emit, keep_spill, synthesise
from .gating import magnitudes, thresholds
from .rows import clamp, fill, load_map, scratch
from .simd import kernel, load, routine, shift, store, zeros


@routine
def _shrink(
    z: Array, below: Array, b: Array, limit: Array, gamma: Array,
    b_new: Array, above: Array, t: Array, last: Array, width: int,
) -> None:  # fmt: skip
    """Equations (14) and (12) on one row: ``b = clamp(v, ±limit)`` and ``t = γ ∇ᵀ(v - 2b)``."""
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
    start: int, stop: int, edges: Array, u: Array, b: Array, halos: Array,
    bank: Bank, tau: Array, gamma: Array, first: Array, second: Array, radius: int,
    pull: Array, spills: Array, b_new: Array,
) -> None:  # fmt: skip
    """Run strips ``start`` to ``stop``, counted over all samples. ``b_new`` may be ``b``.

    ``b`` and ``tau`` are ``(samples, height or 1, rows, padded width)``. ``halos`` holds the
    ``radius`` rows of ``b`` above and below each strip, which another strip may overwrite.
    """
    _, channels, _, width = u.shape
    bands, units, rows = tau.shape[2], first.shape[1], bank.adjoint.shape[1]
    reach, slots = max(bank.taps.shape[2] // rows, radius), 2 * radius + 1
    for task in range(start, stop):
        n, strip = divmod(task, len(edges) - 1)
        top, bottom = edges[strip], edges[strip + 1]
        # Fresh rows for each strip, so that a NaN cannot pass from one sample to the next.
        z, last = scratch(radius + 2, bands, u, reach), scratch(1, 1, u, reach)[0, 0]
        above, t = scratch(1, bands, u, reach)[0], scratch(1, bands, u, reach)[0]
        window, pending = scratch(1, rows, u, reach)[0], scratch(channels, rows, u, reach)
        gated = bands if units else 0
        a, gate = scratch(slots, gated, u, reach), scratch(2, gated, u, reach)
        features, hidden = (
            scratch(1, 2 * gated + 1, u, reach)[0],
            scratch(1, units + 1, u, reach)[0],
        )
        fill(features[2 * gated], width, 1.0)
        fill(hidden[units], width, 1.0)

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
            if units:
                magnitudes(here, below, old, tau[n, ahead % tau.shape[1]], a[ahead % slots], width)
            y = ahead - radius
            if y < top:
                continue
            limit = tau[n, y % tau.shape[1]]
            if units:
                thresholds(
                    a, y, radius, first[n], second[n], limit,
                    features, hidden, gate[0], gate[1], width,
                )  # fmt: skip
                limit = gate[1]
            _shrink(
                z[y % len(z)], z[(y + 1) % len(z)], b[n, y % b.shape[1]], limit, gamma[n],
                b_new[n, y], above, t, last, width,
            )  # fmt: skip
            synthesise(t, bank, pending, width)
            emit(pending, y, pull[n])
        keep_spill(above, bank, pending, spills[n, strip])
