"""The gate's perceptron, `reference.gate_factor`, and its backward pass.

A thread holds all ``F = C · m`` bands of a few pixels in `registers`, and goes through the hidden
units. ``own`` and ``mean`` are ``(N, F, H, W)``, and ``hidden`` is ``(N, UNITS, H, W)``. Both
matrices have their bias last.
"""

import triton.language as tl

from .registers import add_dot, add_scaled, kernel, load, place, store, zeros


@kernel
def perceptron(
    own,
    mean,
    first,
    second,
    hidden,
    out,
    H,
    W,
    first_stride,
    second_stride,
    F: tl.constexpr,
    UNITS: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """``hidden`` is for the backward pass, and may be ``None``."""
    area = tl.cast(H, INDEX) * W
    sample, at = place(area, PIXELS, INDEX)
    places = sample * F * area + tl.minimum(at, area - 1)
    lengths, means = load(own + places, area, F), load(mean + places, area, F)
    first += sample * first_stride
    second += sample * second_stride
    x = zeros(F, PIXELS)
    for unit in range(UNITS):
        row = first + unit * (2 * F + 1)
        value = add_dot(tl.load(row + 2 * F), load(row, 1, F), lengths)
        value += add_dot(0.0, load(row + F, 1, F), means)
        value = tl.where(value < 0, 0.0, value)
        if hidden is not None:
            tl.store(hidden + (sample * UNITS + unit) * area + at, value, at < area)
        x = add_scaled(x, load(second + unit, UNITS + 1, F), value)
    for band in tl.static_range(F):
        output = x[band] + tl.load(second + band * (UNITS + 1) + UNITS)
        larger = tl.abs(output) + tl.sqrt(output * output + 1)  # x + √(x² + 1) cancels below zero
        tl.store(out + places + band * area, tl.where(output < 0, 1 / larger, larger), at < area)


@kernel
def perceptron_backward(
    hidden,
    first,
    second,
    grad_x,
    grad_hidden,
    grad_own,
    grad_mean,
    H,
    W,
    first_stride,
    second_stride,
    F: tl.constexpr,
    UNITS: tl.constexpr,
    PIXELS: tl.constexpr,
    INDEX: tl.constexpr,
):
    """From the gradient of the output ``x``. `auxiliary.products` gives those of the matrices."""
    area = tl.cast(H, INDEX) * W
    sample, at = place(area, PIXELS, INDEX)
    places = sample * F * area + tl.minimum(at, area - 1)
    seeds = load(grad_x + places, area, F)
    first += sample * first_stride
    second += sample * second_stride
    of_own, of_mean = zeros(F, PIXELS), zeros(F, PIXELS)
    for unit in range(UNITS):
        here, row = (sample * UNITS + unit) * area + at, first + unit * (2 * F + 1)
        is_active = tl.load(hidden + here, at < area, 0.0) > 0
        grad = tl.where(is_active, add_dot(0.0, load(second + unit, UNITS + 1, F), seeds), 0.0)
        if grad_hidden is not None:
            tl.store(grad_hidden + here, grad, at < area)
        of_own = add_scaled(of_own, load(row, 1, F), grad)
        of_mean = add_scaled(of_mean, load(row + F, 1, F), grad)
    store(grad_own + places, area, of_own, at < area, F)
    store(grad_mean + places, area, of_mean, at < area, F)
