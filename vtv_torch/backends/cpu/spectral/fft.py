"""The discrete Fourier transform of a line of complex vectors: one transform in each lane.

Row ``n`` of a line has a vector of real parts, and then one of imaginary parts.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

from ..runtime.compiling import routine
from ..runtime.simd import LANES, Rows, Vector, element, read, splat, write

RADICES = (13, 11, 7, 5, 3, 4, 2)


@functools.lru_cache(64)
def plan(size: int, dtype: np.dtype) -> tuple[Array, Array] | None:
    """Tables for a size whose factors are all among `RADICES`.

    The first has three rows: each index's negative, the place where `transform` takes that input,
    and the radices. The second has the roots of unity.
    """
    places, radices = np.zeros(1, np.intp), np.zeros(size, np.intp)
    for radix in RADICES:
        while size // len(places) % radix == 0:
            radices[np.count_nonzero(radices)] = radix
            places = (places[:, None] + len(places) * np.arange(radix)).ravel()
    if len(places) < size:
        return None
    count, angles = np.arange(size), np.arange(size) * (-2 * math.pi / size)
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return np.stack([-count % size, places, radices]), roots


class _Complex(NamedTuple):
    """Emits the arithmetic of two vectors."""

    builder: Any
    re: Any
    im: Any

    def _each(self, instruction: str, re: Any, im: Any) -> "_Complex":
        emit = functools.partial(getattr(self.builder, instruction), flags=["contract"])
        return _Complex(self.builder, emit(self.re, re), emit(self.im, im))

    def plus(self, other: "_Complex") -> "_Complex":
        return self._each("fadd", other.re, other.im)

    def minus(self, other: "_Complex") -> "_Complex":
        return self._each("fsub", other.re, other.im)

    def times(self, real: Any) -> "_Complex":
        real = self.re.type([real] * LANES) if isinstance(real, float) else real
        return self._each("fmul", real, real)

    def times_i(self) -> "_Complex":
        return _Complex(self.builder, self.builder.fneg(self.im), self.re)


def _butterfly(x: list[_Complex]) -> list[_Complex]:
    """The transform of a few values."""
    radix, out = len(x), [x[0]] * len(x)
    if radix == 2:
        return [x[0].plus(x[1]), x[0].minus(x[1])]
    if radix == 4:
        (a, b), (c, d) = _butterfly(x[::2]), _butterfly(x[1::2])
        return [a.plus(c), b.minus(d.times_i()), a.minus(c), b.plus(d.times_i())]
    half = range(1, radix // 2 + 1)
    sums, gaps = ({n: join(x[n], x[-n]) for n in half} for join in (_Complex.plus, _Complex.minus))
    out[0] = functools.reduce(_Complex.plus, sums.values(), x[0])
    for k in half:
        angles = {n: 2 * math.pi * k * n / radix for n in half}
        terms = (sums[n].times(math.cos(angles[n])) for n in half)
        even = functools.reduce(_Complex.plus, terms, x[0])
        odd = functools.reduce(_Complex.plus, (gaps[n].times(math.sin(angles[n])) for n in half))
        out[k], out[-k] = even.minus(odd.times_i()), even.plus(odd.times_i())
    return out


@intrinsic
def _combine(typing: Any, line: Any, roots: Any, radix: Any, length: Any, groups: Any) -> Any:
    """In each group, make one transform of ``radix`` shorter ones of this length."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, index = context.get_value_type(Vector(line[0].dtype, LANES)), args[2].type

        def one(count: int, turned: bool, group: Any, j: Any) -> None:
            first, values, places = builder.mul(group, index(count)), [], []
            for q in range(count):
                row = builder.add(builder.mul(builder.add(first, index(q)), args[3]), j)
                places.append([element(builder, args[0], row, index(x)) for x in (0, LANES)])
                value = _Complex(builder, *(read(builder, place, kind) for place in places[-1]))
                power = builder.mul(builder.mul(j, index(q)), args[4])
                re, im = (
                    splat(builder, builder.load(element(builder, args[1], power, index(x))), LANES)
                    for x in (0, 1)
                )
                values.append(
                    value.times(re).plus(value.times_i().times(im)) if q and turned else value
                )
            for (re, im), value in zip(places, _butterfly(values), strict=True):
                write(builder, re, value.re)
                write(builder, im, value.im)

        done = builder.append_basic_block()
        switch = builder.switch(args[2], done)
        for count in RADICES:
            switch.add_case(index(count), case := builder.append_basic_block())
            builder.position_at_end(case)
            with cgutils.for_range(builder, args[4]) as groups:
                one(count, False, groups.index, index(0))  # the first has no roots to turn by
                with cgutils.for_range(builder, args[3], start=index(1)) as rest:
                    one(count, True, groups.index, rest.index)
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(line, roots, types.intp, types.intp, types.intp), generate


@routine
def transform(line: Rows, radices: Rows, roots: Rows, size: int) -> None:
    """In place, from the order that `plan` gives to the natural one."""
    length, stage = 1, 0
    while length < size:
        radix = radices.data[stage]
        _combine(Rows(line.data, 2 * LANES), roots, radix, length, size // (length * radix))
        length, stage = length * radix, stage + 1


@intrinsic
def transpose(typing: Any, source: Any, taken: Any, target: Any, given: Any) -> Any:
    """``target[given[j], i] = source[taken[i], j]``, for as many ``i`` and ``j`` as lanes.

    A table that is ``None`` counts up.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = context.get_value_type(Vector(source[0].dtype, LANES))
        index, order = context.get_value_type(types.intp), ir.VectorType(ir.IntType(32), LANES)

        def place(side: int, n: int) -> Any:
            row = index(n)
            if signature.args[side + 1] != types.none:
                row = builder.load(element(builder, args[side + 1], index(0), row))
            return element(builder, args[side], row, index(0))

        rows = [read(builder, place(0, i), kind) for i in range(LANES)]
        for bit in (1 << k for k in range(LANES.bit_length() - 1)):  # exchange it in i and j
            for i in (i for i in range(LANES) if not i & bit):
                low = [j - bit + LANES if j & bit else j for j in range(LANES)]
                pair = rows[i], rows[i + bit]
                rows[i] = builder.shuffle_vector(*pair, order(low))
                rows[i + bit] = builder.shuffle_vector(*pair, order([j + bit for j in low]))
        for address, row in zip([place(2, j) for j in range(LANES)], rows, strict=True):
            write(builder, address, row)

    return types.void(source, taken, target, given), generate
