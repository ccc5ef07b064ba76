"""Equations (14) and (12) on a row."""

from typing import NamedTuple

from ..runtime.compiling import inlined, routine
from ..runtime.rows import clamp
from ..runtime.simd import Rows, Vec
from .blocks import block, get, put
from .framelet import Divergence, close_block, diverge, divergence_at
from .gating import UNIT_SPACING, GateRows, Window, factor_of, hidden_layer
from .layout import Sizes
from .products import product
from .thresholds import Thresholds, move_thresholds


class Shrinkage(NamedTuple):
    """Of one row."""

    v: Rows
    tau: Thresholds
    inverse_spacing: tuple[float, float]
    coming: Rows  # the row of a state that will be wanted next


@inlined
def clamp_and_diverge(
    v: Rows, i: int, limit: Vec, gains: tuple[Vec, Vec], out: Divergence
) -> tuple[Vec, Vec]:
    """Go on with ``t = ∇ᵀ(gains · (v - 2b))``, and return ``b = clamp(v, ±limit)``."""
    across, down = get(v, 2 * i), get(v, 2 * i + 1)
    b = clamp(across, limit), clamp(down, limit)
    diverge(out, i, (across - b[0] * 2.0) * gains[0], (down - b[1] * 2.0) * gains[1])
    return b


@inlined
def _shrink(
    v: Rows, i: int, limit: Vec, inverse_spacing: tuple[float, float], out: Divergence
) -> None:
    across, down = clamp_and_diverge(v, i, limit, inverse_spacing, out)
    put(v, 2 * i, across)
    put(v, 2 * i + 1, down)


@inlined
def _shrink_by(place: tuple[Rows, Rows, Divergence], i: int, logit: Vec) -> None:
    v, units, out = place
    _shrink(v, i, get(units, i) * factor_of(logit), UNIT_SPACING, out)


_second_layer = product(_shrink_by, biased=True)


@routine
def shrink(row: Shrinkage, gate: GateRows, window: Window, out: Divergence, s: Sizes) -> None:
    """Replace ``v`` by ``b``, and make the row's ``t``, which γ is still to multiply."""
    for j in range(s.blocks):
        move_thresholds(row.tau, j, False, s)
        v, here = block(row.v, j), divergence_at(out, j)
        if s.units:
            hidden = hidden_layer(gate, window, j, row.coming, s)
            _second_layer(gate.second, hidden, (v, row.tau.units, here), 0, s.bands)
        else:
            for i in range(s.bands):
                _shrink(v, i, get(row.tau.units, i), row.inverse_spacing, here)
        close_block(out, j, s)
