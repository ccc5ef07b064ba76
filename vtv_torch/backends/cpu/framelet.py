"""``G = ∇F`` and its adjoint, one image row at a time.

A *band* is one filter of one channel. Band ``i`` has its horizontal differences in row ``2i`` of an
array, and its vertical ones in row ``2i + 1``.
"""

from typing import NamedTuple

from numpy import ndarray as Array

from ..stage import LANES
from . import linear
from .caching import kernel
from .rows import ADD, SET, copy, correlate, fill, mix, wrap
from .simd import Vec, load, load_one, prefetch, routine, store


class Bank(NamedTuple):
    taps: Array  # flipped for correlation: (channels, filters, h · w)
    adjoint: Array  # arranged for Fᵀ: (channels, h, filters · w)
    linear: bool  # whether it is the paper's


@routine
def _gather(plane: Array, y: int, columns: int, window: Array) -> None:
    """Fill ``window`` with the periodic neighbourhood of row ``y``."""
    height, width = plane.shape
    for p in range(len(window)):
        copy(plane[(y + p - (len(window) - 1) // 2) % height], window[p], width)
    wrap(window, width, columns // 2)


@routine
def analyse(image: Array, y: int, bank: Bank, window: Array, z: Array) -> None:
    """``z = F image`` on row ``y``."""
    taps = bank.taps
    filters, columns, width = taps.shape[1], taps.shape[2] // len(window), image.shape[2]
    for c in range(len(image)):
        _gather(image[c], y, columns, window)
        if bank.linear:
            linear.analyse(window, z[c * filters :], width)
        else:
            mix(taps[c], window, columns, (columns - 1) // 2, z[c * filters :], width, SET)
    wrap(z, width, 1)


@routine
def add_filter_gradient(image: Array, y: int, grad_z: Array, window: Array, sums: Array) -> None:
    """Add the gradient of `analyse`'s taps on row ``y`` to ``sums``."""
    filters, columns, width = sums.shape[1], sums.shape[2] // LANES // len(window), image.shape[2]
    for c in range(len(image)):
        _gather(image[c], y, columns, window)
        correlate(grad_z[c * filters :], window, columns, (columns - 1) // 2, sums[c], width)


@routine
def difference(z: Array, below: Array, b: Array, i: int, x: int) -> tuple[Vec, Vec]:
    """One vector of band ``i`` of ``v = ∇z + b``."""
    prefetch(b, (2 * i + 8, 2 * x))  # both rows of a later band, or of the next image row
    here = load(z, (i, x))
    across = load(z, (i, x + 1)) - here + load(b, (2 * i, x))
    return across, load(below, (i, x)) - here + load(b, (2 * i + 1, x))


@routine
def differences(z: Array, below: Array, b: Array, valid: Array, v: Array, width: int) -> None:
    """``v = ∇z + b``, and zero past the row's end."""
    for i in range(len(z)):
        for x in range(0, width, LANES):
            across, down = difference(z, below, b, i, x)
            inside = load(valid, (x,))
            store(v, (2 * i, x), across * inside)
            store(v, (2 * i + 1, x), down * inside)


@routine
def divergence(w: Array, above: Array, valid: Array, t: Array, width: int) -> None:
    """``t = ∇ᵀw``. ``above`` carries the vertical part of ``w`` from one row to the next."""
    for i in range(len(t)):
        store(w, (2 * i, -1), load_one(w, (2 * i, width - 1)))
    for i in range(len(t)):
        for x in range(0, width, LANES):
            down = load(w, (2 * i + 1, x))
            across = load(w, (2 * i, x - 1)) - load(w, (2 * i, x))
            store(t, (i, x), (across + load(above, (i, x)) - down) * load(valid, (x,)))
            store(above, (i, x), down)


@routine
def synthesise(t: Array, bank: Bank, pending: Array, width: int) -> None:
    """Add ``Fᵀt`` to the ``h`` output rows per channel that row ``t`` reaches."""
    adjoint = bank.adjoint
    filters = len(t) // len(adjoint)
    columns = adjoint.shape[2] // filters
    wrap(t, width, columns // 2)
    for c in range(len(adjoint)):
        if bank.linear:
            linear.synthesise(t[c * filters :], pending[c], width)
        else:
            mix(adjoint[c], t[c * filters :], columns, columns // 2, pending[c], width, ADD)


@routine
def emit(pending: Array, y: int, out: Array) -> None:
    """Write the output row that row ``y`` completed, and move the pending rows up."""
    channels, height, width = out.shape
    rows = pending.shape[1]
    for c in range(channels):
        copy(pending[c, 0], out[c, (y - (rows - 1) // 2) % height], width)
        for p in range(1, rows):
            copy(pending[c, p], pending[c, p - 1], width)
        fill(pending[c, rows - 1], pending.shape[2], 0.0)


@routine
def keep_spill(above: Array, bank: Bank, pending: Array, spill: Array) -> None:
    """End a strip: keep what its rows add to those of the next one."""
    width = spill.shape[2]
    synthesise(above, bank, pending, width)
    for c in range(len(spill)):
        for p in range(spill.shape[1]):
            copy(pending[c, p], spill[c, p], width)


@kernel
def add_spills(spills: Array, edges: Array, out: Array) -> None:
    """Add each strip's spill, once all strips are written."""
    samples, strips, channels, rows, width = spills.shape
    for n in range(samples):
        for s in range(strips):
            for c in range(channels):
                for p in range(rows):
                    y = (edges[s + 1] + p - (rows - 1) // 2) % out.shape[2]
                    for x in range(width):
                        out[n, c, y, x] += spills[n, s, c, p, x]
