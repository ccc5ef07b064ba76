"""Peak memory, read from Linux's record of a process that does nothing else."""

import contextlib
import functools
import io
import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from PIL import Image

from vtv_torch import VTVSplitBregman, denoise
from vtv_torch.cli import main
from vtv_torch.io import example_path

from . import eager
from .common import Data, race
from .speed import train_step
from .table import Table


def peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def alone(function: Callable[..., Any], *args: Any, **environment: str) -> Any:
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1", **environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *args).result()


def _rise(call: Callable[[], object]) -> int:
    """How far the second of two calls raises the process's memory, in bytes."""
    call()
    Path("/proc/self/clear_refs").write_text("5")  # sets the peak to the present size
    before = peak()
    call()
    return peak() - before


def _floats_per_pixel(case: str) -> float:
    image = torch.rand((8, 1, 64, 64) if case in ("layer", "eager") else (1, 1, 2000, 2000))
    if case in ("layer", "eager"):
        call = functools.partial(train_step, eager.pair(8, image, True)[case == "eager"], image)
    else:
        layer = VTVSplitBregman() if case == "fixed" else VTVSplitBregman.from_pretrained(case)
        call = functools.partial(layer.requires_grad_(False), image)
    return _rise(call) / 4 / image.numel()


def memory(data: Data) -> list[Table]:
    labels = {
        "fixed": "fixed, without gradients, 2000²",
        "gray": "gray, without gradients, 2000²",
        "layer": "forward and backward, 8 iterations, 8×1×64×64",
        "eager": "the same in eager `conv2d`",
    }
    # With a fixed threshold, malloc returns each freed tensor at once and the peak is exact.
    floats = {
        case: alone(_floats_per_pixel, case, MALLOC_MMAP_THRESHOLD_="16384") for case in labels
    }
    rows = [[label, f"{floats[case]:.1f}"] for case, label in labels.items()]
    rows.append(["the layer's share of that", f"{floats['layer'] / floats['eager']:.2f}"])
    return [Table("Memory", "The rise in peak resident memory.", [["", "floats per pixel"], *rows])]


def _long_run(low_memory: bool) -> float:
    layer = VTVSplitBregman(iterations=100, learnable=True, low_memory=low_memory)
    return _rise(functools.partial(train_step, layer, torch.rand(1, 1, 384, 384))) / 1e6


def recomputing(data: Data) -> list[Table]:
    image, rows = torch.rand(1, 1, 384, 384), [["`low_memory`", "MB", "seconds"]]
    layers = {
        str(x): VTVSplitBregman(iterations=100, learnable=True, low_memory=x) for x in (False, True)
    }
    steps = {k: functools.partial(train_step, m, image) for k, m in layers.items()}
    ms = race(steps, data.limit or 9, warm=True)
    for name, layer in layers.items():
        rise = alone(_long_run, layer.options.low_memory, MALLOC_MMAP_THRESHOLD_="16384")
        rows.append([name, f"{rise:.0f}", f"{ms[name] / 1000:.2f}"])
    method = "Forward and backward, 100 learnable iterations at 384², after a step of its own kind."
    return [Table("Recomputing", method, rows)]


def denoise_file(path: Path, *options: str) -> tuple[float, int]:
    denoise(np.random.default_rng(0).random((32, 32)))  # start-up is not a cost per pixel
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if main(["denoise", str(path), "-o", str(path.with_stem("out")), "--overwrite", *options]):
            raise RuntimeError(f"vtv denoise failed on {path}")
    return time.perf_counter() - start, peak()


def large_files(data: Data) -> list[Table]:
    rows, noise = (
        [["megapixels", "seconds", "µs per pixel", "peak memory, GB"]],
        np.random.default_rng(0),
    )
    piece = np.array(Image.open(example_path("coffee")))
    piece = (piece + noise.normal(0, 15, piece.shape)).clip(0, 255).astype(np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        for repeats in ((5, 4), (15, 14)) if data.limit is None else ((1, 1),):
            pixels, path = np.tile(piece, (*repeats, 1)), Path(folder) / "in.png"
            Image.fromarray(pixels).save(path, compress_level=1)
            (seconds, most), count = alone(denoise_file, path), pixels.size / 3e6
            rows.append(
                [f"{count:.1f}", f"{seconds:.1f}", f"{seconds / count:.2f}", f"{most / 1e9:.2f}"]
            )
    method = (
        "`vtv denoise` on a colour PNG, with reading and writing. Memory is the whole process's."
    )
    return [Table("Large files", method, rows)]
