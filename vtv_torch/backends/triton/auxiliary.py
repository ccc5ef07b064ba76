"""The end of the filters' adjoint, a box mean, and sums of products."""

import triton.language as tl

from .registers import around, kernel, load_or, place, zeros


@kernel
def gather(
    partial,
    out,
    H,
    W,
    rows,
    KH: tl.constexpr,
    KW: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """Sum what `shrinkage.shrink` left for a run of one row, in a fixed order.

    ``partial`` is ``(planes, strips, rows + KH - 1, KW, W)``: a line for each column of taps. Its
    rows are those of a padded plane, and each strip overlaps the next.
    """
    line, x = place(W, PIXELS, INDEX)
    plane, y, strips = line.to(tl.int32) // H, line.to(tl.int32) % H, (H + rows - 1) // rows
    partial += plane.to(tl.int64) * strips * (rows + KH - 1) * KW * W
    columns, total = around(x, W, KW // 2 - KW, KW), tl.zeros((PIXELS,), tl.float32)
    for padded in range((y + KH // 2 - 1) % H, H + KH - 1, H):
        last = tl.minimum(padded // rows, strips - 1)
        for strip in range(tl.maximum(padded - KH + 1, 0) // rows, last + 1):
            first = partial + tl.cast(strip * (KH - 1) + padded, INDEX) * KW * W
            for q in tl.static_range(KW):
                total += tl.load(first + (q * W + columns[KW - 1 - q]), x < W, 0.0)
    tl.store(out + line * W + x, total, x < W)


@kernel
def box_mean(
    source,
    addend,
    out,
    H,
    W,
    RADIUS: tl.constexpr,
    TALL: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """The periodic mean over a square, plus ``addend``. It is its own adjoint.

    Each lane takes ``TALL`` pixels of one column. A running sum would be quicker, but would keep
    the rounding error of a large value that has left.
    """
    plane, lane = place(tl.cast((H + TALL - 1) // TALL, INDEX) * W, PIXELS, INDEX)
    top, x, first = lane // W * TALL, lane % W, plane * H * W
    y, sums = around(top, H, -RADIUS, TALL + 2 * RADIUS), zeros(TALL + 2 * RADIUS, PIXELS)
    column = (x + W * RADIUS - RADIUS) % W
    for _ in range(2 * RADIUS + 1):
        longer = ()
        for r in tl.static_range(len(y)):
            longer = longer + (sums[r] + tl.load(source + first + (y[r] * W + column)),)
        sums, column = longer, tl.where(column == W - 1, 0, column + 1)
    for i in tl.static_range(TALL):
        at, valid = first + (y[i + RADIUS] * W + x), top + i < H
        mean = load_or(addend, at, valid, 0.0)
        for r in tl.static_range(2 * RADIUS + 1):  # plain sums here crash Triton 3.8's vectoriser
            mean = tl.fma(sums[i + r], 1 / ((2 * RADIUS + 1) * (2 * RADIUS + 1)), mean)
        tl.store(out + at, mean, valid)


@kernel
def products(
    left,
    right,
    out,
    H,
    W,
    run,
    LEFT: tl.constexpr,
    RIGHT: tl.constexpr,
    KW: tl.constexpr,
    SIDE: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """The gradient of a matrix: ``Σ left[i] · right[j]`` over each ``run`` of pixels.

    With ``KW``, ``right`` is one padded plane, and ``j`` is a tap of its patches. Otherwise a last
    plane of ones stands for a bias. ``out`` is ``(samples, runs, LEFT, RIGHT)``.
    """
    area = tl.cast(H, INDEX) * W
    runs = tl.cdiv(area, run)
    sample, first = (
        (tl.program_id(0) // runs).to(tl.int64),
        (tl.program_id(0) % runs).to(INDEX) * run,
    )
    i = tl.program_id(1) * SIDE + tl.arange(0, SIDE)
    j = tl.program_id(2) * SIDE + tl.arange(0, SIDE)
    left += sample * LEFT * area + i[:, None] * area
    if KW:
        right += sample * (H + RIGHT // KW - 1) * (W + KW - 1)
        right += (j // KW * (W + KW - 1) + j % KW)[:, None]
    else:
        right += sample * (RIGHT - 1) * area + j[:, None] * area
    total = tl.zeros((SIDE, SIDE), tl.float32)
    for step in range(tl.cdiv(run, PIXELS)):
        at = (first + step * PIXELS + tl.arange(0, PIXELS))[None, :]
        a = tl.load(left + at, (i[:, None] < LEFT) & (at < area), 0.0)
        if KW:
            b = tl.load(right + at + at // W * (KW - 1), (j[:, None] < RIGHT) & (at < area), 0.0)
        else:
            b = tl.load(right + at, (j[:, None] < RIGHT - 1) & (at < area), 1.0)
        total = tl.dot(a, tl.trans(b), total, input_precision="ieee")
    out += (tl.program_id(0).to(tl.int64) * LEFT + i[:, None]) * RIGHT + j[None, :]
    tl.store(out, total, (i[:, None] < LEFT) & (j[None, :] < RIGHT))
