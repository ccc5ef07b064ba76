"""Short lists of values for each pixel, as tuples: a patch's taps, or a pixel's bands.

Each entry is a vector over a program's pixels, so a thread holds whole lists in registers, and a
sum over one needs no other thread. A 2-D tile would be padded to a power of two, and Triton may
spread it over threads along either axis. On an H100, a gate in `tl.dot` that is as exact as float32
is slower than this for 9 bands, and only a fifth quicker for 27.
"""

import triton
import triton.language as tl

helper = triton.jit
# One binary serves every size. Knowing a multiple of 16, Triton would also read some arrays in
# vectors and others not, and move values between threads to match them.
_SIZES = "C H W rows run threshold_planes level_planes gamma_planes first_stride second_stride"
_SIZES += " has_b has_grad_b"
kernel = triton.jit(do_not_specialize=_SIZES.split())


@helper
def place(count, PIXELS: tl.constexpr, INDEX: tl.constexpr):
    """This program's plane, and its run of that plane's ``count`` pixels.

    ``INDEX`` is the type of an offset within one sample. The offset of a sample always has 64 bits.
    """
    blocks = (count + PIXELS - 1) // PIXELS
    plane, block = tl.program_id(0) // blocks, tl.program_id(0) % blocks
    return plane.to(tl.int64), block.to(INDEX) * PIXELS + tl.arange(0, PIXELS)


@helper
def load(first, stride, COUNT: tl.constexpr):
    """So many values, ``stride`` apart. From one address, all pixels share them."""
    values = ()
    for i in tl.static_range(COUNT):
        values = values + (tl.load(first + i * stride),)
    return values


@helper
def load_or(array, offset, valid, otherwise: tl.constexpr):
    """From an array that may be ``None``."""
    values = tl.full(valid.shape, otherwise, tl.float32)
    if array is not None:
        values = tl.load(array + offset, valid, otherwise)
    return values


@helper
def around(x, size, FIRST: tl.constexpr, COUNT: tl.constexpr):
    """So many neighbouring indices on a circle, from ``x + FIRST`` on."""
    found, index = (), (x + size * COUNT + FIRST) % size  # the remainder has the dividend's sign
    for _ in tl.static_range(COUNT):
        found = found + (index,)
        index = tl.where(index == size - 1, 0, index + 1)
    return found


@helper
def store(first, stride, values, valid, COUNT: tl.constexpr):
    """The first so many."""
    for i in tl.static_range(COUNT):
        tl.store(first + i * stride, values[i], valid)


@helper
def zeros(COUNT: tl.constexpr, PIXELS: tl.constexpr):
    values, zero = (), tl.full((PIXELS,), 0.0, tl.float32)
    for _ in tl.static_range(COUNT):
        values = values + (zero,)
    return values


@helper
def add_dot(total, weights, values):
    """Over as many values as there are weights."""
    for i in tl.static_range(len(weights)):
        total = tl.fma(weights[i], values[i], total)
    return total


@helper
def add_scaled(values, weights, factor):
    sums = ()
    for i in tl.static_range(len(values)):
        sums = sums + (tl.fma(weights[i], factor, values[i]),)
    return sums
