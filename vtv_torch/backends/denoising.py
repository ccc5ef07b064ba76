"""A whole denoising solve as one node of the graph.

On a small image, nodes for each step, sum and solve would take far longer than the kernels.
"""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..common.tracing import is_eager
from . import filtering, fused
from .stage import Stage, stages_of


@functools.cache
def _kernels() -> Any:
    from .cpu import denoising

    return denoising


def denoise(f: Tensor, guess: Tensor, tables: Stage, inverses: Iterable[Tensor]) -> Tensor | None:
    """Iterate once for each of ``inverses``, or return ``None`` if the kernels cannot.

    ``f`` has no blur and no mask, and ``tables`` are as `stages_of` takes them.
    """
    if not filtering.is_fusable(f):
        return None
    tensors = f, guess, *tables[:6]
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors):
        return _Solve.apply(tables[6:], *tensors, *inverses)
    with torch.no_grad(), torch.profiler.record_function("vtv::denoise"):
        return _kernels().solve(f, guess, tables, inverses, tracked=False)[0]


def _in_steps(rest: tuple[Any, ...], f: Tensor, u: Tensor, *others: Any) -> Tensor:
    """The same from differentiable parts."""
    stages, b = stages_of(Stage(*others[:6], *rest)), None
    for k, inverse in enumerate(others[6:]):
        pull, b = fused.step(u, b, stages[min(k, len(stages) - 1)])
        u = filtering.fused(pull + f, inverse)
    return u


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rest: tuple[Any, ...], *inputs: Any) -> Tensor:
        tables = Stage(*inputs[2:8], *rest)
        u, tape = _kernels().solve(*inputs[:2], tables, inputs[8:], tracked=True)
        ctx.save_for_backward(*inputs, *tape)
        ctx.rest = rest
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        inputs, tape = saved[: len(needed)], saved[len(needed) :]
        if torch.is_grad_enabled() or not is_eager(grad):
            grads = fused.recomputed(lambda *x: ([_in_steps(ctx.rest, *x)], [grad]), inputs, needed)
            return None, *grads
        tables = Stage(*inputs[2:8], *ctx.rest)
        return None, *_kernels().solve_backward(grad, tables, inputs[8:], tape, needed[2])
