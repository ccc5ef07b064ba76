"""A whole denoising solve as one node of the graph.

On a small image, nodes for each step, sum and solve would take far longer than the kernels.
"""

import functools
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..common.tracing import is_eager
from . import filtering, fused
from .buffers import reuse_buffers
from .loading import KernelError, cpu, give_up, has_failed
from .stage import Stage, row_at, stages_of


def denoise(
    f: Tensor, guess: Tensor, tables: Stage, denominators: tuple[Tensor, ...], count: int
) -> Tensor | None:
    """The last of ``count`` iterates, or ``None`` if the kernels cannot take the image.

    ``f`` has no blur and no mask, and ``tables`` are as `stages_of` takes them. The denominator of
    (13) is ``1 + curvature · (left @ right)``, where ``left`` is such a table too.
    """
    if not filtering.is_fusable(f):
        return None
    curvature, left, right = denominators
    left = left.expand(-1, -1, *f.shape[1:3], -1)
    right = right.expand(-1, curvature.shape[1])
    if torch.is_grad_enabled() and any(
        x is not None and x.requires_grad for x in (f, guess, *tables[:6])
    ):
        # Only the gradient uses these, so that a graph does not change a bit of the result.
        inverses = (curvature * (left @ right)).add_(1).reciprocal_()
        return _Solve.apply(
            (count, tables[6:], (curvature, left, right)), f, guess, inverses, *tables[:6]
        )
    named = torch.profiler.record_function if torch.autograd._profiler_enabled() else nullcontext
    with torch.no_grad(), named("vtv::denoise"):
        return cpu("denoising").solve(f, guess, tables, (curvature, left, right), count)


def _in_steps(
    count: int, rest: Any, f: Tensor, u: Tensor, inverses: Tensor, *tables: Any
) -> Tensor:
    """The same from differentiable parts."""
    stages, b = stages_of(Stage(*tables, *rest)), None
    for k in range(count):
        pull, b = fused.step(u, b, row_at(stages, k))
        u = filtering.fused(pull + f, row_at(inverses, k))
    return u


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, options: tuple[int, Any, Any], *inputs: Any) -> Tensor:
        (count, rest, denominators), (f, guess, inverses, *tables) = options, inputs
        u, tape = cpu("denoising").solve_taped(
            f, guess, Stage(*tables, *rest), denominators, count, inverses.requires_grad
        )
        ctx.save_for_backward(*inputs, *tape)
        ctx.options = count, rest
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        inputs, tape = saved[: len(needed)], saved[len(needed) :]
        if is_eager(grad) and not (torch.is_grad_enabled() or has_failed()):
            tables = Stage(*inputs[3:], *ctx.options[1])
            try:
                with reuse_buffers():
                    grads = cpu("denoising").solve_backward(
                        grad, tables, inputs[2], tape, needed[3]
                    )
                return None, *grads
            except KernelError as error:
                give_up(error)
        again = functools.partial(_in_steps, *ctx.options)
        return None, *fused.recomputed(lambda *x: ([again(*x)], [grad]), inputs, needed)
