"""Equations (14) and (12) on a row."""

from typing import NamedTuple

from .blocks import block, get, number, put
from .compiling import inlined, routine
from .framelet import Divergence, close_block, diverge, divergence_at
from .gating import Gate, Window, perceptron
from .rows import clamp
from .simd import Rows, Vec
from .thresholds import Thresholds, move_thresholds
from .weights import Sizes


class Shrinkage(NamedTuple):
    """Of one row."""

    v: Rows
    tau: Thresholds
    gamma: Rows
    gains: Rows  # γ times the slope, for each of v's values


@inlined
def fill_gains(gamma: Rows, slopes: tuple[float, float], gains: Rows, s: Sizes) -> None:
    for i in range(2 * s.bands):
        gains.data[i] = gamma.data[i // 2] * slopes[i % 2]


@inlined
def pull(v: tuple[Vec, Vec], limit: Vec, gains: Rows, out: Divergence, i: int) -> tuple[Vec, Vec]:
    """Go on with ``t = γ ∇ᵀ(v - 2b)``, and return ``b = clamp(v, ±limit)``."""
    b = clamp(v[0], limit), clamp(v[1], limit)
    across, down = v[0] - b[0] * 2.0, v[1] - b[1] * 2.0
    diverge(out, i, across * number(gains, 2 * i), down * number(gains, 2 * i + 1))
    return b


@routine
def shrink(row: Shrinkage, gate: Gate, window: Window, out: Divergence, s: Sizes) -> None:
    """Replace ``v`` by ``b``, and make the row's ``t``."""
    for j in range(s.blocks):
        move_thresholds(row.tau, j, False, s)
        if s.units:
            perceptron(gate, window, j, s)
        v, here = block(row.v, j), divergence_at(out, j)
        for i in range(s.bands):
            limit = get(row.tau.units, i) * get(gate.factors, i)
            across, down = pull((get(v, 2 * i), get(v, 2 * i + 1)), limit, row.gains, here, i)
            put(v, 2 * i, across)
            put(v, 2 * i + 1, down)
        close_block(out, j, s)
