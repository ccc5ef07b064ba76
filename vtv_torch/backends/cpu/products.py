"""The two hot loops: a matrix times rows of pixels, and that product's gradient.

Convolution, its adjoint and both layers of the gate are calls of `mix`. Each loop keeps a tile of
up to six by two vectors of sums in registers, which fills the sixteen of AVX2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import LANES, Rows, Vector, at, element, read, routine, splat, write

SET, ADD, AFFINE, RELU = range(4)  # the last two take a bias from the column after the weights
_TALL = 6
_Emit = Callable[..., Any]


class Terms(NamedTuple):
    """The rows that a sum runs over. Term ``n`` begins ``offsets[n]`` elements into ``rows``."""

    rows: Rows
    offsets: Rows
    size: int


def _tile(builder: Any, tall: Any, steps: Any, ends: tuple[_Emit, _Emit], *factors: _Emit) -> None:
    """Emit ``finish(i, j, start(i, j) + Σₙ left(i, n) · right(j, n))``, for each height of tile."""
    (start, finish), (left, right) = ends, factors
    done = builder.append_basic_block()
    switch = builder.switch(tall, done)
    for height in range(1, _TALL + 1):
        switch.add_case(tall.type(height), case := builder.append_basic_block())
        builder.position_at_end(case)
        places = [(i, j) for i in range(height) for j in range(2)]
        sums = {p: cgutils.alloca_once_value(builder, start(tall.type(p[0]), p[1])) for p in places}
        with cgutils.for_range(builder, steps) as loop:
            pair = [right(j, loop.index) for j in range(2)]
            for i in range(height):
                factor = left(tall.type(i), loop.index)
                for j in range(2):
                    product = builder.fmul(factor, pair[j], flags=["contract"])
                    total = builder.fadd(builder.load(sums[i, j]), product, flags=["contract"])
                    builder.store(total, sums[i, j])
        for i, j in places:
            finish(tall.type(i), j, builder.load(sums[i, j]))
        builder.branch(done)
    builder.position_at_end(done)


def _mixer(mode: int) -> Any:
    def typed(typing: Any, weights: Any, terms: Any, out: Any, tall: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            rows, offsets, size = cgutils.unpack_tuple(builder, args[1])
            kind, index = context.get_value_type(Vector(out[0].dtype, LANES)), size.type

            def weight(i: Any, n: Any) -> Any:
                return splat(builder, builder.load(element(builder, args[0], i, n)), LANES)

            def pixels(j: int, n: Any) -> Any:
                offset = builder.load(element(builder, offsets, index(0), n))
                x = builder.add(offset, index(j * LANES))
                return read(builder, element(builder, rows, index(0), x), kind)

            def start(i: Any, j: int) -> Any:
                if mode == ADD:
                    return read(builder, element(builder, args[2], i, index(j * LANES)), kind)
                return kind(None) if mode == SET else weight(i, size)

            def finish(i: Any, j: int, total: Any) -> None:
                if mode == RELU:
                    negative = builder.fcmp_ordered("<", total, kind(None))
                    total = builder.select(negative, kind(None), total)
                write(builder, element(builder, args[2], i, index(j * LANES)), total)

            _tile(builder, args[3], size, (start, finish), weight, pixels)

        return types.void(weights, terms, out, types.intp), generate

    tile = intrinsic(typed)

    def mix(weights: Rows, terms: Terms, out: Rows, outputs: int, width: int) -> None:
        """``out[o, x] = Σₙ weights[o, n] · terms[n, x]``, for whole pairs of vectors."""
        tiles = (outputs + _TALL - 1) // _TALL
        least, taller = divmod(outputs, tiles)
        for x in range(0, width, 2 * LANES):
            o, moved = 0, Terms(at(terms.rows, 0, x), terms.offsets, terms.size)
            for k in range(tiles):
                tall = least + (k < taller)
                tile(at(weights, o, 0), moved, at(out, o, x), tall)
                o += tall

    mix.__qualname__ += str(mode)  # Numba's symbols are named after it
    return routine(mix)


mix, mix_add, mix_affine, mix_relu = map(_mixer, (SET, ADD, AFFINE, RELU))


@intrinsic
def _correlate_tile(typing: Any, grads: Any, pair: Any, sums: Any, tall: Any, steps: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, index = context.get_value_type(Vector(sums[0].dtype, LANES)), args[3].type

        def place(rows: Any, i: Any, n: Any) -> Any:
            return element(builder, rows, i, builder.mul(n, index(LANES)))

        _tile(
            builder,
            args[3],
            args[4],
            (
                lambda i, j: read(builder, place(args[2], i, index(j)), kind),
                lambda i, j, total: write(builder, place(args[2], i, index(j)), total),
            ),
            lambda i, n: read(builder, place(args[0], i, n), kind),
            lambda j, n: read(builder, place(args[1], index(j), n), kind),
        )

    return types.void(grads, pair, sums, types.intp, types.intp), generate


@routine
def correlate(grads: Rows, terms: Terms, sums: Rows, outputs: int, width: int) -> None:
    """Add the gradient of `mix`'s weight ``[o, n]`` to the lanes of ``sums[o, n · LANES]``.

    ``grads`` must be zero past ``width``, and ``sums`` have room for an even number of terms.
    """
    tiles, offsets, o = (outputs + _TALL - 1) // _TALL, terms.offsets.data, 0
    least, taller = divmod(outputs, tiles)
    for k in range(tiles):
        tall = least + (k < taller)
        for n in range(0, terms.size, 2):
            apart = offsets[min(n + 1, terms.size - 1)] - offsets[n]
            pair = Rows(at(terms.rows, 0, offsets[n]).data, apart)
            steps = (width + LANES - 1) // LANES
            _correlate_tile(at(grads, o, 0), pair, at(sums, o, n * LANES), tall, steps)
        o += tall
