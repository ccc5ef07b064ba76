"""The paper's figures, drawn from the outcomes of its experiments."""

from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from ..functional import feature_images
from ..metrics import psnr
from .experiments import Outcome


def _grid(rows: int, columns: int, side: float) -> tuple[Figure, Any]:
    figure = Figure((side * columns, (side + 0.25) * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _show(axes: Any, image: Tensor, title: str, low: float = 0, high: float = 1) -> None:
    axes.imshow(image.squeeze().numpy(), cmap="gray", vmin=low, vmax=high)
    axes.set_title(title, fontsize=9)
    axes.set_axis_off()


def comparison(outcomes: dict[str, Outcome]) -> Figure:
    """A row per image: clean, degraded, and each method's result."""
    figure, grid = _grid(len(outcomes), 2 + len(next(iter(outcomes.values())).results), 2.7)
    for row, (name, outcome) in zip(grid, outcomes.items(), strict=True):
        _show(row[0], outcome.clean, name)
        images = {"degraded": outcome.degraded}
        images |= {method: result.image.clamp(0, 1) for method, result in outcome.results.items()}
        for axes, (method, image) in zip(row[1:], images.items(), strict=True):
            _show(axes, image, f"{method}: {psnr(image, outcome.clean):.2f} dB")
    return figure


def features(outcome: Outcome) -> Figure:
    """The nine feature images before and after denoising with (17), each pair on one scale."""
    figure, grid = _grid(3, 6, 2.2)
    pair = {"noisy": outcome.degraded, "denoised": outcome.results["(17)"].image}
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
                residuals = outcome.results[method].residuals.numpy()
                axes.semilogy(range(1, len(residuals) + 1), residuals, label=name)
            axes.set(title=f"{task} with {method}", xlabel="iteration", ylabel="relative change")
            axes.legend()
    return figure
