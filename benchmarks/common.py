"""What the measurements share: the pictures and the clock."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vtv_torch import VTVSplitBregman, metrics
from vtv_torch.io import example_path, list_images, read_image

PHOTOS = ("astronaut", "coffee", "chelsea", "rocket")
SIGMA = 25 / 255
FRONTIER = "Quality and time"  # how the titles of the chart's tables begin


@dataclass(frozen=True)
class Data:
    """The research sets in ``root``, or without them scikit-image's photographs."""

    root: Path | None
    limit: int | None
    baseline: Path | None = None  # a checkout of an earlier version

    @property
    def is_whole(self) -> bool:
        """Whether a score can stand beside published ones."""
        return self.root is not None and self.limit is None

    def label(self, name: str) -> str:
        if self.root is None:
            return "example pictures"
        return name if self.limit is None else f"the first {self.limit} of {name}"

    def images(self, name: str, channels: int = 1) -> list[Tensor]:
        if self.root is None:
            return photos(channels)[: self.limit]
        return [read_image(path, channels) for path in list_images(self.root / name)[: self.limit]]

    def for_tuning(self) -> list[Tensor]:
        if self.root is None:
            return [read_image(example_path("camera"))[:, 100:280, 200:380]]
        return [read_image(path) for path in list_images(self.root / "Train400")[::40]]


def models(*names: str) -> dict[str, VTVSplitBregman]:
    """The fixed layer, and these shipped ones."""
    return {"fixed": VTVSplitBregman()} | {x: VTVSplitBregman.from_pretrained(x) for x in names}


def photos(channels: int) -> list[Tensor]:
    return [read_image(example_path(name), channels) for name in PHOTOS]


def add_noise(images: list[Tensor], sigma: float) -> list[Tensor]:
    """Unclipped, as `vtv evaluate` draws it."""
    noise = torch.Generator().manual_seed(0)
    return [image + sigma * torch.randn(image.shape, generator=noise) for image in images]


def psnr(restored: Tensor, clean: Tensor) -> float:
    return metrics.psnr(restored.clamp(0, 1), clean).item()


def mean_psnr(restored: list[Tensor], clean: list[Tensor]) -> float:
    return statistics.mean(map(psnr, restored, clean))


def race(
    calls: Mapping[str, Callable[[], Any]], rounds: int, warm: bool = False
) -> dict[str, float]:
    """Median milliseconds. The calls take turns, so that a change in load falls on all alike.

    If ``warm``, a timed call follows one of its own kind, as a training step does.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            if warm:
                call()
            start = time.perf_counter()
            call()
            times[name].append(1000 * (time.perf_counter() - start))
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def contest(
    methods: Mapping[str, Callable[[Tensor], Tensor]],
    degraded: list[Tensor],
    clean: list[Tensor],
) -> dict[str, tuple[float, float]]:
    """Each method's mean milliseconds and PSNR. They take turns on each image."""
    for method in methods.values():
        method(degraded[0][:, :64, :64])
    scores: dict[str, list[tuple[float, float]]] = {name: [] for name in methods}
    for f, reference in zip(degraded, clean, strict=True):
        for name, method in methods.items():
            start = time.perf_counter()
            restored = method(f)
            scores[name].append((1000 * (time.perf_counter() - start), psnr(restored, reference)))
    return {
        name: (statistics.mean(ms for ms, _ in each), statistics.mean(db for _, db in each))
        for name, each in scores.items()
    }
