"""What differs between devices: autocast, and copies from the host."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from .tracing import is_traced

_MOST_FILLED = 1024  # values


def full_precision(device: torch.device) -> Any:
    """Turn autocast off: the solve divides by small numbers, and `torch.fft` refuses halves."""
    if not torch.amp.is_autocast_available(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def constant(values: Any, like: Tensor) -> Tensor:
    """Nested lists of numbers, with the type and device of ``like``.

    Off the CPU a few values are filled in, since a CUDA graph cannot capture a copy from the host.
    """
    if like.is_cpu or is_traced():
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    shape, flat = [], [values]
    while flat and all(isinstance(x, list | tuple) and len(x) == len(flat[0]) for x in flat):
        shape.append(len(flat[0]))
        flat = [item for row in flat for item in row]
    if not 0 < len(flat) <= _MOST_FILLED or not all(isinstance(x, int | float) for x in flat):
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    filled = {x: like.new_full((), x) for x in set(flat)}
    return torch.stack([filled[x] for x in flat]).reshape(shape)


def is_surely_false(condition: Tensor) -> bool:
    """Whether no element is true. It waits for the device, so use it only to spare much work.

    A call that is being traced or captured cannot look, and has to do that work.
    """
    if is_traced() or type(condition) is not Tensor:
        return False
    if condition.is_meta:  # which has no values for the work to change
        return True
    return not ((condition.is_cuda and torch.cuda.is_current_stream_capturing()) or condition.any())
