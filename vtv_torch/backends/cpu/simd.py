"""Explicit SIMD for Numba: a vector type with loads, stores and arithmetic.

LLVM's own vectoriser does not keep a block of sums in registers, which is where the speed of a
small convolution comes from. These vectors are plain LLVM vectors, so they compile for any CPU.

Indices are tuples, unchecked and never wrapped: column -1 is the element before the row.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..stage import LANES

BLOCK = 4 * LANES

Vec = Any  # a vector, which exists only in compiled code


def routine(function: Callable[..., Any]) -> Any:
    """Compile a helper that allocates nothing, so that its array views need no reference counts."""
    return njit(function, _nrt=False, no_cpython_wrapper=True, error_model="numpy")


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, target: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    element = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(element, context.get_value_type(target).as_pointer())


def _loader(lanes: int) -> Any:
    def load(typing: Any, array: Any, index: Any) -> Any:
        vector = Vector(array.dtype, lanes)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, vector)
            return builder.load(address, align=4, typ=context.get_value_type(vector))

        return vector(array, index), generate

    return intrinsic(load)


load_one, load, load_block = _loader(1), _loader(LANES), _loader(BLOCK)


def _splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), lanes)(None))


@intrinsic
def spread(typing: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, array.dtype)
        return _splat(builder, builder.load(address), LANES)

    return Vector(array.dtype, LANES)(array, index), generate


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    vector = Vector(like.dtype, LANES)
    return vector(like), lambda context, *_: context.get_constant_null(vector)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a cache line that will be read soon. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, word = _address(context, builder, signature, args, types.int8), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])

    return types.void(array, index), generate


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Type and generate ``emit(builder, *operands)``, with scalars spread over all lanes."""
    vector = next(kind for kind in operands if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def widen(value: Any, kind: Any) -> Any:
            if isinstance(kind, Vector):
                return value
            return _splat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)

        return emit(builder, *map(widen, args, signature.args))

    return vector(*operands), generate


def _define(operation: Any, instruction: str) -> None:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])  # allows fused multiply-add

    apply = intrinsic(lambda typing, a, b: _lanewise(emit, a, b))

    @overload(operation, jit_options={"_nrt": False})
    def on_vectors(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, Vector) or isinstance(b, Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise`` in each lane."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(emit, a, b, then, otherwise)


@intrinsic
def shift(typing: Any, before: Any, vector: Any) -> Any:
    """``vector`` moved up a lane, with the last lane of ``before`` coming in."""

    def emit(builder: Any, before: Any, vector: Any) -> Any:
        lanes = vector.type.count
        order = ir.Constant(
            ir.VectorType(ir.IntType(32), lanes), [*range(lanes - 1, 2 * lanes - 1)]
        )
        return builder.shuffle_vector(before, vector, order)

    return _lanewise(emit, before, vector)


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        name = f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(value.type, [value.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return _lanewise(emit, vector)
