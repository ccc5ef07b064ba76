"""Explicit SIMD for Numba: a vector type with loads, stores and arithmetic.

LLVM's own vectoriser does not keep a block of sums in registers, which is where the speed of a
small convolution comes from. These vectors are plain LLVM vectors, so they compile for any CPU.

Indices are unchecked and never wrapped: column -1 is the element before the row.
"""

import operator
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vec = Any  # a vector, which exists only in compiled code
_ONE_ADDITION = """define <16 x float> @twice(<16 x float> %x) {
    %y = fadd <16 x float> %x, %x
    ret <16 x float> %y
}"""


def lanes_for(features: str) -> int:
    """How many float32 fill a register of a CPU with these LLVM features."""
    have = features.split(",")
    return 16 if "+avx512f" in have else 8 if "+avx" in have else 4


def _lanes_of_target() -> int:
    """Those of the CPU that Numba compiles for, which ``NUMBA_CPU_NAME`` may name."""
    features = config.CPU_FEATURES
    if not config.CPU_NAME:
        return lanes_for(codegen.get_host_cpu_features() if features is None else features)
    # LLVM lists no features for a name, but shows them in the registers that it picks.
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        config.CPU_NAME, features or ""
    )
    code = machine.emit_assembly(binding.parse_assembly(_ONE_ADDITION))
    return 16 if "zmm" in code else 8 if "ymm" in code else 4


def _lanes() -> int:
    if (given := os.environ.get("VTV_LANES")) is None:
        return _lanes_of_target()
    if given not in ("4", "8", "16"):
        raise ValueError(f"VTV_LANES must be 4, 8 or 16; got {given!r}")
    return int(given)


LANES = _lanes()
WIDEST = 16  # lanes of any CPU
BLOCK = max(WIDEST, 2 * LANES)  # pixels that are taken together: a weight is read once for them all


class Rows(NamedTuple):
    """A matrix as a bare pointer. An array's shape and strides cost more than a short row does."""

    data: Any
    pitch: int


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def element(builder: Any, rows: Any, i: Any, x: Any) -> Any:
    """Emit the address of ``rows[i, x]``."""
    data, pitch = cgutils.unpack_tuple(builder, rows)
    return builder.gep(data, [builder.add(builder.mul(i, pitch), x)])


def read(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


def write(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


def splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), lanes)(None))


@intrinsic
def view(typing: Any, array: Any, pitch: Any) -> Any:
    """A contiguous array as `Rows`. The caller keeps the array alive."""
    rows = types.NamedTuple([types.CPointer(array.dtype), types.intp], Rows)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return context.make_tuple(builder, rows, [data, args[1]])

    return rows(array, types.intp), generate


@intrinsic
def at(typing: Any, rows: Any, i: Any, x: Any) -> Any:
    """``rows[i:, x:]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], element(builder, *args), 0)

    return rows(rows, types.intp, types.intp), generate


def loader(lanes: int, spreads: bool = False) -> Any:
    def load(typing: Any, rows: Any, i: Any, x: Any) -> Any:
        vector = Vector(rows[0].dtype, lanes)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = element(builder, *args)
            if spreads:
                return splat(builder, builder.load(address), lanes)
            return read(builder, address, context.get_value_type(vector))

        return vector(rows, types.intp, types.intp), generate

    return intrinsic(load)


load_one, load, spread = loader(1), loader(LANES), loader(LANES, spreads=True)


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    vector = Vector(like[0].dtype, LANES)
    return vector(like), lambda context, *_: context.get_constant_null(vector)


@intrinsic
def store(typing: Any, rows: Any, i: Any, x: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        write(builder, element(builder, *args[:3]), args[3])

    return types.void(rows, types.intp, types.intp, vector), generate


@intrinsic
def prefetch(typing: Any, rows: Any, i: Any, x: Any) -> Any:
    """Ask for a cache line that will be read soon. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, word = builder.bitcast(element(builder, *args), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(rows, types.intp, types.intp), generate


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Type and generate ``emit(builder, *operands)``, with scalars spread over all lanes."""
    vector = next(kind for kind in operands if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def widen(value: Any, kind: Any) -> Any:
            if isinstance(kind, Vector):
                return value
            return splat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)

        return emit(builder, *map(widen, args, signature.args))

    return vector(*operands), generate


def _define(operation: Any, instruction: str) -> None:
    """An overload would compile a function for each pair of types, which slows the first call."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])  # allows fused multiply-add

    @type_callable(operation)
    def result(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) else b if isinstance(b, Vector) else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _lanewise(emit, *signature.args)[1](context, builder, signature, args)

    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(operation, *kinds)(generate)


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


def _shifter(first: int) -> Any:
    def emit(builder: Any, low: Any, high: Any) -> Any:
        lanes = low.type.count
        order = ir.VectorType(ir.IntType(32), lanes)([first % lanes + i for i in range(lanes)])
        return builder.shuffle_vector(low, high, order)

    return intrinsic(lambda typing, low, high: _lanewise(emit, low, high))


# Of two vectors in a row: the left neighbours of the second, or the right ones of the first.
shift, shift_back = _shifter(-1), _shifter(1)


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        name = f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        kind = ir.FunctionType(value.type, [value.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return _lanewise(emit, vector)
