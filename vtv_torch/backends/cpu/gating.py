"""The gate on one row, from ``v`` to its factors. `reference.gate_factor` defines it."""

from typing import NamedTuple

from numba import njit

from ..stage import SMOOTHING
from .framelet import Bands, difference
from .products import Terms, mix_affine, mix_relu
from .rows import Pool, accumulate, scratch
from .simd import LANES, Rows, Vec, at, inlined, load, prefetch, routine, slide, sqrt, store, zeros
from .weights import CHUNK_PITCH, Sizes, Thresholds, threshold


class Window(NamedTuple):
    """Each band's last ``2 · radius + 1`` rows, and their sum."""

    ring: Rows
    total: Rows


class Gate(NamedTuple):
    """One sample's matrices, and a chunk of each layer's values."""

    first: Rows
    second: Rows
    offsets: Rows  # of a chunk's rows
    features: Rows
    hidden: Rows
    logits: Rows


@njit(no_cpython_wrapper=True)
def window_rows(pool: Pool, s: Sizes) -> Window:
    bands = s.bands * (s.units > 0)
    total = scratch(pool, (2 * s.radius + 2) * bands, s.pitch)
    return Window(at(total, bands, 0), total)


@njit(no_cpython_wrapper=True)
def gate_rows(pool: Pool, offsets: Rows, s: Sizes) -> Gate:
    """Without the matrices. ``features`` and ``hidden`` have a row more, for the bias."""
    features = scratch(pool, 3 * s.bands + s.units + 2, CHUNK_PITCH)
    hidden = at(features, 2 * s.bands + 1, 0)
    return Gate(features, features, offsets, features, hidden, at(hidden, s.units + 1, 0))


@inlined
def with_matrices(gate: Gate, first: Rows, second: Rows) -> Gate:
    return Gate(first, second, gate.offsets, gate.features, gate.hidden, gate.logits)


@inlined
def slot(window: Window, y: int, s: Sizes) -> Window:
    """The window, with row ``y`` first in its ring."""
    return Window(at(window.ring, y % (2 * s.radius + 1) * s.bands, 0), window.total)


@inlined
def push(window: Window, i: int, x: int, value: Vec) -> None:
    """Replace the first row of the ring, which is the oldest."""
    accumulate(window.total, i, x, value - load(window.ring, i, x))
    store(window.ring, i, x, value)


@inlined
def box_mean(total: Rows, i: int, x: int, radius: int) -> Vec:
    """The mean over the square, from the sums of its columns."""
    mean = load(total, i, x)
    if radius == 3:  # that of the shipped models: columns four apart are added first
        left, right = load(total, i, x - 4) + mean, mean + load(total, i, x + 4)
        mean = (mean + slide(left, right, 1)) + (slide(left, right, 2) + slide(left, right, 3))
        return mean * (1.0 / 49)
    for j in range(1, radius + 1):
        mean = mean + (load(total, i, x - j) + load(total, i, x + j))
    return mean * (1.0 / (2 * radius + 1) ** 2)


class Sum(NamedTuple):
    """``v = ∇z + b`` on one row."""

    z: Bands
    slopes: tuple[float, float]
    b: Rows
    v: Rows  # which may replace b


@inlined
def _inverse_square(tau: Thresholds, i: int, c: int, x: int) -> Vec:
    unit = threshold(tau, i, c, x)
    return 1.0 / (unit * unit)


@routine
def measure(row: Sum, tau: Thresholds, window: Window, s: Sizes) -> None:
    """Write ``v``. For a gate, push each band's length in units of its threshold."""
    for i in range(s.bands):
        c = i // s.filters
        scale = _inverse_square(tau, i, c, 0)
        for x in range(0, s.span, LANES):
            prefetch(row.b, 2 * i + 4, 2 * x)  # both rows of a later band, or of the next row
            across, down = difference(row.z, row.slopes, i, x)
            across, down = across + load(row.b, 2 * i, x), down + load(row.b, 2 * i + 1, x)
            store(row.v, 2 * i, x, across)
            store(row.v, 2 * i + 1, x, down)
            if s.units:
                if tau.tau.step or tau.level.step:
                    scale = _inverse_square(tau, i, c, x)
                push(window, i, x, sqrt((across * across + down * down) * scale + SMOOTHING))


@routine
def perceptron(gate: Gate, window: Window, start: int, count: int, s: Sizes) -> None:
    """Fill ``gate.logits`` for ``count`` columns. ``window`` is at their row, and is wrapped."""
    for i in range(s.bands):
        for x in range(0, count, LANES):
            store(gate.features, i, x, load(window.ring, i, start + x))
            store(gate.features, s.bands + i, x, box_mean(window.total, i, start + x, s.radius))
    mix_relu(
        gate.first, Terms(gate.features, gate.offsets, 2 * s.bands), gate.hidden, s.units, count
    )
    mix_affine(gate.second, Terms(gate.hidden, gate.offsets, s.units), gate.logits, s.bands, count)


@inlined
def factor(logits: Rows, i: int, x: int, s: Sizes) -> tuple[Vec, Vec]:
    """The factor on a threshold, and its ratio to its own derivative. Without a gate, ones."""
    if not s.units:
        return zeros(logits) + 1.0, zeros(logits) + 1.0
    logit = load(logits, i, x)
    root = sqrt(logit * logit + 1.0)
    return logit + root, root
