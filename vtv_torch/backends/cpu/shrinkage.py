"""Equations (14) and (12) on a chunk of a row, and their gradient."""

from typing import NamedTuple

from .framelet import Bands, Divergence, difference, diverge
from .gating import factor
from .rows import clamp, clamp_backward
from .simd import LANES, Rows, Vec, inlined, load, prefetch, routine, spread, store
from .weights import Sizes, Thresholds, threshold, threshold_backward


class Shrinkage(NamedTuple):
    v: Rows
    tau: Thresholds
    logits: Rows  # of the chunk
    gamma: Rows
    slopes: tuple[float, float]


class Seeds(NamedTuple):
    z: Bands  # F of the pull's gradient
    b: Rows  # the gradient of the new b
    valid: Rows  # ones as far as the image goes


@inlined
def _gains(row: Shrinkage, i: int) -> tuple[float, float]:
    """Band ``i``'s γ, times each slope."""
    return row.gamma.data[i] * row.slopes[0], row.gamma.data[i] * row.slopes[1]


@inlined
def _pulls(v: tuple[Vec, Vec], limit: Vec, gains: tuple[float, float]) -> tuple[Vec, Vec]:
    """``γ (v - 2b)`` in both directions, as `diverge` takes it."""
    across, down = v[0] - clamp(v[0], limit) * 2.0, v[1] - clamp(v[1], limit) * 2.0
    return across * gains[0], down * gains[1]


@routine
def shrink(row: Shrinkage, out: Divergence, start: int, count: int, s: Sizes) -> None:
    """Replace ``v`` by ``b = clamp(v, ±limit)``, and go on with ``t = γ ∇ᵀ(v - 2b)``."""
    for i in range(s.bands):
        left, gains, c = load(out.left, i, 0), _gains(row, i), i // s.filters
        for x in range(start, start + count, LANES):
            prefetch(row.v, 2 * i + 4 + (x // LANES) % 2, x)
            prefetch(out.above, i + 2, x)
            v = load(row.v, 2 * i, x), load(row.v, 2 * i + 1, x)
            limit = threshold(row.tau, i, c, x) * factor(row.logits, i, x - start, s)[0]
            store(row.v, 2 * i, x, clamp(v[0], limit))
            store(row.v, 2 * i + 1, x, clamp(v[1], limit))
            across, down = _pulls(v, limit, gains)
            left = diverge(out, i, x, left, across, down)
        store(out.left, i, 0, left)


@routine
def shrink_backward(
    row: Shrinkage,
    seeds: Seeds,
    grads: Shrinkage,
    out: Divergence,
    again: bool,
    start: int,
    count: int,
    s: Sizes,
) -> None:
    """Write the gradients of ``v`` and the logits, and add to those of τ and γ, lane by lane.

    If ``again``, it makes ``t`` in ``out`` too, which the filters' gradient needs.
    """
    for i in range(s.bands):
        gamma, gains, total = spread(row.gamma, 0, i), _gains(row, i), load(grads.gamma, i, 0)
        left, c, j = load(out.left, i, 0), i // s.filters, 2 * i
        for x in range(start, start + count, LANES):
            prefetch(seeds.b, j + 2 * s.bands, x)
            prefetch(seeds.b, j + 2 * s.bands + 1, x)
            unit, (gain, root) = threshold(row.tau, i, c, x), factor(row.logits, i, x - start, s)
            inside, limit = load(seeds.valid, 0, x), unit * gain
            grad_w = difference(seeds.z, row.slopes, i, x)
            v = load(row.v, j, x), load(row.v, j + 1, x)
            grad_b = load(seeds.b, j, x) * inside, load(seeds.b, j + 1, x) * inside
            across = clamp_backward(v[0], limit, gamma, grad_b[0], grad_w[0] * inside)
            down = clamp_backward(v[1], limit, gamma, grad_b[1], grad_w[1] * inside)
            if again:
                w = _pulls(v, limit, gains)
                left = diverge(out, i, x, left, w[0], w[1])
            store(grads.v, j, x, across[0])
            store(grads.v, j + 1, x, down[0])
            grad_unit, total = (across[1] + down[1]) * gain, total + across[2] + down[2]
            store(grads.logits, i, x - start, grad_unit * unit / root)
            threshold_backward(row.tau, grads.tau, i, c, x, grad_unit)
        store(grads.gamma, i, 0, total)
        store(out.left, i, 0, left)
