"""The shrinkage step as fused CPU operators, known to autograd and `torch.compile`.

They are registered with `torch.library.define`, since the first call of a `custom_op` imports the
compiler, which takes longer than restoring a picture. Numba is imported at the first call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.tracing import is_eager
from . import reference
from .loading import KernelError, cpu, give_up, has_failed
from .stage import Stage, state_shape

_Seeded = tuple[list[Tensor], list[Tensor]]
_STAGE = (
    "Tensor bank, Tensor threshold, Tensor gamma, Tensor? first, Tensor? second, Tensor? level,"
    " int radius, float[] slopes, bool learned"
)
torch.library.define("vtv::step", f"(Tensor u, Tensor? b, {_STAGE}) -> (Tensor, Tensor)")
torch.library.define("vtv::step_", f"(Tensor u, Tensor(a!) b, {_STAGE}) -> Tensor")
torch.library.define(
    "vtv::step_backward",
    f"(Tensor grad_pull, Tensor? grad_b, Tensor u, Tensor? b, {_STAGE}, bool wants_bank)"
    f" -> ({', '.join(['Tensor'] * 8)})",
)


def step(u: Tensor, b: Tensor | None, stage: Stage) -> tuple[Tensor, Tensor]:
    """`reference.step`, with ``b`` in a layout of its own, and overwritten if no graph needs it."""
    if stage.threshold.shape[-2:] != (1, 1):
        stage = stage._replace(threshold=stage.threshold.expand(-1, -1, -1, *u.shape[-2:]))
    tensors = (u, b, *stage[:6])
    tracked = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)
    if tracked and is_eager(u):
        return _Step.apply(u, b, *stage)
    if b is None or tracked or torch.compiler.is_compiling():
        return torch.ops.vtv.step.default(u, b, *stage)
    return torch.ops.vtv.step_.default(u, b, *stage), b


@torch.library.impl("vtv::step", "cpu")
def _step(u: Tensor, b: Tensor | None, *stage: Any) -> tuple[Tensor, Tensor]:
    return cpu("launch").step(u, b, Stage(*stage), in_place=False)


@torch.library.impl("vtv::step_", "cpu")
def _step_in_place(u: Tensor, b: Tensor, *stage: Any) -> Tensor:
    return cpu("launch").step(u, b, Stage(*stage), in_place=True)[0]


@torch.library.impl("vtv::step_backward", "cpu")
def _step_backward(
    grad_pull: Tensor, grad_b: Tensor | None, u: Tensor, b: Tensor | None, *rest: Any
) -> tuple[Tensor, ...]:
    inputs = u, b, Stage(*rest[:-1])
    grads = cpu("launch_backward").step_backward((grad_pull, grad_b), inputs, rest[-1], False)
    return tuple(u.new_empty(0) if grad is None else grad for grad in grads)


@torch.library.register_fake("vtv::step")
def _step_shapes(u: Tensor, b: Tensor | None, bank: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return u.new_empty(u.shape), u.new_empty(state_shape(u, bank))


@torch.library.register_fake("vtv::step_")
def _step_in_place_shape(u: Tensor, *rest: Any) -> Tensor:
    return u.new_empty(u.shape)


@torch.library.register_fake("vtv::step_backward")
def _step_backward_shapes(
    grad_pull: Tensor, grad_b: Tensor | None, u: Tensor, b: Tensor | None, *rest: Any
) -> tuple[Tensor, ...]:
    weights = [0 if x is None else x.shape for x in (rest[0] if rest[-1] else None, *rest[1:6])]
    return tuple(u.new_empty(shape) for shape in (u.shape, state_shape(u, rest[0]), *weights))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any = None) -> None:
    ctx.save_for_backward(*inputs[:8])
    ctx.rest = inputs[8:]
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, grad_pull: Tensor | None, grad_b: Tensor | None) -> tuple[Any, ...]:
    inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[:8]
    (u, b), stage = inputs[:2], Stage(*inputs[2:], *ctx.rest)
    seeds = torch.zeros_like(u) if grad_pull is None else grad_pull, grad_b
    if torch.is_grad_enabled() or (has_failed() and is_eager(seeds[0])):
        grads = recomputed(functools.partial(_in_torch, seeds, ctx.rest), inputs, needed)
    elif isinstance(ctx, _Step._backward_cls) and is_eager(seeds[0]):
        try:  # only the next step reads b, so its gradient is ours to overwrite
            grads = cpu("launch_backward").step_backward(seeds, (u, b, stage), needed[2], True)
        except KernelError as error:
            give_up(error)
            grads = recomputed(functools.partial(_in_torch, seeds, ctx.rest), inputs, needed)
    else:
        grads = torch.ops.vtv.step_backward.default(*seeds, u, b, *stage, needed[2])
    wanted = (grad if need else None for grad, need in zip(grads, needed, strict=True))
    return *wanted, *[None] * len(ctx.rest)


def _in_torch(seeds: tuple[Any, Any], rest: Any, u: Tensor, b: Any, *weights: Any) -> _Seeded:
    """The torch step, for a graph that is differentiated again."""
    stage = Stage(*weights, *rest)

    def unpack(state: Tensor) -> Tensor:
        rows = cpu("launch").in_rows(state, u, stage)
        return rows.unflatten(2, (*stage.bank.shape[:2], 2)).movedim(1, -2)

    pull, b_new = reference.step(u, None if b is None else unpack(b), stage)
    if seeds[1] is None or not b_new.requires_grad:
        return [pull], [seeds[0]]
    return [pull, b_new], [seeds[0], unpack(seeds[1])]


def recomputed(
    run: Callable[..., _Seeded], inputs: Sequence[Any], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients of ``inputs`` by autograd, where ``run`` gives results and their gradients."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through aliases, a gradient stops here even where one input derives from another.
        inputs = [x if x is None else x.view_as(x) for x in inputs]
        outputs, seeds = run(*inputs)
    wanted = [x for x, need in zip(inputs, needed, strict=True) if need]
    grads = iter(torch.autograd.grad(outputs, wanted, seeds, create_graph=again, allow_unused=True))
    return [next(grads) if need else None for need in needed]


torch.library.register_autograd("vtv::step", _backward, setup_context=_save)


class _Step(torch.autograd.Function):
    """``vtv::step`` without the dispatcher, which takes longer than a small image does."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, b: Tensor | None, *stage: Any) -> tuple[Tensor, Tensor]:
        _save(ctx, (u, b, *stage))
        return cpu("launch").step(u, b, Stage(*stage), in_place=False)

    backward = staticmethod(_backward)
