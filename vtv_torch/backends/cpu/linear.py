"""``F`` and ``Fᵀ`` on one row for the paper's bank, at a third of the cost of any nine filters.

Its filters are products of three 1-D ones, which share their sums and differences.
"""

import math

import numpy as np
from numpy import ndarray as Array

from ..stage import LANES
from .rows import Triple, accumulate
from .simd import Vec, load, routine, store

_EDGE = math.sqrt(2) / 4
_FACTORS = np.array([[0.25, 0.5, 0.25], [_EDGE, 0, -_EDGE], [-0.25, 0.5, -0.25]])
_BANK = np.einsum("ip,jq->ijpq", _FACTORS, _FACTORS).reshape(9, 3, 3)


def is_linear(bank: Array) -> bool:
    """Whether every channel of ``(channels, m, h, w)`` has the paper's bank, up to rounding."""
    return bank.shape[1:] == _BANK.shape and bool(
        abs(bank - _BANK).max() < 1e-14 + np.finfo(bank.dtype).eps / 8
    )


@routine
def _split(before: Vec, here: Vec, after: Vec) -> Triple:
    middle, sides = here * 0.5, before + after
    return middle + sides * 0.25, (after - before) * _EDGE, middle - sides * 0.25


@routine
def _merge(t: Array, i: int, x: int) -> Vec:
    """The adjoint of `_split` along the rows ``i`` to ``i + 2``."""
    low = load(t, (i, x - 1)) + load(t, (i, x + 1))
    high = load(t, (i + 2, x - 1)) + load(t, (i + 2, x + 1))
    edge = load(t, (i + 1, x - 1)) - load(t, (i + 1, x + 1))
    return (low - high) * 0.25 + (load(t, (i, x)) + load(t, (i + 2, x))) * 0.5 + edge * _EDGE


@routine
def analyse(window: Array, z: Array, width: int) -> None:
    """Nine bands from three rows with a halo, which are overwritten."""
    for x in range(-LANES, width + 1, LANES):
        low, edge, high = _split(load(window, (0, x)), load(window, (1, x)), load(window, (2, x)))
        store(window, (0, x), low)
        store(window, (1, x), edge)
        store(window, (2, x), high)
    for i in range(3):
        row = window[i]
        for x in range(0, width, LANES):
            low, edge, high = _split(load(row, (x - 1,)), load(row, (x,)), load(row, (x + 1,)))
            store(z, (3 * i, x), low)
            store(z, (3 * i + 1, x), edge)
            store(z, (3 * i + 2, x), high)


@routine
def synthesise(t: Array, pending: Array, width: int) -> None:
    """Add what nine bands with a halo give to three rows."""
    for x in range(0, width, LANES):
        low, edge, high = _merge(t, 0, x), _merge(t, 3, x) * _EDGE, _merge(t, 6, x)
        accumulate(pending, 0, x, (low - high) * 0.25 - edge)
        accumulate(pending, 1, x, (low + high) * 0.5)
        accumulate(pending, 2, x, (low - high) * 0.25 + edge)
