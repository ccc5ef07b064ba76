"""The step and its gradient for the paper's bank with one threshold for each band.

Its filters are products of three 1-D ones, and commute with ``∇``. So each direction's differences
are filtered down the columns into three lines, and the bands of a line live only in registers.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..runtime.caching import kernel
from ..runtime.compiling import inlined, routine
from ..runtime.rows import (
    accumulate,
    clamp,
    clamp_backward,
    clear,
    fill,
    padded,
    pitch_for,
    scratch,
    sum_lanes,
)
from ..runtime.simd import LANES, Rows, Vec, at, load, prefetch, shift, spread, store, zeros
from ..runtime.tasks import Queue, claim, forked
from .strips import entry, read_strip, state_row, strip_of, write_strip

_ROOT = math.sqrt(2)
_FACTORS = np.array([[1, 2, 1], [_ROOT, 0, -_ROOT], [-1, 2, -1]]) / 4
_BANK = np.einsum("ip,jq->ijpq", _FACTORS, _FACTORS).reshape(9, 3, 3)
_ROUNDING = {"f": 2e-8, "d": 1e-14}


def is_linear(bank: Array) -> bool:
    """Whether every channel of ``(..., m, h, w)`` has the paper's bank, up to rounding."""
    return bank.shape[-3:] == _BANK.shape and _has_its_taps(bank.tobytes(), bank.dtype.char)


@functools.lru_cache(8)
def _has_its_taps(taps: bytes, kind: str) -> bool:
    return abs(np.frombuffer(taps, kind).reshape(-1, 9, 3, 3) - _BANK).max() < _ROUNDING[kind]


class _Bands(NamedTuple):
    """One direction of the nine bands of an image row."""

    tau: Rows
    gamma: Rows
    b: Rows  # band i is row 2i
    out: Rows  # the new b, or the gradient of the old one
    fetched: Rows  # the same place in the next image row


class _Seeds(NamedTuple):
    lines: Rows  # of the right-hand side's gradient
    b: Rows  # the gradient of the new b
    fetched: Rows
    valid: Rows
    sums: Rows  # of each band: a vector for the gradient of τ, and one for that of γ


@inlined
def _split(before: Vec, here: Vec, after: Vec) -> tuple[Vec, Vec, Vec]:
    """Four times the 1-D filters, which saves multiplications."""
    sides = before + after
    return sides + here * 2.0, (after - before) * _ROOT, here * 2.0 - sides


@inlined
def _unsplit(low: Vec, edge: Vec, high: Vec) -> tuple[Vec, Vec, Vec]:
    """The adjoint of `_split`."""
    sides = low - high
    return sides + edge * -_ROOT, (low + high) * 2.0, sides + edge * _ROOT


@inlined
def _make_lines(
    strip: Rows, channels: int, down: int, factor: float, lines: Rows, span: int
) -> None:
    """Filter one direction's differences down three rows. The lines begin at column -1."""
    u = Rows(strip.data, channels * strip.pitch)
    ahead = at(u, down, 1 - down)
    for x in range(-1, span + 1, LANES):
        low, edge, high = _split(
            load(ahead, 0, x) - load(u, 0, x),
            load(ahead, 1, x) - load(u, 1, x),
            load(ahead, 2, x) - load(u, 2, x),
        )
        store(lines, 0, x + 1, low * factor)
        store(lines, 1, x + 1, edge * factor)
        store(lines, 2, x + 1, high * factor)


@inlined
def _bands(lines: Rows, i: int, x: int) -> tuple[Vec, Vec, Vec]:
    return _split(load(lines, i, x), load(lines, i, x + 1), load(lines, i, x + 2))


@inlined
def _keep(
    lines: Rows, i: int, x: int, bands: tuple[Vec, Vec, Vec], carried: tuple[Vec, Vec]
) -> tuple[Vec, Vec]:
    """Replace a vector of a line by the adjoint of `_bands`. Returns what reaches the next one."""
    before, here, after = _unsplit(*bands)
    here = here + shift(carried[1], after)
    store(lines, i, x, before + shift(carried[0], here))
    return here, after


@inlined
def _shrink_one(row: _Bands, i: int, x: int, z: Vec, tau: Vec, gamma: Vec) -> Vec:
    prefetch(row.fetched, 2 * i, x)
    v = z + load(row.b, 2 * i, x)
    kept = clamp(v, tau)
    store(row.out, 2 * i, x, kept)
    return (v - kept * 2.0) * gamma


@inlined
def _three(table: Rows, i: int) -> tuple[Vec, Vec, Vec]:
    return spread(table, 0, 3 * i), spread(table, 0, 3 * i + 1), spread(table, 0, 3 * i + 2)


@routine
def _shrink(lines: Rows, row: _Bands, valid: Rows, width: int) -> None:
    """Equations (14) and (12)."""
    zero, span = zeros(lines), padded(width)
    for i in range(3):
        tau, gamma, carried = _three(row.tau, i), _three(row.gamma, i), (zero, zero)
        for x in range(0, span, LANES):
            z = _bands(lines, i, x)
            low = _shrink_one(row, 3 * i, x, z[0], tau[0], gamma[0])
            edge = _shrink_one(row, 3 * i + 1, x, z[1], tau[1], gamma[1])
            high = _shrink_one(row, 3 * i + 2, x, z[2], tau[2], gamma[2])
            if width < span:
                inside = load(valid, 0, x)
                low, edge, high = low * inside, edge * inside, high * inside
            carried = _keep(lines, i, x, (low, edge, high), carried)
        _keep(lines, i, span, (zero, zero, zero), carried)


@inlined
def _backward_one(row: _Bands, seeds: _Seeds, i: int, x: int, z: Vec, grad_w: Vec) -> Vec:
    prefetch(row.fetched, 2 * i, x)
    prefetch(seeds.fetched, 2 * i, x)
    inside, tau, gamma = load(seeds.valid, 0, x), spread(row.tau, 0, i), spread(row.gamma, 0, i)
    grad_v, grad_tau, grad_gamma = clamp_backward(
        z + load(row.b, 2 * i, x), tau, gamma, load(seeds.b, 2 * i, x) * inside, grad_w * inside
    )
    store(row.out, 2 * i, x, grad_v)
    accumulate(seeds.sums, i, 0, grad_tau)
    accumulate(seeds.sums, i, LANES, grad_gamma)
    return grad_v


@routine
def _shrink_backward(lines: Rows, row: _Bands, seeds: _Seeds, span: int) -> None:
    zero = zeros(lines)
    for i in range(3):
        carried = zero, zero
        for x in range(0, span, LANES):
            z, grad = _bands(lines, i, x), _bands(seeds.lines, i, x)
            low = _backward_one(row, seeds, 3 * i, x, z[0], grad[0])
            edge = _backward_one(row, seeds, 3 * i + 1, x, z[1], grad[1])
            high = _backward_one(row, seeds, 3 * i + 2, x, z[2], grad[2])
            carried = _keep(lines, i, x, (low, edge, high), carried)
        _keep(lines, i, span, (zero, zero, zero), carried)


@inlined
def _merge(lines: Rows, pending: Rows, span: int) -> None:
    """The adjoint of the filter down the columns. It completes row 0 of ``pending``."""
    for x in range(0, span + 2, LANES):
        above, here, below = _unsplit(load(lines, 0, x), load(lines, 1, x), load(lines, 2, x))
        store(pending, 0, x, load(pending, 1, x) + above)
        store(pending, 1, x, load(pending, 2, x) + here)
        store(pending, 2, x, below)


@inlined
def _diverge(pending: Rows, inverse_spacing: tuple[float, float], out: Rows, width: int) -> None:
    """``∇ᵀ`` of the complete rows: 0 is horizontal, 3 vertical, and 6 the vertical one before."""
    left = zeros(out)
    for x in range(0, padded(width) + 3, LANES):
        across, down = load(pending, 0, x), load(pending, 3, x)
        vertical = (load(pending, 6, x) - down) * inverse_spacing[1]
        store(out, 0, x - 1, (shift(left, across) - across) * inverse_spacing[0] + vertical)
        store(pending, 6, x, down)
        left = across
    for x in (width + 1, width, -1):  # what has fallen off either end
        out.data[x % width] += out.data[x]


@kernel
def sweep(
    queue: Queue,
    given: tuple[Array, ...],
    inverse_spacing: tuple[float, float],
    out: tuple[Array, Array, Array, Array],
) -> None:
    """Run tasks from the queue: the step, or its gradient.

    ``given`` is ``u``, ``b``, τ and γ; and the gradients of the rhs and the new ``b``, or none.
    ``out`` is the rhs or the gradient of ``u``; its halo contributions; the new ``b``, or none, or
    the gradient of the old one; and for each task and band, the gradients of τ and γ.
    """
    if forked(queue, (given, inverse_spacing, out)):
        return
    (u, b, tau, gamma, grad_rhs, grad_b), (image, outgoing, state, grads) = given, out
    samples, channels, height, width = u.shape
    strips, backward = len(outgoing) // samples, grad_rhs.size > 0
    span, pitch, tall = padded(width), pitch_for(width, 2), (height // strips + 4) * channels
    inverse_spacing = inverse_spacing[0] / 16, inverse_spacing[1] / 16  # see `_split`
    pool = [np.empty(0, u.dtype)]
    source, result = scratch(pool, tall, pitch), scratch(pool, tall, pitch)
    seed, overwritten = scratch(pool, tall * backward, pitch), len(pool)
    sums, lines = scratch(pool, 9 * channels, 2 * LANES), scratch(pool, 10 + 7 * channels, pitch)
    unkept = scratch(pool, 18 * channels * (state.size == 0), span)
    onward = 18 * channels * (state.size > 0)
    seed_lines, empty, valid = at(lines, 3, 0), at(lines, 6, 0), at(lines, 9, 0)
    clear(pool, 0)
    while True:
        task = claim(queue)
        if task < 0:
            break
        strip = strip_of(task, strips, height)
        n, count = strip.sample, strip.bottom - strip.top
        clear(pool, overwritten)
        fill(valid, 0, width, 1.0)
        read_strip(u, strip, 1, 2, source, 2)
        if backward:
            read_strip(grad_rhs, strip, 1, 2, seed, 2)
        old, new = state_row(b, n, strip.top), state_row(state, n, strip.top) if onward else unkept
        grad, ahead = state_row(grad_b, n, strip.top), b.shape[2] * (b.shape[1] > 1)
        weights, penalties = entry(tau, n), entry(gamma, n)
        for k in range(count + 3):  # three empty rows push the pending ones out
            for c in range(channels):
                pending, first = at(lines, 10 + 7 * c, 0), k * channels + c
                for down in range(2):
                    if inverse_spacing[down] == 0:  # its pending rows stay zero
                        continue
                    if k >= count:
                        _merge(empty, at(pending, 3 * down, 0), span)
                        continue
                    j, factor = 18 * c + down, inverse_spacing[down]
                    _make_lines(at(source, first, 0), channels, down, factor, lines, span)
                    own = at(weights, 0, 9 * c), at(penalties, 0, 9 * c)
                    coming = at(old if ahead else new, j + 18 * channels, 0)
                    row = _Bands(own[0], own[1], at(old, j, 0), at(new, j, 0), coming)
                    if backward:
                        _make_lines(at(seed, first, 0), channels, down, factor, seed_lines, span)
                        coming = at(new, j + 18 * channels, 0)
                        back = _Seeds(seed_lines, at(grad, j, 0), coming, valid, at(sums, 9 * c, 0))
                        _shrink_backward(lines, row, back, span)
                    else:
                        _shrink(lines, row, valid, width)
                    _merge(lines, at(pending, 3 * down, 0), span)
                _diverge(pending, inverse_spacing, at(result, first, 0), width)
            old, new = at(old, ahead, 0), at(new, onward, 0)
            grad = at(grad, 18 * channels * (grad_b.shape[1] > 1), 0)
        write_strip(result, strip, image, outgoing[task])
        if backward:
            sum_lanes(sums, entry(grads, task), 9 * channels, 2)
