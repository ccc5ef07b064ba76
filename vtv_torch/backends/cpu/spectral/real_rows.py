"""The transform of a plane's real rows, two at a time as one complex row, and the way back.

The way back is the same transform, read in reverse. A plane's spectrum is kept as
``(blocks of columns, height, 2 · LANES)``: a line for each block, in the order that `plan` gives.
"""

from typing import NamedTuple

from numpy import ndarray as Array

from ..runtime.compiling import inlined, routine
from ..runtime.simd import LANES, Rows, at, load, prefetch, store, view
from .fft import transform, transpose


class Axis(NamedTuple):
    size: int
    falling: Rows
    places: Rows
    radices: Rows
    roots: Rows


class Work(NamedTuple):
    down: Axis
    across: Axis
    line: Rows
    tile: Rows  # for each of a block's columns, the spectra of two rows


@inlined
def axis(tables: Array, roots: Array) -> Axis:
    rows = view(tables, len(roots))
    return Axis(len(roots), rows, at(rows, 1, 0), at(rows, 2, 0), view(roots, 2))


@inlined
def _unpack(work: Work) -> Work:
    """With pitches that the compiler knows."""
    line, tile = Rows(work.line.data, 2 * LANES), Rows(work.tile.data, 4 * LANES)
    return Work(work.down, work.across, line, tile)


@inlined
def first_column(block: int, work: Work) -> int:
    """The last block overlaps the one before."""
    return min(block * LANES, work.across.size // 2 + 1 - LANES)


@inlined
def _top(y: int, part: int, work: Work) -> int:
    """The first of the rows that make the real parts, or the imaginary ones."""
    return min(y + part * LANES, work.down.size - LANES)


@routine
def transform_rows(image: Rows, y: int, spectrum: Rows, work: Work) -> None:
    down, across, line, tile = _unpack(work)
    spectrum = Rows(spectrum.data, 2 * LANES)
    for x in range(0, across.size, LANES):
        for part in range(2):
            source, places = at(image, _top(y, part, work), x), at(across.places, 0, x)
            transpose(source, None, at(line, 0, part * LANES), places)
    transform(line, across.radices, across.roots, across.size)
    for block in range(across.size // 2 // LANES + 1):
        for j in range(LANES):
            for part in range(2):  # the lines that will be written to, which lie scattered
                place = down.places.data[_top(y, part, work) + j]
                prefetch(spectrum, (block + 2) * down.size + place, 0)
            k = first_column(block, work) + j
            re, im, other = load(line, k, 0), load(line, k, LANES), across.falling.data[k]
            other_re, other_im = load(line, other, 0), load(line, other, LANES)
            store(tile, j, 0, re + other_re)
            store(tile, j, LANES, im - other_im)
            store(tile, j, 2 * LANES, im + other_im)
            store(tile, j, 3 * LANES, other_re - re)
        for i in range(4):
            target = at(spectrum, block * down.size, i % 2 * LANES)
            places = at(down.places, 0, _top(y, i // 2, work))
            transpose(at(tile, 0, i * LANES), None, target, places)


@routine
def restore_rows(spectrum: Rows, y: int, image: Rows, work: Work) -> None:
    down, across, line, tile = _unpack(work)
    spectrum = Rows(spectrum.data, 2 * LANES)
    for block in range(across.size // 2 // LANES + 1):
        for i in range(4):
            source = at(spectrum, block * down.size, i % 2 * LANES)
            rows = at(down.falling, 0, _top(y, i // 2, work))
            transpose(source, rows, at(tile, 0, i * LANES), None)
        for j in range(LANES):
            k = first_column(block, work) + j
            re, im = load(tile, j, 0), load(tile, j, LANES)
            next_re, next_im = load(tile, j, 2 * LANES), load(tile, j, 3 * LANES)
            place, other = across.places.data[k], across.places.data[across.falling.data[k]]
            store(line, place, 0, re - next_im)
            store(line, place, LANES, im + next_re)
            store(line, other, 0, re + next_im)
            store(line, other, LANES, next_re - im)
    transform(line, across.radices, across.roots, across.size)
    for x in range(0, across.size, LANES):
        for part in range(2):
            target, rows = at(image, _top(y, part, work), x), at(across.falling, 0, x)
            transpose(at(line, 0, part * LANES), rows, target, None)
