"""Periodic padding, its adjoint, a box mean, and sums of products."""

import triton.language as tl

from .registers import helper, kernel, place


@kernel
def pad(
    source, out, H, W, KH: tl.constexpr, KW: tl.constexpr, PIXELS: tl.constexpr, INDEX: tl.constexpr
):
    """Extend each plane periodically, so that the patch of pixel (y, x) begins at (y, x)."""
    width = W + KW - 1
    area = tl.cast(H + KH - 1, INDEX) * width
    plane, at = place(area, PIXELS, INDEX)
    # Triton's remainder has the dividend's sign, so a multiple of the side is added.
    y, x = (at // width + H * KH - (KH // 2 - 1)) % H, (at % width + W * KW - (KW // 2 - 1)) % W
    tl.store(out + plane * area + at, tl.load(source + (plane * H + y) * W + x), at < area)


@helper
def columns(x, W, FIRST: tl.constexpr, COUNT: tl.constexpr):
    """So many neighbouring columns on a circle, from ``x + FIRST`` on."""
    found, column = (), (x + W * COUNT + FIRST) % W
    for _ in tl.static_range(COUNT):
        found = found + (column,)
        column = tl.where(column == W - 1, 0, column + 1)
    return found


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
    """Sum what `shrinkage.spread` left for each pixel: from each column of taps, and each strip.

    ``partial`` is ``(planes, strips, rows + KH - 1, KW, W)``. A padded row lies in one strip, and
    maybe in the last ``KH - 1`` rows of the strip before. Each pixel is summed in one order.
    """
    area, strips = tl.cast(H, INDEX) * W, tl.cdiv(H, rows)
    plane, at = place(area, PIXELS, INDEX)
    partial += plane * strips * (rows + KH - 1) * KW * W
    x = columns(at % W, W, KW // 2 - KW, KW)  # of the last tap first
    total = tl.zeros((PIXELS,), tl.float32)
    for turn in range(tl.cdiv(H + KH - 1, H)):  # the padded rows that are this row
        padded = (at // W + KH // 2 - 1) % H + turn * H
        for back in tl.static_range(2):
            strip = tl.minimum(padded // rows, strips - 1) - back
            row = padded - strip * rows
            inside = (at < area) & (padded < H + KH - 1) & (row < rows + KH - 1)
            inside = inside & (strip >= 0)
            line = partial + (strip * (rows + KH - 1) + row) * KW * W
            for q in tl.static_range(KW):
                total += tl.load(line + x[KW - 1 - q], inside, 0.0)
                line += W
    tl.store(out + plane * area + at, total, at < area)


@kernel
def box_mean(
    source,
    addend,
    out,
    H,
    W,
    F: tl.constexpr,
    RADIUS: tl.constexpr,
    ROWS: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """The periodic mean over a square, plus ``addend``. It is its own adjoint.

    Each lane takes ``ROWS`` pixels of one column, and reads each row's horizontal sum once. A
    running sum would be quicker, but would keep the rounding error of a large value that has left.
    """
    lanes = tl.cast((H + ROWS - 1) // ROWS, INDEX) * W
    sample, lane = place(F * lanes, PIXELS, INDEX)
    plane, at = sample * F + tl.minimum(lane // lanes, F - 1), lane % lanes
    top, x, row = (
        at // W * ROWS,
        columns(at % W, W, -RADIUS, 2 * RADIUS + 1),
        tl.arange(0, ROWS)[:, None],
    )
    total = tl.zeros((ROWS, PIXELS), tl.float32)
    for r in range(tl.minimum(ROWS, H) + 2 * RADIUS):
        line = source + (plane * H + (top + r + H * RADIUS - RADIUS) % H) * W
        across = tl.load(line + x[0])
        for shift in tl.static_range(1, 2 * RADIUS + 1):
            across += tl.load(line + x[shift])
        total += tl.where((row <= r) & (r <= row + 2 * RADIUS), across[None, :], 0.0)
    y = top[None, :] + row
    offset = (plane[None, :] * H + y) * W + x[RADIUS][None, :]
    inside = (y < H) & (lane < F * lanes)[None, :]
    total = total / ((2 * RADIUS + 1) * (2 * RADIUS + 1))
    if addend is not None:
        total += tl.load(addend + offset, inside, 0.0)
    tl.store(out + offset, total, inside)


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
