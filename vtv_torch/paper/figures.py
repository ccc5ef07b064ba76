"""The paper's figures, drawn from the outcomes of its experiments."""

from typing import Any

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from ..functional import feature_images
from ..metrics import psnr
from .experiments import Outcome


def _grid(rows: int, columns: int, side: float) -> tuple[Figure, Any]:
    figure = Figure((side * columns, (side + 0.25) * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _show(axes: Any, image: Tensor, title: str, low: float = 0, high: float = 1) -> None:
    axes.imshow(image.squeeze().numpy(), cmap="gray", vmin=low, vmax=high, interpolation="none")
    axes.set_title(title, fontsize=9)
    axes.set_axis_off()


def _detail(clean: Tensor) -> tuple[slice, slice]:
    """The square, a quarter of the shorter side, that has the most edges."""
    side = max(1, min(clean.shape[1:]) // 4)
    edges = F.avg_pool2d(torch.stack(torch.gradient(clean[0])).norm(dim=0)[None], side, 4)[0]
    top, left = (4 * x for x in divmod(int(edges.argmax()), edges.shape[1]))
    return slice(top, top + side), slice(left, left + side)


def comparison(outcomes: dict[str, Outcome]) -> Figure:
    """Two rows per image: clean, degraded and each method's result; and a detail of each."""
    figure, grid = _grid(2 * len(outcomes), 1 + len(next(iter(outcomes.values())).images), 2.6)
    for k, (name, outcome) in enumerate(outcomes.items()):
        titles = [
            name,
            *(f"{m}: {psnr(x, outcome.clean):.2f} dB" for m, x in outcome.images.items()),
        ]
        images, window = [outcome.clean, *outcome.images.values()], _detail(outcome.clean)
        for column, (image, title) in enumerate(zip(images, titles, strict=True)):
            _show(grid[2 * k, column], image, title)
            _show(grid[2 * k + 1, column], image[0][window], "")
    return figure


def features(outcome: Outcome) -> Figure:
    """The nine feature images before and after denoising with (17), each pair on one scale."""
    figure, grid = _grid(3, 6, 2.2)
    pair = {"noisy": outcome.images["degraded"], "denoised": outcome.images["(17)"]}
    bands = {name: feature_images(image[0], boundary="periodic") for name, image in pair.items()}
    for half, (name, images) in enumerate(bands.items()):
        for i, image in enumerate(images):
            reach = 3 * bands["noisy"][i].std().item()
            limits = (-reach, reach) if i else (0, 1)
            _show(grid[i // 3, 3 * half + i % 3], image, f"{name}, $F_{i + 1}$", *limits)
    return figure


def convergence(tasks: dict[str, dict[str, Outcome]]) -> Figure:
    """The relative change per iteration, for each task and update."""
    figure, grid = _grid(len(tasks), 2, 4.0)
    for row, (task, outcomes) in zip(grid, tasks.items(), strict=True):
        for axes, method in zip(row, ("(13)", "(17)"), strict=True):
            for name, outcome in outcomes.items():
                residuals = outcome.residuals[method].numpy()
                axes.semilogy(range(1, len(residuals) + 1), residuals, label=name)
            axes.set(title=f"{task} with {method}", xlabel="iteration", ylabel="relative change")
            axes.legend()
    return figure
