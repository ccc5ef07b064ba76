"""An image's rows on their way into blocks, and out again."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..runtime.compiling import allocating, inlined, routine
from ..runtime.rows import Pool, copy, scratch, wrap
from ..runtime.simd import BLOCK, LANES, Rows, at, view
from ..spectral.fft import transpose
from .layout import Sizes
from .strips import entry


class Lines(NamedTuple):
    """A ring of a sample's last rows, with each one's planes together."""

    image: Rows
    height: int
    rows: Rows
    depth: int
    offsets: Rows  # of each tap in the ring, for each place where the filters may begin


class Patch(NamedTuple):
    """The lines that the filters of one row lie over."""

    rows: Rows
    offsets: Rows  # of each tap
    coming: Rows  # the line that will be read next, in each of the image's planes


@allocating
def line_rows(pool: Pool, count: int, s: Sizes) -> Rows:
    """Scratch for so many rows of all planes, after one for a row in the image's own order."""
    pitch = (s.blocks + s.w + BLOCK | 1) * BLOCK  # odd, which spreads them over the cache
    return at(scratch(pool, count * s.planes + 1, pitch), 1, 0)


@allocating
def patch_offsets(rows: Rows, depth: int, s: Sizes) -> Array:
    table = np.empty((depth, s.h * s.w), np.intp)
    for first in range(depth):
        for k in range(s.h * s.w):
            p, q = divmod(k, s.w)
            table[first, k] = (first + p) % depth * s.planes * rows.pitch + q * BLOCK
    return table


@inlined
def lines_of(image: Array, n: int, rows: Rows, offsets: Array) -> Lines:
    table = view(offsets, offsets.shape[1])
    return Lines(entry(image, n), image.shape[2], rows, len(offsets), table)


@inlined
def _line(image: Rows, height: int, y: int) -> Rows:
    """Row ``y`` of each plane."""
    return Rows(at(image, y % height, 0).data, height * image.pitch)


@inlined
def patch(lines: Lines, y: int, s: Sizes) -> Patch:
    offsets = at(lines.offsets, (y - (s.h - 1) // 2) % lines.depth, 0)
    return Patch(lines.rows, offsets, _line(lines.image, lines.height, y + s.h // 2 + 1))


@routine
def advance(lines: Lines, y: int, s: Sizes) -> Patch:
    """Read the last line of the `patch` of row ``y``, and return that patch."""
    last, width, plain = y + s.h // 2, s.width, at(lines.rows, -1, 0)
    runs = Rows(at(plain, 0, -((s.w - 1) // 2)).data, s.blocks)
    for c in range(s.planes):
        copy(at(_line(lines.image, lines.height, last), c, 0), plain, width)
        wrap(plain, 1, width, BLOCK * s.blocks - width + s.w // 2)
        line = Rows(at(lines.rows, last % lines.depth * s.planes + c, 0).data, BLOCK)
        for j in range(0, s.blocks + s.w - 1, LANES):
            for lane in range(0, BLOCK, LANES):
                transpose(at(runs, lane, j), None, at(line, j, lane), None)
    return patch(lines, y, s)


@inlined
def completed(image: Array, n: int, y: int, s: Sizes) -> Rows:
    """In each plane, the row that the filters of row ``y`` complete."""
    return _line(entry(image, n), image.shape[2], y - (s.h - 1) // 2)


@routine
def write_rows(pending: Rows, count: int, target: Rows, s: Sizes) -> None:
    """Each goes from right to left, so that what passes the end of a run is written over."""
    plain = at(pending, -1, 0)
    runs = Rows(plain.data, s.blocks)
    for k in range(count):
        line = Rows(at(pending, k, 0).data, BLOCK)
        for j in range((s.blocks - 1) // LANES * LANES, -1, -LANES):
            for lane in range(0, BLOCK, LANES):
                transpose(at(line, j, lane), None, at(runs, lane, j), None)
        copy(plain, at(target, k, 0), s.width)
