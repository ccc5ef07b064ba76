"""The gate on one row, and its gradient. `reference.gate_factor` defines it."""

from typing import NamedTuple

from numba import njit
from numpy import ndarray as Array

from ..stage import LANES, SMOOTHING
from .framelet import difference
from .rows import RELU, SET, accumulate, box_mean, copy, correlate, fill, load_map, mix, scratch
from .simd import if_less, load, routine, sqrt, store
from .weights import WeightGradients, Weights


class GateRows(NamedTuple):
    """The gate's scratch rows. ``features`` and ``hidden`` end in a row of ones."""

    ring: Array  # the magnitudes, with row y in slot y % len(ring)
    features: Array
    hidden: Array
    logits: Array
    limit: Array


class GateGradients(NamedTuple):
    """What the backward pass needs besides."""

    first_t: Array  # each sample's matrices, transposed and without the bias
    second_t: Array
    features: Array  # for every row of the image
    hidden: Array
    limit: Array


@njit
def gate_rows(weights: Weights, slots: int, like: Array, reach: int) -> GateRows:
    bands, units = weights.second.shape[1], weights.first.shape[1]
    features = scratch(1, 2 * bands + 1, like, reach)[0]
    hidden, outputs = scratch(1, units + 1, like, reach)[0], scratch(2, bands, like, reach)
    fill(features[2 * bands], like.shape[-1], 1.0)
    fill(hidden[units], like.shape[-1], 1.0)
    return GateRows(scratch(slots, bands, like, reach), features, hidden, outputs[0], outputs[1])


@routine
def magnitudes(z: Array, below: Array, b: Array, tau: Array, a: Array, width: int) -> None:
    """Each band's gradient length, in units of its threshold."""
    for i in range(len(a)):
        for x in range(0, width, LANES):
            across, down = difference(z, below, b, i, x)
            unit = load_map(tau, i, x)
            store(a, (i, x), sqrt((across * across + down * down) / (unit * unit) + SMOOTHING))


@routine
def thresholds(rows: GateRows, weights: Weights, n: int, y: int, tau: Array, width: int) -> None:
    """Fill ``rows.limit`` for row ``y`` of sample ``n``."""
    ring, features, hidden, logits, limit = rows
    bands = len(limit)
    for i in range(bands):
        copy(ring[y % len(ring), i], features[i], width)
    box_mean(ring, y, weights.radius, logits, features[bands:], width)
    mix(weights.first[n], features, 1, 0, hidden, width, RELU)
    mix(weights.second[n], hidden, 1, 0, logits, width, SET)
    for i in range(bands):
        for x in range(0, width, LANES):
            logit = load(logits, (i, x))
            store(limit, (i, x), load_map(tau, i, x) * (logit + sqrt(logit * logit + 1.0)))


@routine
def factor_backward(logits: Array, tau: Array, grad: Array, grad_tau: Array, width: int) -> None:
    """Turn ``grad`` from the limit's gradient into the logits', and add to ``grad_tau``."""
    for i in range(len(grad)):
        for x in range(0, width, LANES):
            logit = load(logits, (i, x))
            root = sqrt(logit * logit + 1.0)
            scaled = load(grad, (i, x)) * (logit + root)
            accumulate(grad_tau, i, x, scaled)
            store(grad, (i, x), scaled * load_map(tau, i, x) / root)


@routine
def perceptron_backward(
    rows: GateRows, back: GateGradients, grads: WeightGradients, n: int, y: int, width: int
) -> None:
    """Carry the logits' gradient, in ``back.limit``, to the features of row ``y``."""
    hidden, grad_hidden = rows.hidden, back.hidden
    correlate(back.limit, hidden, 1, 0, grads.second[n], width)
    mix(back.second_t[n], back.limit, 1, 0, grad_hidden, width, SET)
    for i in range(len(grad_hidden)):
        for x in range(0, width, LANES):
            grad = if_less(0.0, load(hidden, (i, x)), load(grad_hidden, (i, x)), 0.0)
            store(grad_hidden, (i, x), grad)
    correlate(grad_hidden, rows.features, 1, 0, grads.first[n], width)
    mix(back.first_t[n], grad_hidden, 1, 0, back.features[y], width, SET)


@routine
def magnitudes_gradient(
    rows: GateRows, back: GateGradients, y: int, radius: int, width: int
) -> None:
    """Fill ``rows.limit`` with the magnitudes' gradient, over the magnitudes themselves."""
    direct, a, out = back.features[y], rows.ring[y], rows.limit
    box_mean(back.features[:, len(a) :], y, radius, rows.logits, out, width)
    for i in range(len(a)):
        for x in range(0, width, LANES):
            store(out, (i, x), (load(direct, (i, x)) + load(out, (i, x))) / load(a, (i, x)))


@routine
def magnitudes_backward(
    grad_a: Array, v: Array, tau: Array, grad_v: Array, grad_tau: Array, width: int
) -> None:
    """Add what reaches ``v`` and ``tau`` from `magnitudes_gradient`."""
    for i in range(len(grad_a)):
        for x in range(0, width, LANES):
            across, down, unit = load(v, (2 * i, x)), load(v, (2 * i + 1, x)), load_map(tau, i, x)
            grad = load(grad_a, (i, x)) / (unit * unit)
            accumulate(grad_v, 2 * i, x, grad * across)
            accumulate(grad_v, 2 * i + 1, x, grad * down)
            accumulate(grad_tau, i, x, grad * (across * across + down * down) / unit * -1.0)
