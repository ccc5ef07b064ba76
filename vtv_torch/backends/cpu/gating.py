"""The gate, from ``v`` to its factors. `reference.gate_factor` defines it."""

from typing import NamedTuple

from ..stage import SMOOTHING
from .blocks import add, block, blocks_of, fetch, get, put, wrap_blocks
from .compiling import allocating, inlined, routine
from .framelet import Bank, analyse, difference
from .lines import Patch
from .products import Terms, product
from .rows import Pool
from .simd import Rows, Vec, if_less, sqrt
from .thresholds import Thresholds, move_thresholds
from .weights import Sizes


class Window(NamedTuple):
    """Each band's last ``2 · radius + 1`` rows, and the means over a square of those."""

    ring: Rows
    total: Rows  # the sum of the rows, over the square's area
    means: Rows  # on one block
    share: float  # one over that area


class Gate(NamedTuple):
    """One sample's matrices, and a block of each layer's values."""

    first: Rows
    second: Rows
    hidden: Rows
    factors: Rows  # on the thresholds: ones, without a gate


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
    below: Rows  # room for a block of the next row's z
    slopes: tuple[float, float]
    b: Rows
    v: Rows  # which may replace b
    far: Rows  # whichever of the two the caches are less likely to hold


@routine
def measure(rows: Patch, bank: Bank, row: Sum, tau: Thresholds, window: Window, s: Sizes) -> None:
    """Write ``v``, where ``rows`` are the next row's. For a gate, push the bands' lengths."""
    for j in range(s.blocks):
        if s.units:
            move_thresholds(tau, j, True, s)
        z, b, v, here = block(row.z, j), block(row.b, j), block(row.v, j), window_at(window, j)
        for c in range(s.planes):
            start, stop = analyse(rows, c, j, bank, row.below, s)
            for i in range(start, stop):
                fetch(block(row.far, j), i)
                across, down = difference(z, i, get(row.below, i))
                across = across * row.slopes[0] + get(b, 2 * i)
                down = down * row.slopes[1] + get(b, 2 * i + 1)
                put(v, 2 * i, across)
                put(v, 2 * i + 1, down)
                if s.units:
                    square = (across * across + down * down) * get(tau.scales, i)
                    push(here, i, sqrt(square + SMOOTHING))
    wrap_blocks(row.z, s.bands, 1, s)


@inlined
def _rectify(out: tuple[Rows, float], i: int, total: Vec) -> None:
    hidden, zero = out
    put(hidden, i, if_less(total, zero, zero, total))


@inlined
def _put_factor(factors: Rows, i: int, logit: Vec) -> None:
    put(factors, i, logit + sqrt(logit * logit + 1.0))


_first_layer, _second_layer = product(_rectify, biased=True), product(_put_factor, biased=True)


@inlined
def perceptron(gate: Gate, window: Window, j: int, s: Sizes) -> None:
    """Fill ``gate.factors`` for block ``j``. ``window`` is at that row."""
    move_means(window, j, s)
    features = Terms(block(window.ring, j), None, s.bands), Terms(window.means, None, s.bands)
    zero = window.share * 0.0  # with a constant, LLVM makes two instructions of the maximum
    _first_layer(gate.first, features, (gate.hidden, zero), 0, s.units)
    _second_layer(gate.second, (Terms(gate.hidden, None, s.units),), gate.factors, 0, s.bands)
