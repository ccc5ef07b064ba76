"""Whether a call is being transformed or recorded, and so cannot look at values."""

import torch


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def is_traced() -> bool:
    """Whether Python must not branch on the values of tensors."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
    )


def is_readable(x: torch.Tensor) -> bool:
    """Whether looking at the values would neither wait for a device nor break a trace."""
    return not is_traced() and x.is_cpu and type(x) is torch.Tensor
