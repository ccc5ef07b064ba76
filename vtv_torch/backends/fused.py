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
from .parameters import CONSTANTS, TENSORS, Parameters

_Seeded = tuple[list[Tensor], list[Tensor]]
_INPUTS = ("u", "b", *TENSORS)
_PARAMETERS = (
    "Tensor bank, Tensor threshold, Tensor gamma, Tensor? gate_hidden, Tensor? gate_output,"
    " Tensor? threshold_map, int gate_radius, float[] inverse_spacing, bool learned"
)
torch.library.define("vtv::step", f"(Tensor u, Tensor? b, {_PARAMETERS}) -> (Tensor, Tensor)")
torch.library.define("vtv::step_", f"(Tensor u, Tensor(a!) b, {_PARAMETERS}) -> Tensor")
torch.library.define(
    "vtv::step_backward",
    f"(Tensor grad_rhs, Tensor? grad_b, bool wants_bank, Tensor u, Tensor? b, {_PARAMETERS})"
    f" -> ({', '.join(['Tensor'] * len(_INPUTS))})",
)


def step(u: Tensor, b: Tensor | None, params: Parameters) -> tuple[Tensor, Tensor]:
    """`reference.step`, with ``b`` in a layout of its own, and overwritten if no graph needs it."""
    if params.threshold.shape[-2:] != (1, 1):
        params = params.replace(threshold=params.threshold.expand(-1, -1, -1, *u.shape[-2:]))
    tensors, arguments = (u, b, *params.tensors().values()), params.arguments()
    tracked = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)
    if tracked and is_eager(u):
        return _Step.apply(u, b, *arguments)
    if b is None or tracked or torch.compiler.is_compiling():
        return torch.ops.vtv.step.default(u, b, *arguments)
    return torch.ops.vtv.step_.default(u, b, *arguments), b


def _step(u: Tensor, b: Tensor | None, *arguments: Any) -> tuple[Tensor, Tensor]:
    return cpu("step.launch").step(u, b, Parameters(*arguments), in_place=False)


def _step_in_place(u: Tensor, b: Tensor, *arguments: Any) -> Tensor:
    return cpu("step.launch").step(u, b, Parameters(*arguments), in_place=True)[0]


def _step_backward(
    grad_rhs: Tensor, grad_b: Any, wants_bank: bool, *given: Any, reuse: bool = False
) -> tuple[Tensor, ...]:
    (u, b, *arguments), seeds = given, (grad_rhs, grad_b)
    inputs = u, b, Parameters(*arguments)
    grads = cpu("step.launch_backward").step_backward(seeds, inputs, wants_bank, in_place=reuse)
    return tuple(u.new_empty(0) if grads[name] is None else grads[name] for name in _INPUTS)


torch.library.impl("vtv::step", "cpu", _step)
torch.library.impl("vtv::step_", "cpu", _step_in_place)
torch.library.impl("vtv::step_backward", "cpu", _step_backward)


@torch.library.register_fake("vtv::step")
def _step_shapes(u: Tensor, b: Tensor | None, bank: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return u.new_empty(u.shape), u.new_empty(cpu("step.launch").state_shape(u, bank))


@torch.library.register_fake("vtv::step_")
def _step_in_place_shape(u: Tensor, *rest: Any) -> Tensor:
    return u.new_empty(u.shape)


@torch.library.register_fake("vtv::step_backward")
def _step_backward_shapes(
    grad_rhs: Tensor, grad_b: Any, wants_bank: bool, u: Tensor, b: Any, bank: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    tensors = Parameters(bank if wants_bank else None, *rest).tensors()  # type: ignore[arg-type]
    shapes = (0 if x is None else x.shape for x in tensors.values())
    return *_step_shapes(u, b, bank), *map(u.new_empty, shapes)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any = None) -> None:
    named = dict(zip((*_INPUTS, *CONSTANTS), inputs, strict=True))
    ctx.save_for_backward(*(named.pop(name) for name in _INPUTS))
    ctx.constants = named
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, grad_rhs: Tensor | None, grad_b: Tensor | None) -> tuple[Any, ...]:
    inputs = dict(zip(_INPUTS, ctx.saved_tensors, strict=True))
    needed = dict(zip(_INPUTS, ctx.needs_input_grad, strict=False))
    seeds = torch.zeros_like(inputs["u"]) if grad_rhs is None else grad_rhs, grad_b
    arguments: Any = *seeds, needed["bank"], *inputs.values(), *ctx.constants.values()
    grads: Any = None
    if not (torch.is_grad_enabled() or (has_failed() and is_eager(seeds[0]))):
        try:  # only the next step reads b, so in eager mode its gradient may be overwritten
            if isinstance(ctx, _Step._backward_cls) and is_eager(seeds[0]):
                grads = _step_backward(*arguments, reuse=True)
            else:
                grads = torch.ops.vtv.step_backward.default(*arguments)
        except KernelError as error:
            give_up(error)
    if grads is None:
        run = functools.partial(_in_torch, seeds, **ctx.constants)
        grads = recomputed(run, inputs, [*needed.values()])
    wanted = (grad if need else None for grad, need in zip(grads, needed.values(), strict=True))
    return *wanted, *[None] * len(CONSTANTS)


def _in_torch(seeds: tuple[Any, Any], u: Tensor, b: Any, **fields: Any) -> _Seeded:
    """The torch step, for a graph that is differentiated again."""
    params = Parameters(**fields)

    def unpack(state: Tensor) -> Tensor:
        rows = cpu("step.launch").in_rows(state, u, params)
        return rows.unflatten(2, (*params.bank.shape[:2], 2)).movedim(1, -2)

    rhs, b_new = reference.step(u, None if b is None else unpack(b), params)
    if seeds[1] is None or not b_new.requires_grad:
        return [rhs], [seeds[0]]
    return [rhs, b_new], [seeds[0], unpack(seeds[1])]


def recomputed(
    run: Callable[..., _Seeded], inputs: dict[str, Any], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients of ``inputs`` by autograd, where ``run`` gives results and their gradients."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through aliases, a gradient stops here even where one input derives from another.
        inputs = {name: x if x is None else x.view_as(x) for name, x in inputs.items()}
        outputs, seeds = run(**inputs)
    wanted = [x for x, need in zip(inputs.values(), needed, strict=True) if need]
    grads = iter(torch.autograd.grad(outputs, wanted, seeds, create_graph=again, allow_unused=True))
    return [next(grads) if need else None for need in needed]


torch.library.register_autograd("vtv::step", _backward, setup_context=_save)


class _Step(torch.autograd.Function):
    """``vtv::step`` without the dispatcher, which takes longer than a small image does."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        _save(ctx, inputs)
        return _step(*inputs)

    backward = staticmethod(_backward)
