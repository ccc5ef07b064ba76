"""What differs between devices: autocast, copies from the host, and memory."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .tracing import is_readable, is_traced, keeping_constants

CPU = torch.device("cpu")
_MOST_FILLED = 1024  # values


def full_precision(device: torch.device) -> Any:
    """Turn autocast off: the solve divides by small numbers, and `torch.fft` refuses halves."""
    # torch 2.7 cannot compile the question, so it is not asked of the usual devices.
    if device.type not in ("cpu", "cuda") and not torch.amp.is_autocast_available(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def one_call(device: torch.device) -> Any:
    """What a solve runs in: `full_precision`, with the constants of each size made only once."""
    return full_precision(device) if device.type == "cpu" or is_traced() else _on_a_device(device)


@contextlib.contextmanager
def _on_a_device(device: torch.device) -> Iterator[None]:
    with full_precision(device), keeping_constants():
        yield


def check_device(name: Any) -> torch.device:
    """One that is there and holds values."""
    try:
        device = torch.device(name)
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each back end of torch has its own
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise ValueError(f"the device {str(name)!r:.40} is not available: {cause}") from None
    return device


def free_memory(device: torch.device) -> int | None:
    """The bytes that torch could still take there, if the device tells."""
    if device.type != "cuda":
        return None
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + idle


def moved(value: Any, device: torch.device) -> Any:
    """A tensor, or the tensors in a tuple or a list, on this device."""
    if isinstance(value, tuple | list):
        parts = [moved(x, device) for x in value]
        return value._make(parts) if hasattr(value, "_make") else type(value)(parts)
    return value.to(device) if isinstance(value, Tensor) else value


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
    if is_traced() or not (type(condition) is Tensor or is_readable(condition)):
        return False
    if condition.is_meta:  # which has no values for the work to change
        return True
    return not ((condition.is_cuda and torch.cuda.is_current_stream_capturing()) or condition.any())
