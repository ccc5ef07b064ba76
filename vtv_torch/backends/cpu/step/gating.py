"""The gate, from ``v`` to its factors. `reference.gate_factor` defines it."""

from typing import NamedTuple

from ...parameters import SMOOTHING
from ..runtime.compiling import allocating, inlined, routine
from ..runtime.rows import Pool
from ..runtime.simd import Rows, Vec, if_less, sqrt
from .blocks import add, block, blocks_of, fetch, get, put, wrap_blocks
from .framelet import Bank, analyse, difference
from .layout import Sizes
from .lines import Patch
from .products import Terms, product
from .thresholds import Thresholds, move_thresholds

UNIT_SPACING = 1.0, 1.0  # the inverse spacing wherever there is a gate, which the compiler drops


class Window(NamedTuple):
    """Each band's last ``2 · radius + 1`` rows, and the means over a square of those."""

    ring: Rows
    total: Rows  # the sum of the rows, over the square's area
    means: Rows  # on one block
    share: float  # one over that area


class GateRows(NamedTuple):
    """One sample's matrices, and a block of the hidden layer."""

    first: Rows
    second: Rows
    hidden: Rows


@allocating
def window_rows(pool: Pool, s: Sizes) -> Window:
    bands, side = s.bands * (s.units > 0), 2 * s.radius + 1
    ring, total = blocks_of(pool, bands, side * s.blocks, 0), blocks_of(pool, bands, s.blocks, side)
    return Window(ring, total, blocks_of(pool, bands, 1, 0), 1 / side**2)


@inlined
def slot(window: Window, y: int, s: Sizes) -> Window:
    """The window, with row ``y`` first in its ring."""
    ring = block(window.ring, y % (2 * s.radius + 1) * s.blocks)
    return Window(ring, window.total, window.means, window.share)


@inlined
def window_at(window: Window, j: int) -> Window:
    return Window(block(window.ring, j), block(window.total, j), window.means, window.share)


@inlined
def push(window: Window, i: int, value: Vec) -> None:
    """Replace the first row of the ring, which is the oldest."""
    add(window.total, i, (value - get(window.ring, i)) * window.share)
    put(window.ring, i, value)


@routine
def _first_means(window: Window, s: Sizes) -> None:
    wrap_blocks(window.total, s.bands, s.radius, s)
    for i in range(s.bands):
        mean = get(window.total, i)
        for j in range(1, s.radius + 1):
            mean = mean + (get(block(window.total, -j), i) + get(block(window.total, j), i))
        put(window.means, i, mean)


@inlined
def move_means(window: Window, j: int, s: Sizes) -> None:
    """Slide the square to block ``j``, from the one before."""
    if j == 0:
        _first_means(window, s)
        return
    ahead, behind = block(window.total, j + s.radius), block(window.total, j - s.radius - 1)
    for i in range(s.bands):
        add(window.means, i, get(ahead, i) - get(behind, i))


class Sum(NamedTuple):
    """``v = ∇z + b``."""

    z: Rows
    below: Rows  # a buffer for a block of the next row's z
    inverse_spacing: tuple[float, float]
    b: Rows
    v: Rows  # which may replace b
    far: Rows  # whichever of the two the caches are less likely to hold


@inlined
def _sum(row: Sum, j: int, i: int, inverse_spacing: tuple[float, float]) -> tuple[Vec, Vec]:
    across, down = difference(block(row.z, j), i, get(row.below, i))
    across = across * inverse_spacing[0] + get(block(row.b, j), 2 * i)
    down = down * inverse_spacing[1] + get(block(row.b, j), 2 * i + 1)
    put(block(row.v, j), 2 * i, across)
    put(block(row.v, j), 2 * i + 1, down)
    return across, down


@routine
def measure(rows: Patch, bank: Bank, row: Sum, tau: Thresholds, window: Window, s: Sizes) -> None:
    """Write ``v``, where ``rows`` are the next row's. For a gate, push the bands' lengths."""
    for j in range(s.blocks):
        if s.units:
            move_thresholds(tau, j, True, s)
        for c in range(s.planes):
            start, stop = analyse(rows, c, j, bank, row.below, s)
            if s.units:
                for i in range(start, stop):
                    across, down = _sum(row, j, i, UNIT_SPACING)
                    square = (across * across + down * down) * get(tau.scales, i)
                    push(window_at(window, j), i, sqrt(square + SMOOTHING))
            else:
                for i in range(start, stop):
                    fetch(block(row.far, j), i)
                    _sum(row, j, i, row.inverse_spacing)
    wrap_blocks(row.z, s.bands, 1, s)


@inlined
def _rectify(out: tuple[Rows, float, Rows], i: int, total: Vec) -> None:
    hidden, zero, coming = out
    fetch(coming, i)
    put(hidden, i, if_less(total, zero, zero, total))


_first_layer = product(_rectify, biased=True)


@inlined
def hidden_layer(gate: GateRows, window: Window, j: int, coming: Rows, s: Sizes) -> Terms:
    """The terms of the second layer on block ``j``. ``window`` is at that row.

    Memory is idle in this product, so it fetches the ``coming`` row of a state.
    """
    move_means(window, j, s)
    features = Terms((block(window.ring, j), window.means), None, s.bands)
    zero = window.share * 0.0  # with a constant, LLVM makes two instructions of the maximum
    _first_layer(gate.first, features, (gate.hidden, zero, block(coming, j)), 0, s.units)
    return Terms((gate.hidden,), None, s.units)


@inlined
def factor_of(logit: Vec) -> Vec:
    return logit + sqrt(logit * logit + 1.0)
