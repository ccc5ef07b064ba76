"""Hand a kernel's tasks to its threads."""

from typing import Any

from numba.extending import intrinsic
from numpy import ndarray as Array

from .compiling import routine
from .simd import at, view

Queue = tuple[Array, int]  # for each thread, its next task and the end of its own; and this thread


@intrinsic
def _count_up(typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw(
            "add", args[0], context.get_constant(counter.dtype, 1), "monotonic"
        )

    return counter.dtype(counter), generate


@routine
def claim(queue: Queue) -> int:
    """The next task, or -1 if none is left.

    A thread begins with its own, whose rows its core's caches hold from the last kernel. Then it
    helps the others, so that a slower core does less of the work.
    """
    parts, own = queue
    for k in range(own, own + len(parts)):
        part = at(view(parts, 2), k % len(parts), 0).data
        task = _count_up(part)
        if task < part[1]:
            return task
    return -1
