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

from vtv_torch import VTVSplitBregman
from vtv_torch.cli import main
from vtv_torch.io import example_path

from . import eager
from .common import Data, Table
from .speed import train_step


def _peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _alone(function: Callable[..., Any], *args: Any, **environment: str) -> Any:
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1", **environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *args).result()


def _floats_per_pixel(case: str) -> float:
    """How far the second of two calls raises the process's memory."""
    image = torch.rand((8, 1, 64, 64) if case in ("layer", "eager") else (1, 1, 2000, 2000))
    if case in ("layer", "eager"):
        call = functools.partial(train_step, eager.pair(8, image, True)[case == "eager"], image)
    else:
        layer = VTVSplitBregman() if case == "fixed" else VTVSplitBregman.from_pretrained(case)
        call = functools.partial(layer.requires_grad_(False), image)
    call()
    Path("/proc/self/clear_refs").write_text("5")  # sets the peak to the present size
    before = _peak()
    call()
    return (_peak() - before) / 4 / image.numel()


def memory(data: Data) -> list[Table]:
    labels = {
        "fixed": "fixed, without gradients, 2000²",
        "gray": "gray, without gradients, 2000²",
        "layer": "forward and backward, 8 iterations, 8×1×64×64",
        "eager": "the same in eager `conv2d`",
    }
    # With a fixed threshold, malloc returns each freed tensor at once and the peak is exact.
    floats = {
        case: _alone(_floats_per_pixel, case, MALLOC_MMAP_THRESHOLD_="16384") for case in labels
    }
    rows = [[label, f"{floats[case]:.1f}"] for case, label in labels.items()]
    rows.append(["the layer's share of that", f"{floats['layer'] / floats['eager']:.2f}"])
    return [Table("Memory", "The rise in peak resident memory.", [["", "floats per pixel"], *rows])]


def _denoise_file(path: Path) -> tuple[float, int]:
    VTVSplitBregman()(torch.rand(8, 8))  # start-up is not a cost per pixel
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if main(["denoise", str(path), "-o", str(path.with_stem("out")), "--overwrite"]):
            raise RuntimeError(f"vtv denoise failed on {path}")
    return time.perf_counter() - start, _peak()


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
            (seconds, peak), count = _alone(_denoise_file, path), pixels.size / 3e6
            rows.append(
                [f"{count:.1f}", f"{seconds:.1f}", f"{seconds / count:.2f}", f"{peak / 1e9:.2f}"]
            )
    method = (
        "`vtv denoise` on a colour PNG, with reading and writing. Memory is the whole process's."
    )
    return [Table("Large files", method, rows)]
