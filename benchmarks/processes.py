"""Times that need several processes: beside an earlier version, and beside two at once."""

import contextlib
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .common import Data
from .table import Table

ROOT = Path(__file__).parent.parent
_LEARNABLE = "Layer(iterations=8, learnable=True)"
_GRAY, _COLOR = "Layer.from_pretrained('gray')", "Layer.from_pretrained('color')"
# The layer, the shape of its input, the call, and how often to repeat that in a round.
_CASES = {
    "10 fixed iterations, 512²": ("Layer(iterations=10)", "512, 512", "f(x, 0.1)", 3),
    "`gray`, 321×481": (_GRAY, "1, 321, 481", "f(x, 0.1)", 3),
    "`color`, 321×481": (_COLOR, "3, 321, 481", "f(x, 0.1)", 1),
    "the default layer, 256²": ("Layer()", "256, 256", "f(x, 0.1)", 10),
    "the default layer, 1200²": ("Layer()", "1200, 1200", "f(x, 0.1)", 1),
    "`gray-real`, 321×481": ("Layer.from_pretrained('gray-real')", "1, 321, 481", "f(x)", 2),
    "`deblur`, 256²": ("Layer.from_pretrained('deblur')", "256, 256", "f(x, 0.01, box)", 2),
    "forward and backward, 8 iterations, 32²": (_LEARNABLE, "1, 1, 32, 32", "train(f, x, 0.1)", 20),
    "the same, 8×1×64×64": (_LEARNABLE, "8, 1, 64, 64", "train(f, x, 0.1)", 3),
    "the same, 8×64×16×16": (_LEARNABLE, "8, 64, 16, 16", "train(f, x, 0.1)", 1),
    "forward and backward, `gray`, 4×1×64×64": (_GRAY, "4, 1, 64, 64", "train(f, x, 0.1)", 3),
}


class _Worker:
    def __init__(self, process: "subprocess.Popen[str]") -> None:
        assert process.stdin and process.stdout
        self.input, self.output, self.pid = process.stdin, process.stdout, process.pid
        self.version = self.output.readline().strip()

    def send(self, code: str) -> None:
        print(code, file=self.input, flush=True)

    def wait(self) -> float:
        return float(self.output.readline())

    def time(self, code: str) -> float:
        self.send(code)
        return self.wait()


@contextlib.contextmanager
def checkout_worker(checkout: Path, threads: int = 1) -> Iterator[_Worker]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": str(threads)}
    command, pipe = [sys.executable, "-P", str(ROOT / "benchmarks/worker.py")], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as process:
        yield _Worker(process)


def _beside(checkout: Path, turns: int) -> list[list[str]]:
    with (
        checkout_worker(checkout) as old,
        checkout_worker(ROOT) as new,
        checkout_worker(ROOT) as reusing,
    ):
        workers = old, new, reusing
        reusing.time("import vtv_torch; block = vtv_torch.reuse_buffers(); block.__enter__()")
        if sys.platform == "linux":  # the cores of a shared machine differ for minutes on end
            for worker in workers:
                os.sched_setaffinity(worker.pid, {max(os.sched_getaffinity(0))})
        rows = [["", "the last release, ms", "now, ms", "time / its", "quartiles", "reusing"]]
        for name, (layer, shape, call, count) in _CASES.items():
            for worker in workers:
                worker.time(f"f, x = {layer}, torch.rand({shape}); {call}; {call}")
            loop = f"for _ in range({count}): {call}"
            rounds = np.array([[w.time(loop) / count for w in workers] for _ in range(turns)])
            before, after, _ = np.median(rounds, axis=0)
            low, middle, high = np.quantile(rounds / rounds[:, :1], [0.25, 0.5, 0.75], axis=0)
            ratios = f"{middle[1]:.2f}", f"{low[1]:.2f} to {high[1]:.2f}", f"{middle[2]:.2f}"
            rows.append([name, f"{before:.1f}", f"{after:.1f}", *ratios])
    return rows


def baseline(data: Data) -> list[Table]:
    if data.baseline is None:
        return []
    method = (
        "Two processes take turns on one core. Times and ratios are medians over the turns. The"
        " boundary is open. The last column is inside `reuse_buffers()`."
    )
    return [Table("Beside the last release", method, _beside(data.baseline, data.limit or 41))]


def threads(data: Data) -> list[Table]:
    rows = [["two threads / two processes", "one image of 1200²", "a batch of 16 × 240²"]]
    with (
        checkout_worker(ROOT) as a,
        checkout_worker(ROOT) as b,
        checkout_worker(ROOT, threads=2) as both,
    ):
        for name, layer in (("fixed", "Layer()"), ("gray", _GRAY)):
            rows.append([name])
            for shape in ("1200, 1200", "16, 1, 240, 240"):
                for worker in (a, b, both):
                    worker.time(f"f, x = {layer}, torch.rand({shape}); f(x, 0.1)")
                shares, twice = [], "f(x, 0.1); f(x, 0.1)"
                for _ in range(data.limit or 31):
                    a.send(twice)
                    apart = 1 / b.time(twice) + 1 / a.wait()
                    shares.append(1 / both.time(twice) / apart)
                rows[-1].append(f"{statistics.median(shares):.0%}")
    method = "The throughput of one process with two threads, as a share of that of two with one."
    return [Table("Threads", method, rows)]
