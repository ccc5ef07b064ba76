"""The solver's time beside the FFT, which it cannot beat, and beside eager torch."""

import contextvars
import functools
import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from vtv_torch import VTVSplitBregman, reuse_buffers
from vtv_torch.backends import filtering
from vtv_torch.solver import fast_path

from . import eager
from .common import Data, models, race
from .table import Table


def _fft_pairs(image: Tensor, count: int) -> None:
    for _ in range(count):
        torch.fft.irfft2(torch.fft.rfft2(image), s=image.shape[-2:])


def iteration(data: Data) -> list[Table]:
    small, large = torch.rand(1, 1, 512, 512), torch.rand(1, 1, 2048, 2048)
    layer, twin = VTVSplitBregman(iterations=40, boundary="periodic"), eager.pair(3, small)[1]
    ms = race(
        {
            "fft": lambda: _fft_pairs(small, 40),
            "ours": lambda: layer(small),
            "eager": lambda: twin(small),
            "large": lambda: layer(large),
        },
        rounds=data.limit or 9,
    )
    fft, ours, plain, scaled = ms["fft"] / 40, ms["ours"] / 40, ms["eager"] / 3, ms["large"] / 40
    rows = [
        ["", "ms", "ratio"],
        ["the layer at 512²", f"{ours:.2f}", ""],
        [
            "a real FFT pair at 512²",
            f"{fft:.2f}",
            f"the layer takes {ours / fft:.2f} times as long",
        ],
        ["eager `conv2d` at 512²", f"{plain:.1f}", f"the layer is {plain / ours:.1f} times faster"],
        [
            "the layer at 2048²",
            f"{scaled:.1f}",
            f"{scaled / ours / 16:.2f} times the time per pixel",
        ],
    ]
    return [Table("One iteration", "Periodic, the mean over a call of 40 iterations.", rows)]


def train_step(module: nn.Module, image: Tensor) -> None:
    with torch.enable_grad():
        module(image.detach().requires_grad_()).square().mean().backward()


def gradients(data: Data) -> list[Table]:
    rows = [["input", "eager `conv2d`, ms", "periodic", "open"]]
    for shape, rounds in (((8, 1, 64, 64), 15), ((32, 64, 16, 16), 2), ((1, 1, 32, 32), 60)):
        image = torch.rand(shape)
        layers = (
            *eager.pair(8, image, learnable=True),
            VTVSplitBregman(iterations=8, learnable=True),
        )
        calls = {str(i): functools.partial(train_step, m, image) for i, m in enumerate(layers)}
        periodic, plain, padded = race(calls, data.limit or rounds, warm=True).values()
        ours = (f"{ms:.1f} ms, {plain / ms:.1f} times faster" for ms in (periodic, padded))
        rows.append(["×".join(map(str, shape)), f"{plain:.1f}", *ours])
    method = (
        "Eight learnable iterations. Eager is periodic; an open boundary solves a larger frame."
        " Each timed step follows one of its own kind, as in training."
    )
    return [Table("Forward and backward", method, rows)]


def _without(owner: object, name: str, call: Callable[[], None]) -> None:
    with mock.patch.object(owner, name, lambda *_: False):
        call()


def _savings(call: Callable[[], Any], rounds: int) -> list[str]:
    calls: dict[str, Callable[[], Any]] = {
        "all": call,
        "loop": functools.partial(_without, fast_path, "applies", call),
        "torch.fft": functools.partial(_without, filtering, "is_fusable", call),
    }
    with reuse_buffers():
        reusing = contextvars.copy_context()
        calls = {name: functools.partial(contextvars.Context().run, x) for name, x in calls.items()}
        ms = race(calls | {"reuse": functools.partial(reusing.run, call)}, rounds, warm=True)
    ratios = ms["loop"] / ms["all"], ms["torch.fft"] / ms["loop"], ms["all"] / ms["reuse"]
    return [f"{ms['all']:.1f}", *(f"{ratio:.2f}" for ratio in ratios)]


def fast_paths(data: Data) -> list[Table]:
    rows = [["", "ms", "the whole-solve path", "the FFT kernel", "`reuse_buffers`"]]
    for name, layer in models("gray").items():
        for shape, trains in (
            ((512, 512), False),
            ((32, 1, 128, 128), False),
            ((4, 1, 64, 64), True),
        ):
            call = functools.partial(train_step, layer) if trains else layer
            label = f"{name}, {'×'.join(map(str, shape))}" + ", forward and backward" * trains
            rows.append(
                [label, *_savings(functools.partial(call, torch.rand(shape)), data.limit or 31)]
            )
    method = (
        "The time without each part, over the time with it. The FFT kernel is measured in the"
        " solver's own loop, against `torch.fft`."
    )
    return [Table("What each fast path saves", method, rows)]


def importing(data: Data) -> list[Table]:
    code = (
        "from time import perf_counter as now; a = now(); import torch; b = now();"
        " from vtv_torch import VTVSplitBregman, denoise; print((now() - b) / (b - a))"
    )
    shares = [
        float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(data.limit or 5)
    ]
    rows = [
        ["importing the layer and `denoise` adds to `import torch`"],
        [f"{statistics.median(shares):.1%}"],
    ]
    return [Table("Import", "In a new process.", rows)]
