"""A picture of what a layer has learned."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..common.atomic import atomic_file
from ..layer import VTVSplitBregman

_SHOWN = 4  # channels, and iterations of learned filters


def layers_in(model: nn.Module) -> dict[str, VTVSplitBregman]:
    """By name, which is empty for a model that is one itself."""
    return {name: x for name, x in model.named_modules() if isinstance(x, VTVSplitBregman)}


@torch.no_grad()
def plot_parameters(model: nn.Module) -> Any:
    """Plot λ and γ by iteration and band, at the nominal noise level, with the filters below them.

    Args:
        model: A `VTVSplitBregman`, or a model that holds some. Of a layer with several scales, the
            finest is shown; of one with over four channels, their mean.

    Returns:
        A Matplotlib figure, which pyplot does not know of. Call its ``savefig``.

    Example:
        >>> figure = plot_parameters(VTVSplitBregman.from_pretrained("gray-small"))
        >>> len(figure.axes[0].lines)  # a line for each band
        9
    """
    from matplotlib.figure import Figure

    if not (layers := layers_in(model)):
        raise ValueError(f"model must hold a VTVSplitBregman; got {type(model).__name__}")
    tables = {name: [_by_channel(x.lam), _by_channel(x.gamma)] for name, x in layers.items()}
    banks = {name: _banks(x) for name, x in layers.items()}
    heights = [(2.6 * tables[name][0].shape[1], 0.7 + 0.6 * len(banks[name])) for name in layers]
    figure = Figure((10, sum(map(sum, heights))), layout="constrained")
    ratios = [x for pair in heights for x in pair]
    parts = figure.subfigures(len(ratios), squeeze=False, height_ratios=ratios).flat
    for name in layers:
        _draw_tables(next(parts), name, *tables[name])
        _draw_banks(next(parts), banks[name])
    return figure


def save_plot(model: nn.Module, path: Path) -> None:
    """If the model holds a layer."""
    if layers_in(model):
        with atomic_file(path, overwrite=True) as file:
            plot_parameters(model).savefig(file, format="png", dpi=110)


def _by_channel(table: torch.Tensor) -> torch.Tensor:
    """``(iterations, channels, bands)``."""
    table = table.float().cpu().reshape(len(table), -1, table.shape[-1])
    return table if table.shape[1] <= _SHOWN else table.mean(1, keepdim=True)


def _banks(layer: VTVSplitBregman) -> dict[str, torch.Tensor]:
    """``(m, h, w)`` of the first channel, by the iterations that they serve."""
    banks = layer.bank(torch.empty(0))[: layer.iterations, 0]
    if len(banks) == 1:
        return {"all": banks[0]}
    shown = torch.linspace(0, len(banks) - 1, _SHOWN).round().int().unique().tolist()
    return {str(k + 1): banks[k] for k in shown}


def _colors(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["turbo"]([(band + 0.5) / count for band in range(count)])


def _draw_tables(part: Any, name: str, lam: torch.Tensor, gamma: torch.Tensor) -> None:
    iterations, channels, bands = lam.shape
    grid = part.subplots(channels, 2, squeeze=False, sharex=True)
    for channel, row in enumerate(grid):
        for axes, symbol, table in zip(row, "λγ", (lam, gamma), strict=True):
            axes.set_prop_cycle(color=_colors(bands))
            axes.plot(range(1, iterations + 1), table[:, channel].numpy(), ".-")
            where = f" of {name}" * bool(name) + f", channel {channel}" * (channels > 1)
            axes.set(title=symbol + where, yscale="log" if table.min() > 0 else "linear")
            axes.xaxis.get_major_locator().set_params(integer=True)
    for axes in grid[-1]:
        axes.set_xlabel("iteration")


def _draw_banks(part: Any, banks: dict[str, torch.Tensor]) -> None:
    count = len(next(iter(banks.values())))
    grid = part.subplots(len(banks), count, squeeze=False)
    part.suptitle(
        "the filters, by iteration; each frame has the colour of its band's line", fontsize=10
    )
    for row, (label, bank) in zip(grid, banks.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, taps, color in zip(row, bank, _colors(count), strict=True):
            limit = taps.abs().max().item() or 1.0
            axes.imshow(taps.numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set(color=color, linewidth=2.5)
