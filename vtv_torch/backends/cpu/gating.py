"""The gate on one row, and its gradient. `reference.gate_factor` defines it."""

from numpy import ndarray as Array

from ..stage import LANES, SMOOTHING
from .framelet import difference
from .rows import RELU, SET, accumulate, box_mean, copy, correlate, load_map, mix
from .simd import if_less, load, routine, sqrt, store


@routine
def magnitudes(z: Array, below: Array, b: Array, tau: Array, a: Array, width: int) -> None:
    """Each band's gradient length, in units of its threshold."""
    for i in range(len(a)):
        for x in range(0, width, LANES):
            across, down = difference(z, below, b, i, x)
            unit = load_map(tau, i, x)
            store(a, (i, x), sqrt((across * across + down * down) / (unit * unit) + SMOOTHING))


@routine
def thresholds(
    ring: Array, y: int, radius: int, first: Array, second: Array, tau: Array,
    features: Array, hidden: Array, logits: Array, limit: Array, width: int,
) -> None:  # fmt: skip
    """Fill ``limit`` for row ``y``. ``features`` and ``hidden`` end in a row of ones."""
    bands = len(limit)
    for i in range(bands):
        copy(ring[y % len(ring), i], features[i], width)
    box_mean(ring, y, radius, logits, features[bands:], width)
    mix(first, features, 1, 0, hidden, width, RELU)
    mix(second, hidden, 1, 0, logits, width, SET)
    for i in range(bands):
        for x in range(0, width, LANES):
            logit = load(logits, (i, x))
            store(limit, (i, x), load_map(tau, i, x) * (logit + sqrt(logit * logit + 1.0)))


@routine
def thresholds_backward(
    grad_limit: Array, first_t: Array, second_t: Array, tau: Array,
    features: Array, hidden: Array, logits: Array, grad_hidden: Array,
    grad_features: Array, grad_tau: Array, grad_first: Array, grad_second: Array, width: int,
) -> None:  # fmt: skip
    """Carry ``grad_limit`` back to the features. It is left holding the logits' gradient."""
    for i in range(len(grad_limit)):
        for x in range(0, width, LANES):
            logit = load(logits, (i, x))
            root = sqrt(logit * logit + 1.0)
            grad = load(grad_limit, (i, x)) * (logit + root)
            accumulate(grad_tau, i, x, grad)
            store(grad_limit, (i, x), grad * load_map(tau, i, x) / root)
    correlate(grad_limit, hidden, 1, 0, grad_second, width)
    mix(second_t, grad_limit, 1, 0, grad_hidden, width, SET)
    for i in range(len(grad_hidden)):
        for x in range(0, width, LANES):
            grad = if_less(0.0, load(hidden, (i, x)), load(grad_hidden, (i, x)), 0.0)
            store(grad_hidden, (i, x), grad)
    correlate(grad_hidden, features, 1, 0, grad_first, width)
    mix(first_t, grad_hidden, 1, 0, grad_features, width, SET)


@routine
def magnitudes_backward(
    direct: Array, pooled: Array, a: Array, v: Array, tau: Array,
    grad_v: Array, grad_tau: Array, width: int,
) -> None:  # fmt: skip
    """Add what reaches ``v`` and ``tau`` through the magnitudes and through their local means."""
    for i in range(len(a)):
        for x in range(0, width, LANES):
            across, down, unit = load(v, (2 * i, x)), load(v, (2 * i + 1, x)), load_map(tau, i, x)
            grad = (load(direct, (i, x)) + load(pooled, (i, x))) / (load(a, (i, x)) * unit * unit)
            accumulate(grad_v, 2 * i, x, grad * across)
            accumulate(grad_v, 2 * i + 1, x, grad * down)
            accumulate(grad_tau, i, x, grad * (across * across + down * down) / unit * -1.0)
