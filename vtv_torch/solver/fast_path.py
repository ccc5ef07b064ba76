"""A whole denoising solve in the CPU kernels, as one node of the graph.

It gives what `loop.split_bregman` gives, without the nodes and tensors of each step.
"""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..backends import FUSED, Backend, Parameters, filtering, fused, row_at
from ..backends.buffers import reuse_buffers
from ..backends.loading import KernelError, cpu, give_up, has_failed
from ..backends.parameters import TENSORS
from ..common.tracing import is_eager
from .loop import split_bregman
from .problem import Problem
from .u_step import Regulariser

_INPUTS = ("f", "guess", "inverses", *TENSORS)


def applies(data: Problem, backend: Backend) -> bool:
    """To planes with the plain data term and no bounds, at a size that the FFT kernel takes."""
    plain = all(x is None for x in (data.kernel, data.mask, data.correction, data.fit, data.bounds))
    return backend is FUSED and plain and filtering.is_fusable(data.image)


def denoise(f: Tensor, guess: Tensor, schedule: Parameters, regulariser: Regulariser) -> Tensor:
    curvature, left, right = regulariser
    left, right = left.expand(-1, -1, *f.shape[1:3], -1), right.expand(-1, curvature.shape[1])
    tensors, factors = schedule.tensors().values(), (curvature, left, right)
    if torch.is_grad_enabled() and any(
        x is not None and x.requires_grad for x in (f, guess, *tensors)
    ):
        # Only the gradient uses these, so that a graph does not change a bit of the result.
        inverses = (curvature * (left @ right)).add_(1).reciprocal_()
        return _Solve.apply(schedule, factors, f, guess, inverses, *tensors)
    named = torch.profiler.record_function if torch.autograd._profiler_enabled() else nullcontext
    with torch.no_grad(), named("vtv::denoise"):
        return cpu("denoising").solve(f, guess, schedule, factors)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, schedule: Parameters, factors: Any, *inputs: Any) -> Tensor:
        (f, guess, inverses, *_), tape = inputs, list[Tensor | None]()
        u = cpu("denoising").solve(f, guess, schedule, factors, tape, inverses.requires_grad)
        ctx.save_for_backward(*inputs, *tape)
        ctx.constants = schedule.replace(**dict.fromkeys(TENSORS), mu=None, correction_weight=None)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved, (_, _, *needed) = ctx.saved_tensors, ctx.needs_input_grad
        inputs, tape = dict(zip(_INPUTS, saved, strict=False)), saved[len(_INPUTS) :]
        if is_eager(grad) and not (torch.is_grad_enabled() or has_failed()):
            schedule = ctx.constants.replace(**{name: inputs[name] for name in TENSORS})
            wants_bank = needed[_INPUTS.index("bank")]
            try:
                with reuse_buffers():
                    kernels, inverses = cpu("denoising"), inputs["inverses"]
                    grads = kernels.solve_backward(grad, schedule, inverses, tape, wants_bank)
                return None, None, *(grads[name] for name in _INPUTS)
            except KernelError as error:
                give_up(error)

        def in_the_loop(f: Tensor, guess: Tensor, inverses: Tensor, **tensors: Any) -> Any:
            def u_step(rhs: Tensor, u: Tensor, state: None, k: int) -> tuple[Tensor, None]:
                return filtering.fused(rhs + f, row_at(inverses, k)), None

            shrink = FUSED.shrinkage(ctx.constants.replace(**tensors))
            return [split_bregman(guess, shrink, u_step, ctx.constants.iterations)], [grad]

        return None, None, *fused.recomputed(in_the_loop, inputs, needed)
