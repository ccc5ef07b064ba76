"""Whether a call is being transformed or recorded, and so cannot look at values."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch

_Result = TypeVar("_Result")
_Forward = TypeVar("_Forward", bound=Callable[..., Any])
_may_wait = ContextVar("vtv_torch.may_wait", default=False)
_constants: ContextVar[dict[Any, Any] | None] = ContextVar("vtv_torch.constants", default=None)


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def checking_on_devices() -> contextlib.AbstractContextManager[None]:
    """Let values be looked at on any device, for a caller that waits for its result anyway."""
    return _setting(_may_wait, True)


def keeping_constants() -> contextlib.AbstractContextManager[None]:
    """Have `shape_constant` keep tensors on any device, until the outermost such block ends."""
    kept = _constants.get()
    return _setting(_constants, {} if kept is None else kept)


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def is_traced() -> bool:
    """Whether Python must not branch on the values of tensors."""
    recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return recorded or torch._C._are_functorch_transforms_active()


def fx_leaf(forward: _Forward) -> _Forward:
    """Have `torch.fx` record one call of the module. Its symbolic tracer cannot follow shapes."""

    @functools.wraps(forward)
    def call(module: Any, *arguments: Any, **named: Any) -> Any:
        for x in (*arguments, *named.values()):
            if isinstance(x, torch.fx.Proxy):
                tracer: Any = x.tracer
                return tracer.create_proxy(
                    "call_module", tracer.path_of_module(module), arguments, named
                )
        return forward(module, *arguments, **named)

    return cast(_Forward, call)


def constant_when_compiled(function: _Forward) -> _Forward:
    """As `torch.compiler.assume_constant_result`, which would import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_when_compiled
def is_exporting() -> bool:
    """Where torch 2.11 traces `torch.compiler.is_exporting`, it is true in any compilation."""
    return torch.compiler.is_exporting()


def is_onnx_export() -> bool:
    exporter = sys.modules.get("torch.onnx")  # which takes long to import
    return is_traced() and exporter is not None and exporter.is_in_onnx_export()


def modulo(index: torch.Tensor, size: Any) -> torch.Tensor:
    """``index % size``, which ONNX cannot take with a symbolic size."""
    return index % (torch.full_like(index, size) if is_onnx_export() else size)


def at_most(size: Any, limit: int) -> Any:
    """``min(size, limit)``, which an export or a trace records and does not fix."""
    return size.clamp_max(limit) if isinstance(size, torch.Tensor) else torch.sym_min(size, limit)


def is_readable(x: torch.Tensor) -> bool:
    """Whether looking at the values would neither break a trace nor wait for a device unasked."""
    if is_traced() or x.is_meta:
        return False
    return type(x) is torch.Tensor if x.is_cpu else _may_wait.get()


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
    """Keep the small tensors that ``make(like, *sizes)`` gives for a type, a device and sizes.

    On CUDA each stream has its own. In a graph that is being captured, which could outlive them,
    and on other devices, they last for one call: see `keeping_constants`.
    """

    def made(stream: Any, dtype: torch.dtype, device: torch.device, *sizes: Any) -> _Result:
        with torch.inference_mode(False):  # or a later call could not differentiate through it
            return make(torch.empty(0, dtype=dtype, device=device), *sizes)

    kept = functools.lru_cache(64)(made)

    @functools.wraps(make)
    def call(like: torch.Tensor, *sizes: Any) -> _Result:
        key: Any = like.dtype, like.device, *sizes
        if like.is_cuda and is_eager(like) and not torch.cuda.is_current_stream_capturing():
            return kept(torch.cuda.current_stream(like.device), *key)
        if like.is_cpu or is_traced() or (constants := _constants.get()) is None:
            return kept(None, *key) if like.is_cpu and is_eager(like) else make(like, *sizes)
        if (make, key) not in constants:
            constants[make, key] = made(None, *key)
        return constants[make, key]

    return call
