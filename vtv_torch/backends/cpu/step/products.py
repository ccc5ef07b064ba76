"""The two hot loops: a matrix times a block of pixels, and that product's gradient.

Convolution, its adjoint and both layers of the gate are made by `product`. Each loop keeps a tile
of sums in registers, and what follows the product takes them from there.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..runtime.compiling import inlined, routine
from ..runtime.simd import BLOCK, LANES, Rows, Vector, at, element, read, splat, write
from .blocks import put

# A tile's sums fill 24 of the 32 registers of AVX-512, and 12 of the 16 of AVX2.
_TALL = 12 if LANES == 16 else 6


class Terms(NamedTuple):
    """What a sum runs over: bands of a block, in order or so many ``offsets`` into it."""

    groups: tuple[Rows, ...]
    offsets: Rows | None
    size: int  # of each group


def _heights(builder: Any, tall: Any) -> Iterator[int]:
    """Emit the caller's code for each height of tile, and a jump to the one for ``tall``."""
    done = builder.append_basic_block()
    switch = builder.switch(tall, done)
    for height in range(1, _TALL + 1):
        switch.add_case(tall.type(height), case := builder.append_basic_block())
        builder.position_at_end(case)
        yield height
        builder.branch(done)
    builder.position_at_end(done)


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, right, flags=["contract"])
    builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)


@inlined
def _next_height(left: int) -> int:
    """The tallest tile, but for the last two, which share what is left."""
    return left if left <= _TALL else min(_TALL, (left + 1) // 2)


def product(finish: Any, biased: bool = False) -> Callable[..., None]:
    """Make a product whose sums go to the compiled function ``finish(out, i, sum)``.

    If ``biased``, the weights have a row more, which is the bias.
    """

    @intrinsic
    def tile(typing: Any, weights: Any, terms: Any, out: Any, first: Any, tall: Any) -> Any:
        vector, function = Vector(weights[0].dtype, BLOCK), typing.resolve_value_type(finish)
        call = typing.resolve_function_type(function, (out, types.intp, vector), {})

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            kind, index = context.get_value_type(vector), args[3].type

            def weight(n: Any, i: int) -> Any:
                address = builder.gep(element(builder, args[0], n, args[3]), [index(i)])
                return splat(builder, builder.load(address), vector.lanes)

            groups, offsets, size = cgutils.unpack_tuple(builder, args[1])
            groups = cgutils.unpack_tuple(builder, groups)
            *rows, last = (builder.mul(size, index(k)) for k in range(len(groups) + 1))
            for height in _heights(builder, args[4]):
                starts = (weight(last, i) if biased else kind(None) for i in range(height))
                sums = [cgutils.alloca_once_value(builder, start) for start in starts]
                with cgutils.for_range(builder, size) as (step, _):
                    x = builder.mul(step, index(BLOCK))
                    if terms[1] != types.none:
                        x = builder.load(element(builder, offsets, index(0), step))
                    for row, bands in zip(rows, groups, strict=True):
                        pixels = read(builder, element(builder, bands, index(0), x), kind)
                        for i, total in enumerate(sums):
                            _add_product(builder, total, weight(builder.add(row, step), i), pixels)
                for i, total in enumerate(sums):
                    values = args[2], builder.add(args[3], index(i)), builder.load(total)
                    context.get_function(function, call)(builder, values)

        return types.void(weights, terms, out, types.intp, types.intp), generate

    def mix(weights: Rows, terms: Terms, out: Any, start: int, stop: int) -> None:
        """``finish(out, i, Σₙ weights[n, i] · terms[n])``, for each ``i`` from start to stop."""
        while start < stop:
            tall = _next_height(stop - start)
            tile(weights, terms, out, start, tall)
            start += tall

    mix.__qualname__ += finish.__name__  # Numba's symbols are named after it
    return inlined(mix)


mix = product(put)


@intrinsic
def _correlate_tile(typing: Any, rows: Any, sums: Any, apart: Any, tall: Any, blocks: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, index = context.get_value_type(Vector(sums[0].dtype, LANES)), args[3].type
        (terms, grads), pair = cgutils.unpack_tuple(builder, args[0]), (index(0), args[2])
        for height in _heights(builder, args[3]):
            cells = itertools.product(range(height), pair)
            places = [element(builder, args[1], o, index(n * LANES)) for n, o in cells]
            totals = [cgutils.alloca_once_value(builder, read(builder, x, kind)) for x in places]
            with cgutils.for_range(builder, args[4]) as (step, _):
                for lane in range(0, BLOCK, LANES):
                    columns = (builder.add(builder.mul(o, index(BLOCK)), index(lane)) for o in pair)
                    two = [read(builder, element(builder, grads, step, x), kind) for x in columns]
                    for n in range(height):
                        term = element(builder, terms, step, index(n * BLOCK + lane))
                        term = read(builder, term, kind)
                        for total, grad in zip(totals[2 * n : 2 * n + 2], two, strict=True):
                            _add_product(builder, total, term, grad)
            for place, total in zip(places, totals, strict=True):
                write(builder, place, builder.load(total))

    return types.void(rows, sums, types.intp, types.intp, types.intp), generate


@routine
def correlate(terms: Rows, size: int, grads: Rows, outputs: int, blocks: int, sums: Rows) -> None:
    """Add the gradient of a product's weight ``[n, o]`` to the lanes of ``sums[o, n · LANES]``."""
    n = 0
    while n < size:
        tall = _next_height(size - n)
        for o in range(0, outputs, 2):  # an odd last one is its own pair
            rows = at(terms, 0, n * BLOCK), at(grads, 0, o * BLOCK)
            _correlate_tile(rows, at(sums, o, n * LANES), min(1, outputs - 1 - o), tall, blocks)
        n += tall
