"""Times that need several processes: beside an earlier version, and beside two at once."""

import contextlib
import os
import re
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numba.core import codegen

from .common import Data, Table

_ROOT = Path(__file__).parent.parent
_LEARNABLE = "Layer(iterations=8, learnable=True)"
_GRAY, _COLOR = "Layer.from_pretrained('gray')", "Layer.from_pretrained('color')"
# The layer, the shape of its input, the call, and how often to repeat that in a round.
_CASES = {
    "10 fixed iterations, 512²": ("Layer(iterations=10)", "512, 512", "f(x)", 3),
    "`gray`, 321×481": (_GRAY, "1, 321, 481", "f(x, 0.1)", 3),
    "`color`, 321×481": (_COLOR, "3, 321, 481", "f(x, 0.1)", 1),
    "forward and backward, 8 iterations, 32²": (_LEARNABLE, "1, 1, 32, 32", "train(f, x)", 20),
    "the same, 8×64×16×16": (_LEARNABLE, "8, 64, 16, 16", "train(f, x)", 1),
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
def _worker(checkout: Path, threads: int = 1, **variables: str) -> Iterator[_Worker]:
    variables |= {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": str(threads)}
    environment = os.environ | variables
    command, pipe = [sys.executable, "-P", str(_ROOT / "benchmarks/worker.py")], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as process:
        yield _Worker(process)


def _beside(checkout: Path, turns: int, **variables: str) -> list[list[str]]:
    with _worker(checkout, 1, **variables) as old, _worker(_ROOT, 1, **variables) as new:
        if sys.platform == "linux":  # the cores of a shared machine differ for minutes on end
            for worker in (old, new):
                os.sched_setaffinity(worker.pid, {max(os.sched_getaffinity(0))})
        rows = [["", f"{old.version}, ms", f"{new.version}, ms", "faster by", "quartiles"]]
        for name, (layer, shape, call, count) in _CASES.items():
            for worker in (old, new):
                worker.time(f"f, x = {layer}, torch.rand({shape}); {call}; {call}")
            loop = f"for _ in range({count}): {call}"
            rounds = [[w.time(loop) / count for w in (old, new)] for _ in range(turns)]
            before, after = map(statistics.median, zip(*rounds, strict=True))
            low, middle, high = np.quantile([a / b for a, b in rounds], [0.25, 0.5, 0.75])
            ratios = f"{middle:.2f}", f"{low:.2f} to {high:.2f}"
            rows.append([name, f"{before:.1f}", f"{after:.1f}", *ratios])
    return rows


def baseline(data: Data) -> list[Table]:
    if data.baseline is None:
        return []
    method = (
        "Two processes take turns on one core. Times and ratios are medians over the turns. The"
        " boundary is open."
    )
    turns, features = data.limit or 61, codegen.get_host_cpu_features()
    tables = [Table("Beside the last release", method, _beside(data.baseline, turns))]
    if "+avx512f" in features:
        narrow = re.sub(r"\+(avx512|avx10|evex512)", r"-\1", features)
        rows = _beside(data.baseline, turns, NUMBA_CPU_FEATURES=narrow, ATEN_CPU_CAPABILITY="avx2")
        method = "The same, with Numba and torch kept to the 8 lanes that 0.1.0 uses on any CPU."
        tables.append(Table("Beside the last release, without AVX-512", method, rows))
    return tables


def threads(data: Data) -> list[Table]:
    rows = [["two threads / two processes", "one image of 1200²", "a batch of 16 × 240²"]]
    with _worker(_ROOT) as a, _worker(_ROOT) as b, _worker(_ROOT, threads=2) as both:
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
