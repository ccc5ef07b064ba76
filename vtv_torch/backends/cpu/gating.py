"""The limits of one row, through the gate if there is one. `reference.gate_factor` defines it."""

from typing import NamedTuple

from numba import njit

from ..stage import SMOOTHING
from .framelet import Bands, difference
from .products import Terms, mix_affine, mix_relu
from .rows import Pool, accumulate, scratch
from .simd import LANES, Rows, Vec, at, inlined, load, prefetch, routine, sqrt, store
from .weights import CHUNK_PITCH, Sizes, Thresholds, from_column, threshold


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
    limit: Rows


@njit(no_cpython_wrapper=True)
def window_rows(pool: Pool, s: Sizes) -> Window:
    bands = s.bands * (s.units > 0)
    total = scratch(pool, (2 * s.radius + 2) * bands, s.pitch)
    return Window(at(total, bands, 0), total)


@njit(no_cpython_wrapper=True)
def gate_rows(pool: Pool, offsets: Rows, s: Sizes) -> Gate:
    """Without the matrices. ``features`` and ``hidden`` have a row more, for the bias."""
    features = scratch(pool, 4 * s.bands + s.units + 2, CHUNK_PITCH)
    hidden = at(features, 2 * s.bands + 1, 0)
    logits = at(hidden, s.units + 1, 0)
    return Gate(features, features, offsets, features, hidden, logits, at(logits, s.bands, 0))


@inlined
def with_matrices(gate: Gate, first: Rows, second: Rows) -> Gate:
    return Gate(first, second, gate.offsets, gate.features, gate.hidden, gate.logits, gate.limit)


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
def _box(total: Rows, i: int, x: int, radius: int) -> Vec:
    mean = load(total, i, x)
    for j in range(1, radius + 1):
        mean = mean + (load(total, i, x - j) + load(total, i, x + j))
    return mean * (1.0 / (2 * radius + 1) ** 2)


@inlined
def box_mean(total: Rows, i: int, x: int, radius: int) -> Vec:
    """The mean over the square, from the sums of its columns. The shipped radius is unrolled."""
    return _box(total, i, x, 3) if radius == 3 else _box(total, i, x, radius)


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
def limits(gate: Gate, window: Window, tau: Thresholds, start: int, count: int, s: Sizes) -> None:
    """Fill ``gate.limit`` for ``count`` columns. ``window`` is at their row, and is wrapped."""
    if s.units:
        for i in range(s.bands):
            for x in range(0, count, LANES):
                store(gate.features, i, x, load(window.ring, i, start + x))
                store(gate.features, s.bands + i, x, box_mean(window.total, i, start + x, s.radius))
        features = Terms(gate.features, gate.offsets, 2 * s.bands)
        mix_relu(gate.first, features, gate.hidden, s.units, count)
        hidden = Terms(gate.hidden, gate.offsets, s.units)
        mix_affine(gate.second, hidden, gate.logits, s.bands, count)
    tau = from_column(tau, start)
    for i in range(s.bands):
        c = i // s.filters
        for x in range(0, count, LANES):
            limit = threshold(tau, i, c, x)
            if s.units:
                logit = load(gate.logits, i, x)
                limit = limit * (logit + sqrt(logit * logit + 1.0))
            store(gate.limit, i, x, limit)
