"""A `Stage` as the kernels take it, and each row's thresholds."""

from typing import NamedTuple

from numba import njit
from numpy import ndarray as Array

from ..stage import LANES
from .framelet import Bank
from .rows import accumulate, load_map
from .simd import load, routine, store, zeros


class Weights(NamedTuple):
    """Every array but the bank has a first axis of samples. Rows are padded to whole vectors."""

    bank: Bank
    tau: Array  # the thresholds: (samples, height or 1, bands, width or one vector)
    level: Array  # a factor on them: (samples, height or 0, channels, width)
    gamma: Array  # (samples, bands)
    first: Array  # the gate's matrices, which are empty without one
    second: Array
    radius: int


class WeightGradients(NamedTuple):
    """``tau`` and ``level`` have whole rows. The others are summed in each lane by itself."""

    taps: Array  # for no sample, unless it is wanted
    tau: Array
    level: Array
    gamma: Array
    first: Array
    second: Array


@routine
def _scale(tau: Array, level: Array, out: Array) -> None:
    for i in range(len(tau)):
        c = i * len(level) // len(tau)
        for x in range(0, level.shape[1], LANES):
            store(out, (i, x), load_map(tau, i, x) * load(level, (c, x)))


@njit(inline="always")  # a routine cannot return a view
def row_thresholds(weights: Weights, n: int, y: int, room: Array) -> Array:
    """The thresholds of row ``y`` before the gate. They are in ``room`` if there is a level."""
    tau = weights.tau[n, y % weights.tau.shape[1]]
    if weights.level.shape[1]:
        _scale(tau, weights.level[n, y % weights.level.shape[1]], room)
        tau = room
    return tau


@njit(inline="always")
def row_gradient(grads: WeightGradients, n: int, y: int, room: Array) -> Array:
    """Where to add the gradient of `row_thresholds`. ``room`` holds zeros."""
    return room if grads.level.shape[1] else grads.tau[n, y % grads.tau.shape[1]]


@routine
def pass_on(weights: Weights, grads: WeightGradients, n: int, y: int, room: Array) -> None:
    """Share what was added in ``room`` between the thresholds and the level, and clear it."""
    if weights.level.shape[1] == 0:
        return
    row = y % weights.tau.shape[1]
    tau, grad_tau = weights.tau[n, row], grads.tau[n, row]
    level, grad_level = weights.level[n, y], grads.level[n, y]
    for i in range(len(tau)):
        c = i * len(level) // len(tau)
        for x in range(0, level.shape[1], LANES):
            grad = load(room, (i, x))
            accumulate(grad_tau, i, x, grad * load(level, (c, x)))
            accumulate(grad_level, c, x, grad * load_map(tau, i, x))
            store(room, (i, x), zeros(room))
