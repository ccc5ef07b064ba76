"""Dask and Zarr: beside the same array in memory, and as the store and the workers grow."""

import contextlib
import functools
import io
import tempfile
import time
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import torch
import zarr
from distributed import Client
from scipy import signal

import vtv_torch as vtv
from vtv_torch.cli import main
from vtv_torch.cli.cluster import local_cluster

from .common import Data, photos
from .memory import alone, peak
from .scenes import specimen
from .table import Table


def _counts(shape: tuple[int, ...], psf: Any = None) -> np.ndarray:
    """Photons from nuclei, which are mirrored to fill the shape."""
    random = np.random.default_rng(0)
    scene = specimen("nuclei", (min(shape[-3], 40), 128, 128), random)
    scene = np.pad(
        scene, [(0, n - m) for n, m in zip(shape[-3:], scene.shape, strict=True)], "symmetric"
    )
    scene = scene if psf is None else signal.fftconvolve(scene, psf, "same").clip(0)
    return random.poisson(np.broadcast_to(5 + 100 * scene, shape)).astype(np.uint16)


def lazy_agreement(data: Data) -> list[Table]:
    plane = np.pad(photos(1)[0][0].numpy(), (0, 1100), "symmetric")
    psf = vtv.kernels.microscope_psf(
        1.2, 520, (0.25, 0.1, 0.1), immersion=1.515, shape=(15, 21, 21)
    ).numpy()
    series = _counts((2, 2, 20, 128, 330)) * np.array([1, 9], np.uint16)[:, None, None, None]
    cases: dict[str, tuple[np.ndarray, Any]] = {
        "a plane": (np.random.default_rng(0).poisson(100 * plane).astype(np.uint16), {}),
        "`ZYX`": (_counts((130, 130, 260)), {"axes": "ZYX", "tile": 128}),
        "`TCZYX`": (series, {"axes": "TCZYX", "tile": 200}),
        "3-D `deblur`": (_counts((48, 300, 700), psf), {"axes": "ZYX", "kernel": psf}),
    }
    rows = [["", "shape", "blocks", "difference", "in the worst row, column or slice"]]
    for name, (counts, options) in [*cases.items()][: data.limit]:
        function: Any = vtv.deblur if "kernel" in options else vtv.denoise
        image = counts.astype(np.float32)
        lazy = function(da.from_array(image, [n // 3 | 1 for n in image.shape]), **options)
        whole = function(image, **(options | {"tile": 1008}))
        squares, removed = (
            (lazy.compute(scheduler="sync") - whole) ** 2,
            np.mean((whole - image) ** 2),
        )
        axes = range(image.ndim)
        worst = max(squares.mean(tuple(x for x in axes if x != axis)).max() for axis in axes)
        shares = (f"{(x / removed) ** 0.5:.1%}" for x in (squares.mean(), worst))
        rows.append([name, "×".join(map(str, image.shape)), str(lazy.npartitions), *shares])
    method = (
        "Photon counts in odd chunks, with no `sigma`. The difference from the result in memory is"
        " a share of what that removed, both as root mean squares. Two cases have small tiles."
    )
    return [Table("Lazy arrays beside memory", method, rows)]


def _seconds(call: Any) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def lazy_time(data: Data) -> list[Table]:
    rows = [["", "in memory, s", "one worker / that", "two workers' throughput / one's"]]
    cases: dict[str, tuple[tuple[int, ...], Any]] = {
        "the default, 32×768×768": ((32, 768, 768), {}),
        '`model="gray"`, 128×512×512': ((128, 512, 512), {"model": "gray"}),
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        local_cluster(2) as cluster,
        Client(cluster) as client,
    ):
        workers = [*client.nthreads()]
        for name, (shape, chosen) in [*cases.items()][: data.limit]:
            counts, denoise = _counts(shape), functools.partial(vtv.denoise, axes="ZYX", **chosen)
            store = zarr.create_array(folder, data=counts, chunks=(16, 128, 128), overwrite=True)
            client.run(warm := functools.partial(denoise, counts[:16, :128, :128].copy()))
            warm()

            def lazily(some: list[str], denoise: Any = denoise, store: Any = store) -> None:
                client.compute(denoise(store).max(), workers=some).result()

            whole = _seconds(functools.partial(denoise, counts))
            one, two = (_seconds(functools.partial(lazily, workers[:n])) for n in (1, 2))
            rows.append([name, f"{whole:.1f}", f"{one / whole:.2f}", f"{one / two:.2f}"])
    method = (
        "`denoise` on a Zarr array of photon counts, with sampling and reading. The workers are"
        " those of `--workers`, once they have started, which takes a few seconds more."
    )
    return [Table("Workers", method, rows)]


def _command(source: Path, *options: str) -> tuple[float, int]:
    torch.set_num_threads(2)
    line = ["denoise", str(source), "-o", str(source.with_name("out.zarr")), *options]
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if main(line):
            raise RuntimeError("vtv denoise failed")
    return time.perf_counter() - start, peak()


def lazy_memory(data: Data) -> list[Table]:
    rows, slab = [["store, GB", "seconds", "peak memory, GB"]], _counts((32, 1024, 1024))
    for slabs in (3, 30)[: data.limit]:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "in.zarr")
            shape = (32 * slabs, *slab.shape[1:])
            store = zarr.create_array(
                source, shape=shape, dtype=slab.dtype, chunks=(8, 256, 256), dimension_names="zyx"
            )
            for start in range(0, shape[0], 32):
                store[start : start + 32] = slab
            seconds, used = alone(_command, source, "--model", "fixed", "--sigma", "7")
        rows.append([f"{store.nbytes / 1e9:.1f}", f"{seconds:.0f}", f"{used / 1e9:.2f}"])
    method = "`vtv denoise --model fixed --sigma 7` on two threads. Memory is the whole process's."
    return [Table("Large stores", method, rows)]
