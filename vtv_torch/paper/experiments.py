"""Tables 1 and 2 of Wang et al., arXiv:1708.07601, run again."""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..io import example_path, read_image
from ..kernels import blur, motion_kernel
from ..layer import VTVSplitBregman
from ..metrics import psnr
from ..model.presets import PAPER_SIGMA
from ..plug_and_play import PlugAndPlay
from ..solver import Result
from . import baselines

OTHER_COPY = "cameraman*"  # the paper used another copy of this picture
_SET12 = {OTHER_COPY: "01.png", "house": "02.png", "couple": "12.png", "boat": "10.png"}
_STAND_INS = ("camera", "astronaut", "brick")

# As the paper prints them: the PSNR of its images 1 to 4, which are those of `_SET12` in order; and
# for all its six images, the average and the seconds in MATLAB.
_PRINTED = {
    "denoise": {
        "degraded": (20.45, 20.04, 20.07, 20.15, 20.17, None),
        "SB": (27.05, 30.20, 25.64, 26.16, 27.43, 3.09),
        "DTCWT": (26.21, 28.45, 25.28, 25.78, 26.66, 0.49),
        "LCHMM": (27.14, 29.78, 26.00, 26.47, 27.57, None),
        "l0-WF": (27.63, 31.17, 25.88, 26.40, 27.88, 12.40),
        "(13)": (27.35, 30.63, 26.38, 26.66, 27.89, 10.00),
        "(17)": (27.81, 30.99, 26.36, 26.69, 28.06, 4.02),
    },
    "deblur": {
        "degraded": (21.43, 26.50, 22.75, 22.57, 23.36, None),
        "l0-WF": (26.25, 32.55, 25.60, 25.39, 27.60, 26.67),
        "EDWF": (26.16, 31.77, 25.44, 25.31, 27.32, 141.34),
        "(13)": (26.72, 32.56, 25.94, 25.78, 27.84, 7.67),
        "(17)": (26.85, 32.61, 25.98, 25.82, 27.91, 7.76),
    },
}
_ROWS = (*_SET12, "average", "seconds")
LEARNED = {"denoise": "gray", "deblur": "gray-deblur"}
TASKS = tuple(_PRINTED)


class Outcome(NamedTuple):
    """One image in one task: the pictures of the first noise draw, and the means over all."""

    clean: Tensor
    images: dict[str, Tensor]  # the degraded one, and each method's
    residuals: dict[str, Tensor]  # the relative change in each iteration of the layers
    psnr: dict[str, float]
    seconds: dict[str, float]  # on the plain torch path
    with_kernels: dict[str, float]  # the layers' seconds as they run by default


def printed(task: str, row: str) -> dict[str, float]:
    """The paper's row for an image, ``"average"`` or ``"seconds"``. Any other is empty."""
    columns = _PRINTED[task].items() if row in _ROWS else ()
    return {name: x for name, column in columns if (x := column[_ROWS.index(row)]) is not None}


def load_images(data: Path | None) -> dict[str, Tensor]:
    """The paper's images ``(1, 256, 256)`` from Set12, or else stand-ins of the same size."""
    paths = {name: example_path(name) for name in _STAND_INS}
    if data is not None:
        folder = data / "Set12" if (data / "Set12").is_dir() else data
        paths = {name: folder / file for name, file in _SET12.items()}
    images = {}
    for name, path in paths.items():
        image = read_image(path, channels=1)
        if image.shape[1:] not in ((256, 256), (512, 512)):
            raise ValueError(f"{path}: is not from Set12, whose pictures are 256² or 512²")
        step = image.shape[1] // 256
        images[name] = image[:, ::step, ::step]
    return images


def degrade(clean: Tensor, task: str, seed: int) -> tuple[Tensor, Tensor | None]:
    """The paper's input for a task, and its kernel."""
    generator = torch.Generator().manual_seed(seed)
    noise = PAPER_SIGMA[task] * torch.randn(clean.shape, generator=generator)
    if task == "denoise":
        return ((clean + noise).clamp(0, 1) * 255).round() / 255, None
    kernel = motion_kernel(9)
    return blur(clean, kernel, periodic=True) + noise, kernel


@functools.cache
def _layers(task: str, backend: str) -> dict[str, VTVSplitBregman]:
    layers = {f"({x})": VTVSplitBregman.from_paper(task, x, backend=backend) for x in (13, 17)}
    paper: dict[str, Any] = {
        "tol": 5e-4,
        "boundary": "periodic",
        "start": "zero",
        "backend": backend,
    }
    rof = VTVSplitBregman(19 / 255, 1.0, 300, filters="identity", isotropic=True, **paper)
    return layers | {"SB": rof} if task == "denoise" else layers


def _methods(task: str, kernel: Any, backend: str) -> dict[str, Callable[[Tensor], Any]]:
    """In the order of the paper's columns."""
    methods: dict[str, Callable[[Tensor], Any]] = {
        "degraded": lambda f: f,
        "DTCWT": baselines.dtcwt,
        "LCHMM": baselines.lchmm,
        "l0-WF": lambda f: baselines.l0_wavelet_frame(f, kernel),
        "EDWF": lambda f: baselines.edge_driven_wavelet_frame(f, kernel),
    }
    methods |= {
        k: functools.partial(x.solve, kernel=kernel) for k, x in _layers(task, backend).items()
    }
    return {name: methods[name] for name in _PRINTED[task]}


def _timed(method: Callable[[Tensor], Any], inputs: Sequence[Tensor]) -> tuple[list[Any], float]:
    """The results, and the mean seconds after a small call that loads and compiles."""
    method(inputs[0][:, :32, :32])
    start = time.perf_counter()
    return [method(f) for f in inputs], (time.perf_counter() - start) / len(inputs)


@functools.cache
def _learned(task: str) -> Any:
    return (VTVSplitBregman if task == "denoise" else PlugAndPlay).from_pretrained(LEARNED[task])


@torch.no_grad()
def run_experiment(clean: Tensor, task: str, draws: int, learned: bool = False) -> Outcome:
    """Run each method, and if asked a ``learned`` model, on ``draws`` noisy versions."""
    inputs, (kernel, *_) = zip(*(degrade(clean, task, seed) for seed in range(draws)), strict=True)
    outcome, methods = Outcome(clean, {}, {}, {}, {}, {}), _methods(task, kernel, "torch")
    for name, method in methods.items():
        results, outcome.seconds[name] = _timed(method, inputs)
        if isinstance(results[0], Result):
            outcome.residuals[name] = results[0].residuals.flatten()
            outcome.with_kernels[name] = _timed(_methods(task, kernel, "auto")[name], inputs)[1]
            results = [x.image for x in results]
        _record(outcome, name, results)
    del outcome.seconds["degraded"]
    if learned:
        model = functools.partial(
            _learned(task), sigma=PAPER_SIGMA[task], kernel=kernel, data_range=1
        )
        results, outcome.with_kernels[LEARNED[task]] = _timed(model, inputs)
        _record(outcome, LEARNED[task], results)
    return outcome


def _record(outcome: Outcome, name: str, results: list[Tensor]) -> None:
    images = torch.stack(results)
    images = images if name == "degraded" else images.clamp(0, 1)
    outcome.images[name], outcome.psnr[name] = images[0], psnr(images, outcome.clean).mean().item()
