"""A periodic convolution of a volume with any real kernel, given as its spectrum."""

import numpy as np
from numpy import ndarray as Array

from ..runtime.caching import kernel
from ..runtime.compiling import routine
from ..runtime.rows import copy, hold, scratch
from ..runtime.simd import LANES, Rows, at, load, prefetch, store, view, zeros
from ..runtime.tasks import Queue, claim, forked
from .fft import transform
from .real_rows import Axis, Work, axis, restore_rows, transform_rows

FORTH, THROUGH, BACK = range(3)
Plan = tuple[Array, Array]
Span = tuple[int, int]  # of slices


@routine
def _through(
    spectra: Rows, factors: Rows, sign: float, spans: tuple[Span, Span], deep: Axis, lines: Rows
) -> None:
    """Filter one vector of each slice's spectrum, in place."""
    (first, last), wanted = spans
    one = Rows(lines.data, 2 * LANES)
    two, factors = at(one, deep.size, 0), Rows(factors.data, 2 * LANES)
    for z in range(deep.size):
        re = im = zeros(one)
        if first <= z < last:
            prefetch(spectra, z, 4 * LANES)
            prefetch(spectra, z, 5 * LANES)
            re, im = load(spectra, z, 0), load(spectra, z, LANES)
        store(one, deep.places.data[z], 0, re)
        store(one, deep.places.data[z], LANES, im)
    transform(one, deep.radices, deep.roots, deep.size)
    for k in range(deep.size):
        re, im = load(one, k, 0), load(one, k, LANES)
        real, imaginary = load(factors, k, 0), load(factors, k, LANES) * sign
        store(two, deep.places.data[k], 0, re * real - im * imaginary)
        store(two, deep.places.data[k], LANES, re * imaginary + im * real)
    transform(two, deep.radices, deep.roots, deep.size)
    for z in range(wanted[0], wanted[1]):
        copy(at(two, deep.falling.data[z], 0), at(spectra, z, 0), 2 * LANES)


@kernel
def convolve_volume(
    queue: Queue,
    phase: int,
    given: tuple[Array, Array, float, tuple[Span, Span]],
    plans: tuple[Plan, Plan, Plan],
    out: tuple[Array, Array],
) -> None:
    """Run a phase's tasks from the queue: slices, or in `THROUGH` blocks of columns.

    Args:
        phase: Which of them.
        given: The volume; the multiplier, as ``(blocks, height, depth, 2 · LANES)``; the sign of
            its imaginary part; and the slices that are not zero, and those that are wanted.
        plans: For each axis.
        out: The result, which may be the volume, and a row for each slice's spectrum.
    """
    if forked(queue, (phase, given, plans, out)):
        return
    (volume, multiplier, sign, spans), (result, buffer) = given, out
    (depth, height, width), pool = volume.shape, [np.empty(0, volume.dtype)]
    line, tile = scratch(pool, width, 2 * LANES), scratch(pool, LANES, 4 * LANES)
    deep, down, blocks = axis(*plans[0]), axis(*plans[1]), len(multiplier)
    work, spectra = Work(down, axis(*plans[2]), line, tile), view(buffer, buffer.shape[1])
    lines = scratch(pool, max(blocks * height, 2 * depth), 2 * LANES)
    while True:
        task = claim(queue)
        if task < 0:
            break
        if phase == THROUGH:
            for k in range(task * height, (task + 1) * height):
                factors = at(view(multiplier, 2 * LANES), k * depth, 0)
                _through(at(spectra, 0, 2 * LANES * k), factors, sign, spans, deep, lines)
            continue
        z = spans[phase // BACK][0] + task
        own = Rows(at(spectra, z, 0).data, 2 * LANES)
        if phase == FORTH:
            for y in range(0, height, 2 * LANES):
                transform_rows(at(view(volume, width), z * height, 0), y, own, work)
        for top in range(0, blocks * height, height):
            if phase == BACK:
                for k in range(height):
                    copy(at(own, top + k, 0), at(lines, top + down.places.data[k], 0), 2 * LANES)
            transform(at(lines if phase == BACK else own, top, 0), down.radices, down.roots, height)
        if phase == BACK:
            for y in range(0, height, 2 * LANES):
                restore_rows(lines, y, at(view(result, width), z * height, 0), work)
    hold(pool)
