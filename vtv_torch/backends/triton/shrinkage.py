"""The kernels of `reference.folded_step` and of its backward pass.

A thread holds the patches of ``TALL`` pixels of one column in `registers`, and goes through the
filters. The patches overlap, and each weight that it reads serves them all.

``b`` is ``(N, C, M, 2, H, W)``. A table for one sample serves all, so its row is the plane's number
modulo ``..._planes``. ``level`` is the map on all thresholds, and ``factor`` is the gate's. Where
``u`` is ``None``, ``b`` already holds ``v = ∇F u + b``.
"""

import triton.language as tl

from ..parameters import SMOOTHING
from .registers import (
    add_dot,
    add_scaled,
    around,
    helper,
    kernel,
    load,
    load_or,
    place,
    store,
    zeros,
)

_SMOOTHING = tl.constexpr(SMOOTHING)


@helper
def patches(image, y, x, H, W, KH: tl.constexpr, KW: tl.constexpr, TALL: tl.constexpr):
    """Of a periodic plane. That of the pixel ``i`` rows further down begins at ``i · KW``."""
    rows, columns = around(y, H, 1 - KH // 2, KH + TALL - 1), around(x, W, 1 - KW // 2, KW)
    taps = ()
    for p in tl.static_range(len(rows)):
        for q in tl.static_range(KW):
            taps = taps + (tl.load(image + (rows[p] * W + columns[q])),)
    return taps


@helper
def column(array, offset, W, left, otherwise: tl.constexpr, TALL: tl.constexpr):
    """So many values, one under another, of which only the first ``left`` exist."""
    values = ()
    for i in tl.static_range(TALL):
        values = values + (load_or(array, offset + i * W, i < left, otherwise),)
    return values


@helper
def pair_of(first, exists, area, valid):
    """Across and down. Whether an array exists is no constant, which saves compiling twice."""
    valid = valid & (exists != 0)
    return tl.load(first, valid, 0.0), tl.load(first + area, valid, 0.0)


@helper
def threshold_of(threshold, row, at, area, valid, AT_EACH_PIXEL: tl.constexpr):
    if AT_EACH_PIXEL:
        value = tl.load(threshold + row * area + at, valid, 1.0)
    else:
        value = tl.load(threshold + row)
    return value


@helper
def clamp(v, limit):
    """It keeps NaN, as torch's does."""
    return tl.where(v > limit, limit, tl.where(v < -limit, -limit, v))


@helper
def length(across, down, limit):
    return tl.sqrt((across * across + down * down) / (limit * limit) + _SMOOTHING)


@kernel
def analyse(
    u,
    b,
    has_b,
    bank,
    threshold,
    level,
    v,
    lengths,
    C,
    H,
    W,
    threshold_planes,
    level_planes,
    M: tl.constexpr,
    KH: tl.constexpr,
    KW: tl.constexpr,
    AT_EACH_PIXEL: tl.constexpr,
    TALL: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """``v``, and what the gate sees: each band's gradient length, in units of its threshold."""
    area = tl.cast(H, INDEX) * W
    plane, lane = place(tl.cast((H + TALL - 1) // TALL, INDEX) * W, PIXELS, INDEX)
    y, x = lane // W * TALL, lane % W
    at, left, row = y * W + x, H - y, plane % threshold_planes * M
    bank += plane % C * 2 * M * KH * KW
    b += plane * 2 * M * area
    v += plane * 2 * M * area
    lengths += plane * M * area
    image = patches(u + plane * area, y, x, H, W, KH, KW, TALL)
    common = column(level, plane % level_planes * area + at, W, left, 1.0, TALL)
    for m in range(M):
        old, new = (), ()
        for axis in tl.static_range(2):
            old = old + column(b, (2 * m + axis) * area + at, W, left * has_b, 0.0, TALL)
        for axis in tl.static_range(2):
            taps = load(bank + (2 * m + axis) * KH * KW, 1, KH * KW)
            for i in tl.static_range(TALL):
                new = new + (add_dot(0.0, taps, image[i * KW :]) + old[axis * TALL + i],)
        for i in tl.static_range(TALL):
            here, valid = at + i * W, i < left
            store(v + (2 * m * area + here), area, (new[i], new[TALL + i]), valid, 2)
            limit = threshold_of(threshold, row + m, here, area, valid, AT_EACH_PIXEL) * common[i]
            tl.store(lengths + (m * area + here), length(new[i], new[TALL + i], limit), valid)


@kernel
def shrink(
    u,
    b,
    has_b,
    bank,
    threshold,
    level,
    gamma,
    factor,
    b_out,
    partial,
    C,
    H,
    W,
    rows,
    threshold_planes,
    level_planes,
    gamma_planes,
    M: tl.constexpr,
    KH: tl.constexpr,
    KW: tl.constexpr,
    AT_EACH_PIXEL: tl.constexpr,
    TALL: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """The new ``b``, and ``Fᵀ∇ᵀ`` of ``γ (d - b)``. Without ``b_out``, just ``Fᵀ∇ᵀ v``.

    A lane walks down one column of a strip of ``rows`` rows, and sums each tap's share along it.
    `auxiliary.gather` sums across, so no two programs write to one place.
    """
    area, strips = tl.cast(H, INDEX) * W, (H + rows - 1) // rows
    plane, lane = place(tl.cast(strips, INDEX) * W, PIXELS, INDEX)
    top, x = lane // W * rows, lane % W
    bank += plane % C * 2 * M * KH * KW
    gamma += plane % gamma_planes * M
    b += plane * 2 * M * area
    partial += (plane * strips + lane // W) * (rows + KH - 1) * KW * W + x
    row, pending = plane % threshold_planes * M, zeros((KH + TALL - 1) * KW, PIXELS)
    for step in range(0, rows, TALL):
        at, left = (top + step) * W + x, H - top - step
        if u is not None:
            image = patches(u + plane * area, top + step, x, H, W, KH, KW, TALL)
        common = column(level, plane % level_planes * area + at, W, left, 1.0, TALL)
        for j in tl.range(2 * M, num_stages=3):  # the next bands are read while this one is summed
            old = column(b, j * area + at, W, left * has_b, 0.0, TALL)
            gain = column(factor, (plane * M + j // 2) * area + at, W, left, 1.0, TALL)
            taps, penalty = load(bank + j * KH * KW, 1, KH * KW), tl.load(gamma + j // 2)
            for i in tl.static_range(TALL):
                v, here, valid = old[i], at + i * W, i < left
                if u is not None:
                    v += add_dot(0.0, taps, image[i * KW :])
                if b_out is not None:
                    own = threshold_of(threshold, row + j // 2, here, area, valid, AT_EACH_PIXEL)
                    kept = clamp(v, own * common[i] * gain[i])
                    tl.store(b_out + plane * 2 * M * area + (j * area + here), kept, valid)
                    v = tl.where(valid, penalty * (v - 2 * kept), 0.0)
                reached = add_scaled(pending[i * KW : (i + KH) * KW], taps, v)
                pending = pending[: i * KW] + reached + pending[(i + KH) * KW :]
        store(partial + step * KW * W, W, pending, top < H, TALL * KW)
        pending = pending[TALL * KW :] + zeros(TALL * KW, PIXELS)
    store(partial + rows * KW * W, W, pending, top < H, (KH - 1) * KW)


@helper
def clamp_backward(v, limit, penalty, seed, grad_b):
    """With ``seed = ∇F grad_rhs``: ``d - b``, and the gradients of ``v`` and of the limit."""
    of_b, is_clamped = grad_b - 2 * penalty * seed, tl.abs(v) > limit
    of_v = penalty * seed + tl.where(is_clamped, 0.0, of_b)
    return v - 2 * clamp(v, limit), of_v, tl.where(is_clamped, tl.where(v < 0, -of_b, of_b), 0.0)


@kernel
def shrink_backward(
    u,
    b,
    has_b,
    bank,
    threshold,
    level,
    gamma,
    factor,
    grad_rhs,
    grad_b,
    has_grad_b,
    grad_x,
    grad_length,
    grad_v,
    weighted,
    grad_threshold,
    grad_level,
    grad_gamma,
    C,
    H,
    W,
    threshold_planes,
    level_planes,
    gamma_planes,
    M: tl.constexpr,
    KH: tl.constexpr,
    KW: tl.constexpr,
    AT_EACH_PIXEL: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """With a gate it runs twice, and first gives only ``grad_x``.

    That is for the perceptron's output ``x``, where the factor is ``x + √(x² + 1)``. The gate's
    backward pass makes ``grad_length`` of it. ``grad_v`` is also the gradient of the old ``b``, and
    ``weighted`` gets ``γ (d - b)``, for the bank's. Those of γ, and of a threshold that is the same
    at each pixel, are ``(programs, M)``, for the caller to sum.
    """
    area = tl.cast(H, INDEX) * W
    plane, at = place(area, PIXELS, INDEX)
    valid = at < area
    bank += plane % C * 2 * M * KH * KW
    gamma += plane % gamma_planes * M
    seeds = patches(grad_rhs + plane * area, at // W, at % W, H, W, KH, KW, 1)
    if u is not None:
        image = patches(u + plane * area, at // W, at % W, H, W, KH, KW, 1)
    common = load_or(level, plane % level_planes * area + at, valid, 1.0)
    row, sums = plane % threshold_planes * M, tl.program_id(0).to(tl.int64) * M
    of_level = tl.zeros((PIXELS,), tl.float32)
    for m in range(M):
        single, pair = (plane * M + m) * area + at, 2 * (plane * M + m) * area + at
        across, down = pair_of(b + pair, has_b, area, valid)
        of_across, of_down = pair_of(grad_b + pair, has_grad_b, area, valid)
        own = threshold_of(threshold, row + m, at, area, valid, AT_EACH_PIXEL)
        base, gain, penalty = own * common, load_or(factor, single, valid, 1.0), tl.load(gamma + m)
        taps = load(bank + 2 * m * KH * KW, 1, KH * KW)
        if u is not None:
            across += add_dot(0.0, taps, image)
        seed_across = tl.where(valid, add_dot(0.0, taps, seeds), 0.0)
        taps = load(bank + (2 * m + 1) * KH * KW, 1, KH * KW)
        if u is not None:
            down += add_dot(0.0, taps, image)
        seed_down = tl.where(valid, add_dot(0.0, taps, seeds), 0.0)
        z_across, of_across, of_base = clamp_backward(
            across, base * gain, penalty, seed_across, of_across
        )
        z_down, of_down, more = clamp_backward(down, base * gain, penalty, seed_down, of_down)
        of_base = (of_base + more) * gain
        if grad_x is not None:
            tl.store(grad_x + single, of_base * base * 2 / (gain + 1 / gain), valid)
        else:
            tl.store(grad_gamma + sums + m, tl.sum(seed_across * z_across + seed_down * z_down, 0))
            if weighted is not None:
                tl.store(weighted + pair, penalty * z_across, valid)
                tl.store(weighted + pair + area, penalty * z_down, valid)
            if factor is not None:
                pull = tl.load(grad_length + single, valid, 0.0) / (
                    length(across, down, base) * base * base
                )
                of_across += pull * across
                of_down += pull * down
                of_base -= pull * (across * across + down * down) / base
            tl.store(grad_v + pair, of_across, valid)
            tl.store(grad_v + pair + area, of_down, valid)
            if AT_EACH_PIXEL:
                tl.store(grad_threshold + single, of_base * common, valid)
            else:
                tl.store(grad_threshold + sums + m, tl.sum(of_base * common, 0))
            of_level += of_base * own
    if grad_level is not None:
        tl.store(grad_level + plane * area + at, of_level, valid)
