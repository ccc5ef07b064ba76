"""The shrinkage step as operators that autograd, `torch.compile` and CUDA graphs know.

They launch kernels and allocate, and never read a value back. Triton is imported at the first call.
"""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from ...common.tracing import constant_when_compiled, is_eager
from .. import groups, reference
from ..fused import recomputed
from ..parameters import TENSORS, Parameters

# A tile of more bands or taps does not fit a program's registers. The largest shipped model has
# 25 filters for a channel, 35 for its gate, and 64 taps.
_MOST_BANDS, _MOST_TAPS = 64, 64
_INPUTS = ("u", "b", *TENSORS)
_ARGUMENTS = (
    "Tensor u, Tensor? b, Tensor bank, Tensor threshold, Tensor gamma, Tensor? gate_hidden,"
    " Tensor? gate_output, Tensor? threshold_map, int gate_radius"
)
torch.library.define("vtv::triton_step", f"({_ARGUMENTS}) -> (Tensor, Tensor)")
torch.library.define(
    "vtv::triton_step_backward",
    f"(Tensor grad_rhs, Tensor? grad_b, bool[] needed, {_ARGUMENTS}) -> Tensor[]",
)


@constant_when_compiled
def obstacle(device: torch.device) -> str:
    """Why the kernels cannot run there, or nothing."""
    try:
        triton = importlib.import_module("triton")
    except ImportError:
        return "Triton is not installed; it comes with torch's builds for CUDA on Linux"
    if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 6):
        return f"it needs Triton 3.6 or later, and this is {triton.__version__}"
    if device.type == "cuda":
        return _obstacle_on_cuda(triton, device)
    if device.type == "cpu" and triton.knobs.runtime.interpret:
        return ""
    return f"it runs on CUDA devices, and the image is on {device.type}"


@functools.cache
def _obstacle_on_cuda(triton: Any, device: torch.device) -> str:
    if torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0):
        return "it needs an NVIDIA GPU of compute capability 8.0 or later"
    try:  # Triton builds its driver and launchers with the C compiler, and may raise anything
        triton.runtime.driver.active.get_current_target()
    except Exception as error:
        return f"Triton cannot start ({' '.join(str(error).split()):.200})"
    return ""


def step(u: Tensor, b: Tensor | None, params: Parameters) -> tuple[Tensor, Tensor]:
    """`reference.folded_step`, which also takes over for other types and for the largest banks."""
    _, count, pairs, h, w = params.bank.shape
    bands = pairs // 2 * (1 if params.gate_hidden is None else count)
    if u.dtype != torch.float32 or bands > _MOST_BANDS or h * w > _MOST_TAPS:
        return reference.folded_step(u, b, params)
    size, level = u.shape[-2:], params.threshold_map
    each_pixel = (1, 1) if params.threshold.shape[-2:] == (1, 1) else size
    rhs, b = (_Step.apply if is_eager(u) else torch.ops.vtv.triton_step.default)(
        groups.spread(u, count),
        b,
        params.bank[0],
        params.threshold.expand(-1, count, pairs // 2, *each_pixel),
        params.gamma.expand(-1, count, pairs // 2),
        params.gate_hidden,
        params.gate_output,
        None if level is None else level.expand(-1, count, *size),
        params.gate_radius,
    )
    return groups.merge(rhs, u.shape[1], axis=1), b


@functools.cache
def _launch() -> Any:
    return importlib.import_module(".launch", __package__)


def _forward(*inputs: Any) -> tuple[Tensor, Tensor]:
    return _launch().Step(*inputs).forward()


def _gradients(grad_rhs: Tensor, grad_b: Any, needed: list[bool], *inputs: Any) -> list[Tensor]:
    """Those that are needed, in their order."""
    wants = dict(zip(_INPUTS, needed, strict=True))
    wants_gate = wants["gate_hidden"] or wants["gate_output"]
    grads = _launch().Step(*inputs).backward(grad_rhs, grad_b, wants["bank"], wants_gate)
    each = zip(grads, inputs, needed, strict=False)
    return [grad.sum_to_size(x.shape) for grad, x, need in each if need]


torch.library.impl("vtv::triton_step", ["cpu", "cuda"], _forward)
torch.library.impl("vtv::triton_step_backward", ["cpu", "cuda"], _gradients)


@torch.library.register_fake("vtv::triton_step")
def _shapes(u: Tensor, b: Tensor | None, bank: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return u.new_empty(u.shape), u.new_empty(*u.shape[:2], bank.shape[1] // 2, 2, *u.shape[2:])


@torch.library.register_fake("vtv::triton_step_backward")
def _gradient_shapes(grad_rhs: Tensor, grad_b: Any, needed: list[bool], *inputs: Any) -> Any:
    return [x.new_empty(x.shape) for x, need in zip(inputs, needed, strict=False) if need]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any = None) -> None:
    *tensors, ctx.radius = inputs
    ctx.save_for_backward(*tensors)
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, grad_rhs: Tensor | None, grad_b: Tensor | None) -> tuple[Any, ...]:
    inputs, needed = ctx.saved_tensors, [*ctx.needs_input_grad[: len(_INPUTS)]]
    seed = torch.zeros_like(inputs[0]) if grad_rhs is None else grad_rhs
    if not torch.is_grad_enabled():
        backward = torch.ops.vtv.triton_step_backward.default
        grads = iter(backward(seed, grad_b, needed, *inputs, ctx.radius))
        return *(next(grads) if need else None for need in needed), None

    def in_torch(u: Tensor, b: Any, bank: Tensor, **tables: Any) -> Any:
        """For a graph that is differentiated again."""
        folded = torch.stack([bank, bank.flip(-2, -1)])
        rhs, b = reference.folded_step(u, b, Parameters(folded, gate_radius=ctx.radius, **tables))
        return (
            ([rhs, b], [seed, grad_b])
            if grad_b is not None and b.requires_grad
            else ([rhs], [seed])
        )

    return *recomputed(in_torch, dict(zip(_INPUTS, inputs, strict=True)), needed), None


torch.library.register_autograd("vtv::triton_step", _backward, setup_context=_save)


class _Step(torch.autograd.Function):
    """``vtv::triton_step`` without the dispatcher, for which the device would wait."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        _save(ctx, inputs)
        return _forward(*inputs)

    backward = staticmethod(_backward)
