"""The shrinkage step as fused CPU operators, known to autograd and `torch.compile`.

They are registered with `torch.library.define`, since the first call of a `custom_op` imports the
compiler, which takes longer than restoring a picture. Numba is imported at the first call.
"""

from typing import Any

import torch
from torch import Tensor

from . import reference
from .stage import Stage, state_shape

_STAGE = (
    "Tensor bank, Tensor threshold, Tensor gamma, Tensor? first, Tensor? second, Tensor? level,"
    " int radius"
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
    bank, *each, radius = stage
    if stage.threshold.shape[-2:] != (1, 1):
        each[0] = stage.threshold.expand(-1, -1, -1, *u.shape[-2:])
    each = [x if x is None else x.expand(u.shape[0], *x.shape[1:]) for x in each]
    tracked = any(x is not None and x.requires_grad for x in (u, b, bank, *each))
    if b is None or (tracked and torch.is_grad_enabled()) or torch.compiler.is_compiling():
        return torch.ops.vtv.step.default(u, b, bank, *each, radius)
    return torch.ops.vtv.step_.default(u, b, bank, *each, radius), b


@torch.library.impl("vtv::step", "cpu")
def _step(u: Tensor, b: Tensor | None, bank: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    from .cpu import launch

    b_new = launch.new_state(u, bank)
    return launch.step(u, b, Stage(bank, *rest), b_new), b_new


@torch.library.impl("vtv::step_", "cpu")
def _step_in_place(u: Tensor, b: Tensor, *stage: Any) -> Tensor:
    from .cpu import launch

    return launch.step(u, b, Stage(*stage), b)


@torch.library.impl("vtv::step_backward", "cpu")
def _step_backward(
    grad_pull: Tensor, grad_b: Tensor | None, u: Tensor, b: Tensor | None, *rest: Any
) -> tuple[Tensor, ...]:
    from .cpu import launch

    return launch.step_backward((grad_pull, grad_b), u, b, Stage(*rest[:-1]), rest[-1])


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
    weights = [(u.shape[0], 0, 0) if x is None else x.shape for x in rest[:6]]
    return tuple(u.new_empty(shape) for shape in (u.shape, state_shape(u, rest[0]), *weights))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:-1])
    ctx.radius = inputs[-1]
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, grad_pull: Tensor | None, grad_b: Tensor | None) -> tuple[Any, ...]:
    inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[:-1]
    if grad_pull is None:
        grad_pull = torch.zeros_like(inputs[0])
    if torch.is_grad_enabled():
        grads = _differentiable_backward(grad_pull, grad_b, inputs, needed, ctx.radius)
    else:
        grads = torch.ops.vtv.step_backward.default(
            grad_pull, grad_b, *inputs, ctx.radius, needed[2]
        )
    return *(grad if need else None for grad, need in zip(grads, needed, strict=True)), None


def _differentiable_backward(
    grad_pull: Tensor, grad_b: Tensor | None, inputs: Any, needed: tuple[bool, ...], radius: int
) -> list[Tensor | None]:
    """The same gradients through the torch step, for a graph that is differentiated again."""
    # Through aliases, a gradient stops at this step even where one input derives from another.
    inputs = [x if x is None else x.view_as(x) for x in inputs]
    u, b, *weights = inputs
    stage, width = Stage(*weights)._replace(radius=radius), u.shape[-1]

    def unpack(state: Tensor) -> Tensor:
        return state[..., :width].unflatten(2, (*stage.bank.shape[:2], 2)).movedim(1, -2)

    pull, b_new = reference.step(u, None if b is None else unpack(b), stage)
    outputs, seeds = [pull], [grad_pull]
    if grad_b is not None and b_new.requires_grad:
        outputs, seeds = [pull, b_new], [grad_pull, unpack(grad_b)]
    wanted = [x for x, need in zip(inputs, needed, strict=True) if need]
    grads = iter(torch.autograd.grad(outputs, wanted, seeds, create_graph=True))
    return [next(grads) if need else None for need in needed]


torch.library.register_autograd("vtv::step", _backward, setup_context=_save)
