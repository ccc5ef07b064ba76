"""Whether a call is being transformed or recorded, and so cannot look at values."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch

_Result = TypeVar("_Result")


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def is_traced() -> bool:
    """Whether Python must not branch on the values of tensors."""
    recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return recorded or torch._C._are_functorch_transforms_active()


def is_onnx_export() -> bool:
    exporter = sys.modules.get("torch.onnx")  # which takes long to import
    return is_traced() and exporter is not None and exporter.is_in_onnx_export()


def modulo(index: torch.Tensor, size: Any) -> torch.Tensor:
    """``index % size``, which ONNX cannot take with a symbolic size."""
    return index % (torch.full_like(index, size) if is_onnx_export() else size)


def is_readable(x: torch.Tensor) -> bool:
    """Whether looking at the values would neither wait for a device nor break a trace."""
    return not is_traced() and x.is_cpu and type(x) is torch.Tensor


def is_eager(x: torch.Tensor) -> bool:
    """Whether operators on ``x`` simply run, with nothing that records or transforms them."""
    return type(x) in (torch.Tensor, torch.nn.Parameter) and not (
        torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
        or is_transformed()
        or torch._C._functorch.is_legacy_batchedtensor(x)  # from `is_grads_batched`
    )


def shape_constant(make: Callable[..., _Result]) -> Callable[..., _Result]:
    """Keep the small tensors that ``make(like, *sizes)`` gives for a type and sizes, on the CPU.

    On another device, a kept tensor could belong to another stream or to a captured graph.
    """

    @functools.lru_cache(64)
    def kept(dtype: torch.dtype, *sizes: Any) -> _Result:
        with torch.inference_mode(False):  # or a later call could not differentiate through it
            return make(torch.empty(0, dtype=dtype, device="cpu"), *sizes)

    @functools.wraps(make)
    def call(like: torch.Tensor, *sizes: Any) -> _Result:
        return kept(like.dtype, *sizes) if is_eager(like) and like.is_cpu else make(like, *sizes)

    return call
