"""Time the Triton back end beside the torch path, and write the tables into a folder.

    python -m benchmarks.gpu FOLDER

With no GPU it rehearses the same code at tiny sizes, in Triton's interpreter. Each table is written
as soon as it is measured, and the slowest to prepare comes last.
"""

import functools
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vtv_torch import VTVSplitBregman
from vtv_torch.backends.reference import fold
from vtv_torch.model.filters import filter_bank

from .dncnn import dncnn
from .table import Table

IS_REAL = torch.cuda.is_available()
DEVICE = "cuda" if IS_REAL else "cpu"
SHAPES = [(16, 1, 512, 512), (8, 64, 56, 56)] if IS_REAL else [(1, 1, 1, 8)]
_WARMING, _ROUNDS = (3, 15) if IS_REAL else (0, 1)
_SIGMA = 0.1
_FIXED, _TRAINING, _GRAY = "fixed", "8 learnable iterations, forward and backward", "`gray`"


def milliseconds(call: Callable[[], Any]) -> float:
    """The median, after warming up."""
    times = []
    for _ in range(_WARMING + _ROUNDS):
        if IS_REAL:
            start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
            start.record()
            call()
            end.record()
            end.synchronize()
            times.append(start.elapsed_time(end))
        else:
            begun = time.perf_counter()
            call()
            times.append(1000 * (time.perf_counter() - begun))
    return statistics.median(times[_WARMING:])


def _captured(call: Callable[[], Any]) -> Callable[[], Any]:
    """As a CUDA graph, in which the device does not wait for Python."""
    if not IS_REAL:
        return call
    call()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        call()
    return graph.replay


def _label(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def _call(name: str, shape: tuple[int, ...], backend: str, compiled: bool = False) -> Any:
    """One step of inference, or of training."""
    layer: Any = VTVSplitBregman.from_pretrained("gray") if name == _GRAY else VTVSplitBregman()
    layer = VTVSplitBregman(iterations=8, learnable=True) if name == _TRAINING else layer
    layer.backend = backend
    if not IS_REAL:
        layer.boundary, layer.iterations = "periodic", 1
    image, model = torch.rand(shape, device=DEVICE), layer.to(DEVICE)
    if compiled:
        torch.compiler.reset()
    run = torch.compile(model, backend="inductor" if IS_REAL else "eager") if compiled else model
    if name == _TRAINING:
        return lambda: run(image.requires_grad_(), _SIGMA).square().mean().backward()
    return torch.no_grad()(lambda: run(image, _SIGMA))


def _ratios(others: list[float], ours: float) -> list[str]:
    return [f"{ours:.3g}", *(f"{x / ours:.2f}" for x in others)]


def beside_eager() -> Iterator[Table]:
    rows = [["", "shape", "Triton, ms", "the torch path / that"]]
    for name in (_FIXED, _TRAINING, _GRAY):
        for shape in SHAPES:
            ours, eager = (milliseconds(_call(name, shape, x)) for x in ("triton", "torch"))
            rows.append([name, _label(shape), *_ratios([eager], ours)])
    yield Table("Beside the eager torch path", "The target is 4.", rows)


def beside_dncnn() -> Iterator[Table]:
    rows = [["shape", "`gray`, ms", "DnCNN / that"]]
    for shape in SHAPES:
        planes = torch.rand(shape, device=DEVICE).flatten(0, 1)[:, None].half()
        networks = (x.to(DEVICE).half() for x in dncnn(1).values())
        with torch.no_grad():
            best = min(milliseconds(functools.partial(x, planes)) for x in networks)
        rows.append([_label(shape), *_ratios([best], milliseconds(_call(_GRAY, shape, "triton")))])
    method = "Its architecture in float16, in the quicker of two memory formats. The target is 2."
    yield Table("Beside DnCNN", method, rows)


def _megabytes(call: Callable[[], Any]) -> float:
    """The most that it allocates. A rehearsal has no such figure."""
    if not IS_REAL:
        return float("nan")
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 1e6


def memory() -> Iterator[Table]:
    rows = [["shape", "Triton, MB", "the torch path / that"]]
    for shape in SHAPES:
        ours, eager = (_megabytes(_call(_TRAINING, shape, x)) for x in ("triton", "torch"))
        rows.append([_label(shape), *_ratios([eager], ours)])
    yield Table("Memory in training", f"The peak of {_TRAINING}. The target is 2.", rows)


def bandwidth() -> Iterator[Table]:
    from vtv_torch.backends.triton.launch import Step

    bank = fold(filter_bank("linear").float()[None])[0].to(DEVICE)
    table, rows = torch.full((1, 1, 9), 0.05, device=DEVICE), [["shape", "share"]]

    def step(u: Tensor, b: Tensor) -> Any:
        return Step(u, b, bank, table[..., None, None], table, None, None, None, 0).forward()

    for shape in SHAPES:
        u = torch.rand(shape, device=DEVICE).flatten(0, 1)[:, None]
        b = torch.rand(len(u), 1, 9, 2, *shape[2:], device=DEVICE)
        copy, ours = (milliseconds(_captured(x)) for x in (b.clone, functools.partial(step, u, b)))
        rows.append([_label(shape), f"{19 / 18 * copy / ours:.0%}"])
    method = (
        "The 38 floats that a step must read and write for each pixel, over its time, as a share of"
        " the bandwidth of a copy. Both run as CUDA graphs. The target is 60%."
    )
    yield Table("The fixed step", method, rows)


def models() -> Iterator[Table]:
    rows = [["model", "ms", "as a CUDA graph", "the torch path, ms"]]
    for name in ("gray-small", "gray", "color", "gray-large", "color-large")[: 5 * IS_REAL or 1]:
        layer: Any = VTVSplitBregman.from_pretrained(name).to(DEVICE).requires_grad_(False)
        if not IS_REAL:
            layer.boundary, layer.iterations = "periodic", 1
        image = torch.rand(1, layer.channels or 1, *SHAPES[0][2:], device=DEVICE)
        call, layer.backend = functools.partial(layer, image, _SIGMA), "triton"
        times = [milliseconds(call), milliseconds(_captured(call))]
        layer.backend = "torch"
        rows.append([f"`{name}`", *(f"{x:.3g}" for x in (*times, milliseconds(call)))])
    yield Table("One picture", f"Of {_label(SHAPES[0][2:])}, given σ.", rows)


def profile() -> Iterator[Table]:
    from torch.profiler import DeviceType

    for name in (_FIXED, _TRAINING, _GRAY)[: None if IS_REAL else 1]:
        call = _call(name, SHAPES[0], "triton")
        with torch.profiler.profile() as profiler:
            call()
        kind = DeviceType.CUDA if IS_REAL else DeviceType.CPU
        events = [x for x in profiler.key_averages() if x.device_type == kind]
        events.sort(key=lambda x: -x.self_device_time_total)
        rows = [[f"`{x.key:.70}`", str(x.count), f"{x.self_device_time_total:.0f}"] for x in events]
        method = f"The longest kernels at {_label(SHAPES[0])}."
        yield Table(f"Profile: {name}", method, [["kernel", "launches", "µs"], *rows[:12]])


def beside_compiled() -> Iterator[Table]:
    rows = [["", "shape", "Triton, ms", "the compiled torch path / that"]]
    for shape in SHAPES:
        for name in (_FIXED, _TRAINING):
            ours = milliseconds(_call(name, shape, "triton"))
            theirs = milliseconds(_call(name, shape, "torch", compiled=True))
            rows.append([name, _label(shape), *_ratios([theirs], ours)])
            yield Table("Beside `torch.compile`", "The target is 1.5.", rows)


def main(folder: Path) -> None:
    if not IS_REAL:
        os.environ["TRITON_INTERPRET"] = "1"
    import triton

    card = torch.cuda.get_device_name() if IS_REAL else "A REHEARSAL, whose figures mean nothing"
    head = f"# On a GPU\n\n{card}; torch {torch.__version__}, Triton {triton.__version__}.\n"
    sections = {"": head + f"Times are medians of {_ROUNDS} calls, by CUDA events.\n"}
    folder.mkdir(parents=True, exist_ok=True)
    for section in (
        beside_eager,
        bandwidth,
        beside_dncnn,
        memory,
        models,
        profile,
        beside_compiled,
    ):
        for table in section():
            sections[table.title] = table.markdown()
            print(sections[table.title], flush=True)
            (folder / "gpu.md").write_text("\n".join(sections.values()), "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
