"""Tables 1 and 2 of Wang et al., arXiv:1708.07601, run again."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..io import example_path, read_image
from ..kernels import blur, motion_kernel
from ..layer import VTVSplitBregman
from ..metrics import psnr
from ..model.presets import PAPER_SIGMA
from ..solver import Result

OTHER_COPY = "cameraman*"  # the paper used another copy of this picture
_SET12 = {OTHER_COPY: "01.png", "house": "02.png", "couple": "12.png", "boat": "10.png"}
_STAND_INS = ("camera", "astronaut", "brick")

# PSNR as the paper prints it, for its images 1 to 4: those of `_SET12`, in order.
_PRINTED = {
    "denoise": {
        "degraded": (20.45, 20.04, 20.07, 20.15),
        "SB": (27.05, 30.20, 25.64, 26.16),
        "(13)": (27.35, 30.63, 26.38, 26.66),
        "(17)": (27.81, 30.99, 26.36, 26.69),
        "DTCWT": (26.21, 28.45, 25.28, 25.78),
        "LCHMM": (27.14, 29.78, 26.00, 26.47),
        "l0-WF": (27.63, 31.17, 25.88, 26.40),
    },
    "deblur": {
        "degraded": (21.43, 26.50, 22.75, 22.57),
        "(13)": (26.72, 32.56, 25.94, 25.78),
        "(17)": (26.85, 32.61, 25.98, 25.82),
        "l0-WF": (26.25, 32.55, 25.60, 25.39),
        "EDWF": (26.16, 31.77, 25.44, 25.31),
    },
}
TASKS = tuple(_PRINTED)


class Outcome(NamedTuple):
    """One image in one task: the pictures of the first noise draw, and the mean PSNR of all."""

    clean: Tensor
    degraded: Tensor
    results: dict[str, Result]
    psnr: dict[str, float]


def printed(task: str, image: str) -> dict[str, float]:
    """The paper's row for an image, which is empty if it is not one of the paper's."""
    if image not in _SET12:
        return {}
    return {name: column[list(_SET12).index(image)] for name, column in _PRINTED[task].items()}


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


def _methods(task: str) -> dict[str, VTVSplitBregman]:
    methods = {f"({equation})": VTVSplitBregman.from_paper(task, equation) for equation in (13, 17)}
    if task == "deblur":
        return methods
    as_in_the_paper: dict[str, Any] = {"tol": 5e-4, "boundary": "periodic", "start": "zero"}
    rof = VTVSplitBregman(19 / 255, 1.0, 300, filters="identity", isotropic=True, **as_in_the_paper)
    return {"SB": rof} | methods


def run_experiment(clean: Tensor, task: str, draws: int) -> Outcome:
    """Run each method on ``draws`` noisy versions of ``clean``."""
    inputs, kernels = zip(*(degrade(clean, task, seed) for seed in range(draws)), strict=True)
    degraded = torch.stack(inputs)
    scores, results = {"degraded": psnr(degraded, clean).mean().item()}, {}
    for name, layer in _methods(task).items():
        image, iterations, residuals = layer.solve(degraded, kernel=kernels[0])
        scores[name] = psnr(image.clamp(0, 1), clean).mean().item()
        results[name] = Result(image[0], iterations[0], residuals[: int(iterations[0]), 0])
    return Outcome(clean, degraded[0], results, scores)
