"""A whole denoising iteration as one node of the graph.

On a small image, separate nodes for the step, the sum and the solve take longer than the kernels.
"""

from typing import Any

import torch
from torch import Tensor

from . import filtering, fused
from .stage import Stage


def denoise(
    f: Tensor, inverse: Tensor, u: Tensor, b: Tensor | None, stage: Stage
) -> tuple[Tensor, Tensor]:
    """The next ``u`` and ``b``, for data ``f`` without a blur or a mask."""
    tracked = torch.is_grad_enabled() and (u.requires_grad or inverse.requires_grad)
    if tracked and stage.threshold.shape[-2:] == (1, 1) and filtering.is_fusable(u, inverse):
        return _Iteration.apply(f, inverse, u, b, *stage)
    pull, b = fused.step(u, b, stage)
    return filtering.fused(pull.add_(f), inverse), b


class _Iteration(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, f: Tensor, inverse: Tensor, *given: Any) -> tuple[Tensor, Tensor]:
        pull, b = fused.tracked_step(*given)
        u, spectra = filtering.kernels().convolve(pull.add_(f), inverse, ctx.needs_input_grad[1])
        fused.save(ctx, (spectra, f, inverse, *given))
        return u, b

    @staticmethod
    def backward(ctx: Any, grad_u: Tensor | None, grad_b: Tensor | None) -> tuple[Any, ...]:
        (spectra, f, inverse, u, b, *weights), needed = ctx.saved_tensors, ctx.needs_input_grad
        stage = Stage(*weights, *ctx.rest)
        grad_pull, crossed = filtering.gradients(
            torch.zeros_like(u) if grad_u is None else grad_u,
            inverse,
            spectra,
            lambda: torch.ops.vtv.step.default(u, b, *stage)[0] + f,
        )
        return grad_pull, crossed, *fused.gradients((grad_pull, grad_b), (u, b, stage), needed[2:])
