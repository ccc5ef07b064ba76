"""What the operators share."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..common.checks import as_tensor, require


class Operator(nn.Module):
    """The base of the operators here. It is a module, so ``.to(device)`` moves its tensors.

    A subclass defines ``forward(x)`` and ``adjoint(y)``. It may define ``tikhonov(y, mu)``: the
    ``x`` that minimises ``‖Ax - y‖² + μ‖x‖²``, where ``mu`` has one value, or one for each index of
    the first axis.
    """

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _keep(self, name: str, value: Any) -> None:
        """As a parameter if it is one. Gradients reach any other tensor too."""
        tensor = None if value is None else as_tensor(value, name)
        if tensor is not None and tensor.layout == torch.strided:
            require(tensor.isfinite(), f"{name} must be finite")
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)


def matching(tensor: Tensor, x: Tensor) -> Tensor:
    """``tensor`` at the precision of ``x`` and on its device. It stays real or complex."""
    real = x.real.dtype
    return tensor.to(
        x.device, torch.promote_types(real, torch.cfloat) if tensor.is_complex() else real
    )


def check_last_axes(x: Tensor, shape: Sequence[int], name: str) -> None:
    if tuple(x.shape[-len(shape) :]) != tuple(shape):
        sides = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape (..., {sides}); got {tuple(x.shape)}")


def adjoint_by_autograd(
    forward: Callable[[Tensor], Tensor], zeros: Callable[[], Tensor], y: Tensor
) -> Tensor:
    """The gradient of ``⟨forward(x), y⟩``, which is differentiable in its turn."""
    graph = torch.is_grad_enabled()
    # The hooks keep this small graph out of a checkpoint that may be running.
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        result = forward(x := zeros().requires_grad_())
        if result.shape != y.shape:
            raise ValueError(
                f"the data must have shape {tuple(result.shape)}; got {tuple(y.shape)}"
            )
        if not result.requires_grad:
            raise ValueError("forward is not differentiable by torch, so give its adjoint too")
        seed = (y.clone() if y.is_inference() else y).to(result.dtype)
        return torch.autograd.grad(result, x, seed, create_graph=graph)[0]
