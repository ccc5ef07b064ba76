"""The gradient of `gating`: from the logits to the features, and from those to ``v``."""

from typing import NamedTuple

from .gating import Gate, Window, box_mean, push
from .products import Terms, correlate, mix
from .rows import accumulate
from .simd import LANES, Rows, if_less, load, routine, store
from .weights import Sizes, Thresholds, threshold, threshold_backward


@routine
def perceptron_backward(gate: Gate, back: Gate, count: int, s: Sizes) -> None:
    """Carry ``back.logits`` to ``back.features``. The matrices of ``back`` are transposed."""
    mix(back.second, Terms(back.logits, back.offsets, s.bands), back.hidden, s.units, count)
    for i in range(s.units):
        for x in range(0, count, LANES):
            active = if_less(0.0, load(gate.hidden, i, x), 1.0, 0.0)  # a masked store is slower
            store(back.hidden, i, x, load(back.hidden, i, x) * active)
    mix(back.first, Terms(back.hidden, back.offsets, s.units), back.features, 2 * s.bands, count)


@routine
def add_gate_gradient(
    gate: Gate, back: Gate, sums: tuple[Rows, Rows], count: int, s: Sizes
) -> None:
    features = Terms(gate.features, gate.offsets, 2 * s.bands + 1)
    correlate(back.hidden, features, sums[0], s.units, count)
    correlate(back.logits, Terms(gate.hidden, gate.offsets, s.units + 1), sums[1], s.bands, count)


@routine
def keep_features(back: Gate, own: Rows, window: Window, start: int, count: int, s: Sizes) -> None:
    """Put the gradients of a chunk's lengths in ``own``, and push those of their means."""
    for i in range(s.bands):
        for x in range(0, count, LANES):
            store(own, i, start + x, load(back.features, i, x))
            push(window, i, start + x, load(back.features, s.bands + i, x))


class Lengths(NamedTuple):
    """What `gating.measure` made of one row, and the gradients that have reached it."""

    v: Rows
    length: Rows
    grad_own: Rows
    grad_means: Rows  # summed down the window, and wrapped
    valid: Rows


@routine
def measure_backward(
    row: Lengths, taus: tuple[Thresholds, Thresholds], grad_v: Rows, s: Sizes
) -> None:
    """Add what reaches ``v`` and the thresholds through the lengths."""
    for i in range(s.bands):
        c = i // s.filters
        for x in range(0, s.width, LANES):
            grad = load(row.grad_own, i, x) + box_mean(row.grad_means, i, x, s.radius)
            across, down = load(row.v, 2 * i, x), load(row.v, 2 * i + 1, x)
            unit = threshold(taus[0], i, c, x)
            grad = grad * load(row.valid, 0, x) / (load(row.length, i, x) * unit * unit)
            accumulate(grad_v, 2 * i, x, grad * across)
            accumulate(grad_v, 2 * i + 1, x, grad * down)
            square = across * across + down * down
            threshold_backward(taus[0], taus[1], i, c, x, grad * square / unit * -1.0)
