"""Hand a kernel's tasks to its threads."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

from .compiling import routine
from .simd import at, view

Team = tuple[int, int, int]  # the addresses of OpenMP's entry and of its thread number; its size
# For each thread, its next task and the end of its own; this thread; and a team to start, or zeros.
Queue = tuple[Array, int, Team]


def _call(builder: Any, address: Any, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [x.type for x in args])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), args)


@intrinsic
def forked(typing: Any, queue: Any, others: Any) -> Any:
    """If the queue has a team, run the calling kernel on its threads, and return true.

    ``others`` are the kernel's other arguments. From Python, each thread would wait for the GIL.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kernel, word, index = builder.function, cgutils.int32_t, cgutils.intp_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        work = ir.Function(builder.module, kind, f"{kernel.name}.thread")
        work.linkage, inner = "internal", ir.IRBuilder(work.append_basic_block())
        failed = cgutils.alloca_once_value(builder, word(0))
        shared = cgutils.make_anonymous_struct(builder, [*args, failed])
        shared = cgutils.alloca_once_value(builder, shared)

        given, rest, flag = cgutils.unpack_tuple(
            inner, inner.load(inner.bitcast(work.args[0], shared.type))
        )
        parts, _, team = cgutils.unpack_tuple(inner, given)
        own = inner.sext(_call(inner, inner.extract_value(team, 1), word), index)
        count = inner.extract_value(context.make_array(queue[0])(context, inner, parts).shape, 0)
        with inner.if_then(inner.icmp_signed("<", own, count)):
            alone = context.make_tuple(inner, queue, [parts, own, team.type(None)])
            values = alone, *cgutils.unpack_tuple(inner, rest)
            status, _ = context.call_conv.call_function(
                inner, kernel, types.none, (queue, *others), values
            )
            inner.atomic_rmw("or", flag, inner.zext(status.is_error, word), "monotonic")
        inner.ret_void()

        parallel, _, size = cgutils.unpack_tuple(builder, builder.extract_value(args[0], 2))
        with builder.if_then(starts := cgutils.is_true(builder, size)):
            threads = builder.trunc(size, word)
            _call(builder, parallel, ir.VoidType(), work, shared, threads, word(0))
        with builder.if_then(cgutils.is_true(builder, builder.load(failed))):  # nothing else fails
            context.call_conv.return_user_exc(builder, MemoryError, ("no memory for a thread",))
        return starts

    return types.boolean(queue, others), generate


@intrinsic
def _count_up(typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = context.get_constant(counter.dtype, 1)
        return builder.atomic_rmw("add", args[0], one, "monotonic")

    return counter.dtype(counter), generate


@routine
def claim(queue: Queue) -> int:
    """The next task, or -1 if none is left.

    A thread begins with its own, whose rows its core's caches hold from the last kernel. Then it
    helps the others, so that a slower core does less of the work.
    """
    parts, own, _ = queue
    for k in range(own, own + len(parts)):
        part = at(view(parts, parts.shape[1]), k % len(parts), 0).data
        task = _count_up(part)
        if task < part[1]:
            return task
    return -1
