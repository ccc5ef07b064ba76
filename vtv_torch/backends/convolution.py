"""Periodic padding, and a convolution that no GPU rounds to TF32."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.tracing import is_onnx_export, is_traced, is_transformed

_flag = threading.RLock()  # cuDNN's setting is the whole process's


def wrap(x: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Pad periodically. Unlike `F.pad`, by more than the image's size too."""
    if x.is_cpu and not is_traced() and max(top, bottom, left, right) <= min(x.shape[-2:]):
        return F.pad(x, (left, right, top, bottom), "circular")  # one copy, in more operators
    for axis, before, after in ((-2, top, bottom), (-1, left, right)):
        size, longer = x.shape[axis], x
        is_open = not isinstance(size, int) or torch.jit.is_tracing()  # one graph for every size
        if is_open and not is_onnx_export():  # whose runtimes gather slowly
            index = torch.arange(-before, size + after, device=x.device) % size
            x = x.index_select(axis, index)
            continue
        if not is_open and max(before, after) > size:
            longer = torch.cat([x] * -(-max(before, after) // size), axis)
        tail = longer.narrow(axis, longer.shape[axis] - before, before)
        x = torch.cat([tail, x, longer.narrow(axis, 0, after)], axis)
    return x


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """cuDNN keeps ten bits of each factor by default, and a difference of pixels needs more.

    A level that has no setting of its own reads as its parent's, and writing that back would pin
    it. So the levels are set from the top down, until the convolutions follow.
    """
    cudnn: Any = torch.backends.cudnn
    levels, name, exact = [cudnn], "allow_tf32", cast(Any, False)
    if hasattr(cudnn, "conv"):
        levels, name, exact = [torch.backends, cudnn, cudnn.conv], "fp32_precision", "ieee"
    with _flag, contextlib.ExitStack() as undo:
        for level in levels:
            before = getattr(level, name)
            unset_top = level is torch.backends and before == "none"
            if exact not in (before, getattr(levels[-1], name)) and not unset_top:
                setattr(level, name, exact)
                undo.callback(setattr, level, name, before)
        yield


class _Exact(torch.autograd.Function):
    """The backward pass runs later, and reads the setting again."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, groups: int) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.groups = groups
        with _without_tf32():
            return F.conv2d(x, weight, groups=groups)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        geometry = (1, 1), (0, 0), (1, 1), False, (0, 0), ctx.groups
        with _without_tf32():
            grad_x, grad_weight, _ = torch.ops.aten.convolution_backward(
                grad, *ctx.saved_tensors, None, *geometry, ctx.needs_input_grad
            )
        return grad_x, grad_weight, None


def correlate(x: Tensor, weight: Tensor, groups: int) -> Tensor:
    """`F.conv2d`, at the precision of its type."""
    if x.is_cpu or is_traced():
        return F.conv2d(x, weight, groups=groups)
    if is_transformed():
        with _without_tf32():
            return F.conv2d(x, weight, groups=groups)
    return _Exact.apply(x, weight, groups)
