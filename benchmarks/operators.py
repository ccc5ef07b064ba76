"""What the torch path launches, counted on the `meta` device."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from vtv_torch import VTVSplitBregman

from .common import Data
from .table import Table

Call = tuple[str, torch.dtype | None]


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_view = func.is_view or func.overloadpacket is torch.ops.aten._unsafe_view
        if not is_view and not getattr(result, "is_cpu", False):
            self.calls.append((func.overloadpacket.__name__, getattr(result, "dtype", None)))
        return result


def operators(call: Callable[[], object]) -> list[Call]:
    """The name and the result's type of each operator on the device, views aside."""
    with _Recorder() as recorder:
        call()
    return recorder.calls


def per_iteration(blurred: bool, learnable: bool) -> float:
    image = torch.rand(1, 1, 256, 256, device="meta")
    kernel, counts = torch.ones(5, 5, device="meta") if blurred else None, []
    for iterations in (10, 20):
        layer = VTVSplitBregman(iterations=iterations, learnable=learnable).to("meta")
        counts.append(len(operators(functools.partial(layer, image, 0.1, kernel))))
    return (counts[1] - counts[0]) / 10


def torch_path(data: Data) -> list[Table]:
    rows = [["operators an iteration", "denoising", "with a kernel"]]
    for name, learnable in (("fixed", False), ("learnable", True)):
        rows.append([name, *(f"{per_iteration(x, learnable):g}" for x in (False, True))])
    method = "The path that a GPU takes, at 256² with an open boundary. Views are not counted."
    return [Table("The torch path", method, rows)]
