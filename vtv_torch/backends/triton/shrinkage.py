"""The kernels of `reference.folded_step` and of its backward pass.

A thread holds the patches of a few pixels in `registers`, and goes through the bands.

For the adjoint, a lane walks down one column of a strip of ``rows`` rows, and sums each tap's share
along that column. Only one plane for each column of taps is left for `auxiliary.gather`, and no two
programs write to one place.

``u`` is padded, and ``b`` is ``(N, C, M, 2, H, W)``. A table for one sample serves all, so its row
is the plane's number modulo ``..._planes``. ``level`` is the map on all thresholds, and ``factor``
is the gate's.
"""

import triton.language as tl

from ..parameters import SMOOTHING
from .registers import add_dot, add_scaled, helper, kernel, load, place, store, zeros

_SMOOTHING = tl.constexpr(SMOOTHING)
_KEPT = tl.constexpr(48)  # weights that fit the registers beside a patch. Any more are read twice.


@helper
def corners(plane, at, area, H, W, KH: tl.constexpr, KW: tl.constexpr):
    """Where the patches of these pixels begin. Those past the plane's end take its last."""
    at = tl.minimum(at, area - 1)
    return plane * (H + KH - 1) * (W + KW - 1) + (at + at // W * (KW - 1))


@helper
def patches(corner, W, KH: tl.constexpr, KW: tl.constexpr):
    """Of a padded plane. Tap ``p · KW + q`` lies p rows down and q columns on."""
    taps = ()
    for p in tl.static_range(KH):
        taps = taps + load(corner + p * (W + KW - 1), 1, KW)
    return taps


@helper
def load_or(array, offset, valid, otherwise: tl.constexpr):
    """From an array that may be ``None``."""
    values = tl.full(valid.shape, otherwise, tl.float32)
    if array is not None:
        values = tl.load(array + offset, valid, otherwise)
    return values


@helper
def pair_of(first, exists, area, valid):
    """Across and down. Whether an array exists is no constant, which saves compiling twice."""
    valid = valid & (exists != 0)
    return tl.load(first, valid, 0.0), tl.load(first + area, valid, 0.0)


@helper
def band_of(b, has_b, factor, start, at, area, valid):
    """``b`` across and down, and the gate's factor, of the band whose plane begins at ``start``."""
    across, down = pair_of(b + 2 * start + at, has_b, area, valid)
    return across, down, load_or(factor, start + at, valid, 1.0)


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


@helper
def emit(
    partial,
    lane,
    step,
    pending,
    H,
    W,
    rows,
    KH: tl.constexpr,
    KW: tl.constexpr,
    COUNT: tl.constexpr,
):
    """Write the first so many ``pending`` sums, from row ``step`` of each lane's strip on."""
    strip = lane // W
    first = partial + ((strip * (rows + KH - 1) + step) * KW * W + lane % W)
    store(first, W, pending, strip * rows < H, COUNT)


@kernel
def lengths(
    u,
    b,
    has_b,
    bank,
    threshold,
    level,
    out,
    C,
    H,
    W,
    threshold_planes,
    level_planes,
    M: tl.constexpr,
    KH: tl.constexpr,
    KW: tl.constexpr,
    AT_EACH_PIXEL: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """What the gate sees: each band's gradient length, in units of its threshold."""
    area = tl.cast(H, INDEX) * W
    plane, at = place(area, PIXELS, INDEX)
    valid = at < area
    bank += plane % C * 2 * M * KH * KW
    image = patches(u + corners(plane, at, area, H, W, KH, KW), W, KH, KW)
    common = load_or(level, plane % level_planes * area + at, valid, 1.0)
    row = plane % threshold_planes * M
    for m in range(M):
        pair = 2 * (plane * M + m) * area + at
        across, down = pair_of(b + pair, has_b, area, valid)
        across = add_dot(across, load(bank + 2 * m * KH * KW, 1, KH * KW), image)
        down = add_dot(down, load(bank + (2 * m + 1) * KH * KW, 1, KH * KW), image)
        limit = threshold_of(threshold, row + m, at, area, valid, AT_EACH_PIXEL) * common
        tl.store(out + (plane * M + m) * area + at, length(across, down, limit), valid)


@kernel
def forward(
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
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    area, strips = tl.cast(H, INDEX) * W, (H + rows - 1) // rows
    plane, lane = place(tl.cast(strips, INDEX) * W, PIXELS, INDEX)
    strip, x = lane // W, lane % W
    u += plane * (H + KH - 1) * (W + KW - 1)
    bank += plane % C * 2 * M * KH * KW
    gamma += plane % gamma_planes * M
    partial += plane * strips * (rows + KH - 1) * KW * W
    row, of_level = plane % threshold_planes * M, plane % level_planes * area
    pending = zeros(KH * KW, PIXELS)
    for step in range(rows):
        y = strip * rows + step
        at, valid = y * W + x, y < H
        image = patches(u + (tl.minimum(y, H - 1) * (W + KW - 1) + x), W, KH, KW)
        common = load_or(level, of_level + at, valid, 1.0)
        following = band_of(b, has_b, factor, plane * M * area, at, area, valid)
        for m in range(M):
            band, start = following, (plane * M + m) * area
            # The next band is read now, so that the wait for memory overlaps this one's arithmetic.
            following = band_of(b, has_b, factor, start + area, at, area, valid & (m + 1 < M))
            limit = (
                threshold_of(threshold, row + m, at, area, valid, AT_EACH_PIXEL) * common * band[2]
            )
            penalty = tl.where(valid, tl.load(gamma + m), 0.0)
            for axis in range(2):  # unrolled, it would spill registers
                first = bank + (2 * m + axis) * KH * KW
                taps = load(first, 1, KH * KW)
                v = add_dot(tl.where(axis == 0, band[0], band[1]), taps, image)
                clamped = clamp(v, limit)
                tl.store(b_out + (2 * start + axis * area) + at, clamped, valid)
                if KH * KW > _KEPT:
                    taps = taps[:_KEPT] + load(first + _KEPT, 1, KH * KW - _KEPT)
                pending = add_scaled(pending, taps, penalty * (v - 2 * clamped))
        emit(partial, lane, step, pending, H, W, rows, KH, KW, KW)
        pending = pending[KW:] + zeros(KW, PIXELS)
    emit(partial, lane, rows, pending, H, W, rows, KH, KW, (KH - 1) * KW)


@helper
def clamp_backward(v, limit, penalty, seed, grad_b):
    """With ``seed = ∇F grad_rhs``: ``d - b``, and the gradients of ``v`` and of the limit."""
    of_b, is_clamped = grad_b - 2 * penalty * seed, tl.abs(v) > limit
    of_v = penalty * seed + tl.where(is_clamped, 0.0, of_b)
    return v - 2 * clamp(v, limit), of_v, tl.where(is_clamped, tl.where(v < 0, -of_b, of_b), 0.0)


@kernel
def backward(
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
    """It computes ``v`` again. With a gate it runs twice, and first gives only ``grad_x``.

    That is for the perceptron's output ``x``, where the factor is ``x + √(x² + 1)``. The gate's
    backward pass makes ``grad_length`` of it. ``grad_v`` is also the gradient of the old ``b``, and
    ``weighted`` gets ``γ (d - b)``, for the bank's. Those of γ, and of a threshold that is the same
    at each pixel, are ``(programs, M)``, for the caller to sum.
    """
    area = tl.cast(H, INDEX) * W
    plane, at = place(area, PIXELS, INDEX)
    valid = at < area
    corner = corners(plane, at, area, H, W, KH, KW)
    bank += plane % C * 2 * M * KH * KW
    gamma += plane % gamma_planes * M
    image, seeds = patches(u + corner, W, KH, KW), patches(grad_rhs + corner, W, KH, KW)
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
        across = add_dot(across, taps, image)
        seed_across = tl.where(valid, add_dot(0.0, taps, seeds), 0.0)
        taps = load(bank + (2 * m + 1) * KH * KW, 1, KH * KW)
        down = add_dot(down, taps, image)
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


@kernel
def adjoint(
    grad_v,
    bank,
    partial,
    C,
    H,
    W,
    rows,
    M: tl.constexpr,
    KH: tl.constexpr,
    KW: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """``Fᵀ∇ᵀ grad_v``, the gradient of ``u``. Within `backward`, it would spill registers."""
    area, strips = tl.cast(H, INDEX) * W, (H + rows - 1) // rows
    plane, lane = place(tl.cast(strips, INDEX) * W, PIXELS, INDEX)
    strip, x = lane // W, lane % W
    bank += plane % C * 2 * M * KH * KW
    partial += plane * strips * (rows + KH - 1) * KW * W
    grad_v += plane * 2 * M * area
    pending = zeros(KH * KW, PIXELS)
    for step in range(rows):
        y = strip * rows + step
        for band in tl.range(2 * M, loop_unroll_factor=2):
            v = tl.load(grad_v + (band * area + y * W + x), y < H, 0.0)
            pending = add_scaled(pending, load(bank + band * KH * KW, 1, KH * KW), v)
        emit(partial, lane, step, pending, H, W, rows, KH, KW, KW)
        pending = pending[KW:] + zeros(KW, PIXELS)
    emit(partial, lane, rows, pending, H, W, rows, KH, KW, (KH - 1) * KW)
