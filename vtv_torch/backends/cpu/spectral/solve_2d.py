"""Equation (13) in one call: transform the rows, then the columns, multiply, and go back.

Nothing is allocated or copied on the way, so it takes a third of the time of `torch.fft`.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..runtime.caching import kernel
from ..runtime.compiling import inlined, routine
from ..runtime.rows import add_row, copy, hold, scratch
from ..runtime.simd import LANES, Rows, Vec, at, load, prefetch, spread, store, view, zeros
from ..runtime.tasks import Queue, claim, forked
from .fft import transform
from .real_rows import Work, axis, first_column, restore_rows, transform_rows

ROWS, COLUMNS, BACK, WHOLE = range(4)  # the three phases, or all of them for each plane


class _Multiplier(NamedTuple):
    """On a block of columns: ``values``, or with a rank, ``1 / (1 + values · (left @ right))``."""

    values: Rows
    left: Rows  # its pitch is the rank
    right: Rows


@inlined
def _factor(multiplier: _Multiplier, k: int) -> Vec:
    values, left, right = multiplier
    prefetch(values, k + 16, LANES - 1)
    if not left.pitch:
        return load(values, k, 0)
    response = zeros(left)
    for r in range(left.pitch):
        response = response + spread(left, k, r) * load(right, r, 0)
    return 1.0 / (load(values, k, 0) * response + 1.0)


@inlined
def _plane(planes: Array, n: int) -> Rows:
    """Of ``(samples, channels, rows, columns)``, which repeat."""
    samples, channels, rows, columns = planes.shape
    return at(view(planes, columns), n % (samples * channels) * rows, 0)


@routine
def _columns(out: Rows, multiplier: _Multiplier, spectrum: Rows, work: Work) -> None:
    """Filter a block of columns in place, and leave their transform in ``spectrum``."""
    down, scale = work.down, 0.5 / (work.down.size * work.across.size)
    copy(out, spectrum, 2 * LANES * down.size)
    transform(spectrum, down.radices, down.roots, down.size)
    spectrum, out = Rows(spectrum.data, 2 * LANES), Rows(out.data, 2 * LANES)
    for k in range(down.size):
        factor, place = _factor(multiplier, k) * scale, down.places.data[k]
        store(out, place, 0, load(spectrum, k, 0) * factor)
        store(out, place, LANES, load(spectrum, k, LANES) * factor)
    transform(out, down.radices, down.roots, down.size)


@routine
def _cross(one: Rows, other: Rows, shares: Vec, out: Rows, height: int) -> None:
    for k in range(height):
        real = load(one, k, 0) * load(other, k, 0)
        store(out, k, 0, (real + load(one, k, LANES) * load(other, k, LANES)) * shares)


@kernel
def convolve(
    queue: Queue,
    phase: int,
    given: tuple[Array, Array, tuple[Array, Array, Array], Array],
    plans: tuple[tuple[Array, Array], tuple[Array, Array]],
    out: tuple[Array, Array, Array, Array],
) -> None:
    """Run a phase's tasks from the queue: planes, or their blocks of rows or of columns.

    Args:
        phase: Which of them, or `WHOLE`.
        given: The planes; others to add to them first, in place, or none; the fields of
            `_Multiplier`, whose planes repeat; and other spectra, or none.
        plans: For the height and the width.
        out: The result, which may be the planes; their spectra, doubled, or none; a buffer for as
            much; and the multipliers' gradient, if the planes are a gradient and the others its
            input's spectra.
    """
    if forked(queue, (phase, given, plans, out)):
        return
    image, added, (multipliers, left, right), others = given
    result, spectra, buffer, crossed = out
    (height, width), pool = image.shape[2:], [np.empty(0, image.dtype)]
    blocks, half = width // 2 // LANES + 1, width // 2 + 1
    line, tile = scratch(pool, width, 2 * LANES), scratch(pool, LANES, 4 * LANES)
    work = Work(axis(*plans[0]), axis(*plans[1]), line, tile)
    pairs, lines = (height + 2 * LANES - 1) // (2 * LANES), blocks * height
    shares = scratch(pool, 1, half)
    column = scratch(pool, height, 2 * LANES)
    for k in range(half):  # the inner columns stand for two, and both spectra are doubled
        shares.data[k] = (1 + (0 < k < half - 1)) / (4 * height * width)
    while True:
        task = claim(queue)
        if task < 0:
            break
        plane, part = divmod(task, 1 if phase == WHOLE else blocks if phase == COLUMNS else pairs)
        slot = queue[1] if phase == WHOLE else plane  # one that the caches hold already
        spectrum = at(view(buffer, 2 * LANES), slot * lines, 0)
        source = _plane(image, plane)
        for now in range(WHOLE):
            if phase not in (now, WHOLE):
                continue
            for k in range(part, part + 1) if phase == now else range(blocks if now % 2 else pairs):
                if now == ROWS:
                    if len(added):
                        y, size = 2 * LANES * k, min(2 * LANES, height - 2 * LANES * k) * width
                        add_row(at(_plane(added, plane), y, 0), at(source, y, 0), size)
                    transform_rows(source, 2 * LANES * k, spectrum, work)
                elif now == BACK:
                    restore_rows(spectrum, 2 * LANES * k, _plane(result, plane), work)
                else:
                    x, first = first_column(k, work), plane * lines + k * height
                    own = at(view(spectra, 2 * LANES), first, 0) if len(spectra) else column
                    values, columns = (
                        at(_plane(multipliers, plane), 0, x),
                        at(view(right, half), 0, x),
                    )
                    factors = _Multiplier(values, _plane(left, plane), columns)
                    _columns(at(spectrum, k * height, 0), factors, own, work)
                    if len(others):
                        other = at(view(others, 2 * LANES), first, 0)
                        target = at(_plane(crossed, plane), 0, x)
                        _cross(own, other, load(shares, 0, x), target, height)
    hold(pool)
