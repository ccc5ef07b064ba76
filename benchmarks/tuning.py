"""Training on a lab's own pairs, through the command: what it gains, and the memory it takes."""

import contextlib
import csv
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch import Tensor

from vtv_torch.cli import main

from .common import Data
from .memory import alone, peak
from .table import Table

_QUIET = ("--trainer.enable_progress_bar=false", "--trainer.logger=false")


def _vtv(*words: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if main([str(word) for word in words]):
            raise RuntimeError(f"vtv {words[0]} failed")


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def _write_pairs(root: Path, scenes: list[Tensor], seed: int) -> None:
    """Twelve bits, with white noise and a stripe on each row, each of σ = 0.03."""
    random = np.random.default_rng(seed)
    for folder in ("clean", "noisy", "again"):
        (root / folder).mkdir(parents=True)
        for number, scene in enumerate(scenes):
            image = scene[0, :256, :256].numpy()
            if folder != "clean":
                image = random.normal(image + random.normal(0, 0.03, (len(image), 1)), 0.03)
            pixels = np.rint(4095 * image.clip(0, 1)).astype(np.uint16)
            tifffile.imwrite(root / folder / f"{number}.tif", pixels)


def _train(start: str, targets: Path, inputs: Path, run: Path, *options: str) -> Path:
    folders = f"--data.clean={targets}", f"--data.degraded={inputs}"
    _vtv(
        "train",
        f"--model.layer={start}",
        *folders,
        f"--trainer.default_root_dir={run}",
        *_QUIET,
        *options,
    )
    return run / "weights.safetensors"


def _for_seconds(seconds: int) -> tuple[str, str]:
    return (
        "--trainer.max_epochs=-1",
        f"--trainer.max_time=00:00:{seconds // 60:02}:{seconds % 60:02}",
    )


def _score(model: object, pairs: Path) -> str:
    with _scratch() as folder:
        given = "--data", pairs / "clean", "--degraded", pairs / "noisy", "--model", model
        _vtv("evaluate", *given, "--csv", folder / "t.csv")
        *_, mean = csv.DictReader((folder / "t.csv").read_text("utf-8").splitlines())
    return f"{float(mean['psnr']):.2f}"


def fine_tuning(data: Data) -> list[Table]:
    scenes, others = data.images("Kodak24"), data.images("Set12")
    with _scratch() as root, torch.enable_grad():
        _write_pairs(root / "train", scenes, 0)
        _write_pairs(root / "test", others, 1)
        rows = [["", "dB"], ["`gray`", _score("gray", root / "test")]]
        for label, targets in (("clean targets", "clean"), ("noisy targets", "again")):
            options = *_for_seconds(data.limit or 40), f"--data.noisy_targets={targets == 'again'}"
            folders = root / "train" / targets, root / "train" / "noisy", root / targets
            weights = _train("gray", *folders, *options)
            rows.append([f"trained further, on {label}", _score(weights, root / "test")])
    method = (
        f"{data.limit or 40} seconds of `vtv train` on {len(scenes)} pairs of 256² 12-bit TIFF from"
        f" {data.label('Kodak24')}, with white noise and row stripes of σ = 0.03 each. Scored on"
        f" {data.label('Set12')}."
    )
    return [Table("Fine-tuning on stripes", method, rows)]


def fine_tuning_real(data: Data) -> list[Table]:
    if data.root is None:
        return []
    pairs, test, seconds = data.root / "FMD/validate", data.root / "FMD/test", data.limit or 300
    with _scratch() as run, torch.enable_grad():
        weights = _train("gray-real", pairs / "clean", pairs / "noisy", run, *_for_seconds(seconds))
        rows = [
            ["`gray-real`", _score("gray-real", test)],
            ["trained further", _score(weights, test)],
        ]
    method = f"{seconds} seconds of `vtv train` on `FMD/validate`, scored on `FMD/test`."
    return [Table("Fine-tuning on micrographs", method, [["", "dB"], *rows])]


def _peak_of_run(root: Path) -> int:
    small = "--data.cache_megabytes=20", "--data.patch_size=16", "--trainer.max_epochs=1"
    _train("gray-small", root / "clean", root / "noisy", root / "run", *small)
    return peak()


def training_memory(data: Data) -> list[Table]:
    rows, scene = [["pairs of 256²", "peak memory, GB"]], data.images("Kodak24")[0]
    for count in (200, 2000):
        with _scratch() as root:
            _write_pairs(root, [scene] * (data.limit or count), 0)
            rows.append([str(data.limit or count), f"{alone(_peak_of_run, root) / 1e9:.2f}"])
    method = "One epoch of `vtv train`, with a cache of 20 MB that both folders overflow."
    return [Table("Memory in training", method, rows)]
