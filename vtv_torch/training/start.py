"""The layer that a run starts from: a new one, a trained one, or a trained one made larger."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..arrays.models import Solver
from ..layer import VTVSplitBregman
from ..model import weights
from ..plug_and_play import PlugAndPlay
from .plots import layers_in


def starting_layer(given: dict[str, Any] | str | Path | nn.Module | None) -> Any:
    """`RestorationModule` describes what may be given."""
    if isinstance(given, nn.Module):
        if not isinstance(given, Solver) and not layers_in(given):
            raise ValueError(f"model.layer: a {type(given).__name__} holds no VTVSplitBregman")
        return given
    arguments = {"weights": given} if isinstance(given, str | Path) else dict(given or {})
    source = arguments.pop("weights", None)
    try:
        if source is None and "denoiser" in arguments:
            build = (
                PlugAndPlay.of_config if isinstance(arguments["denoiser"], dict) else PlugAndPlay
            )
            return build(**{"learnable": True, **arguments})
        if source is None:
            return VTVSplitBregman(**{"iterations": 8, "learnable": True, **arguments})
        if "denoiser" in weights.load(weights.locate(source))[0]:
            if arguments:
                raise ValueError(f"a trained PlugAndPlay takes no {', '.join(arguments)}")
            return weights.build(PlugAndPlay, weights.locate(source), {"learnable": True})
        trained = VTVSplitBregman.from_pretrained(source)
        return revised(trained, **arguments) if arguments else trained
    except (TypeError, ValueError) as error:
        raise ValueError(f"model.layer: {error}") from None


def revised(trained: VTVSplitBregman, **arguments: Any) -> VTVSplitBregman:
    """A layer with other arguments, which starts from all the weights of ``trained``.

    It may have more scales, or any number of iterations, which begin as copies; and a meter, more
    units in its gate, or filters for colour, which begin at zero, so that the result is unchanged.
    """
    layer = VTVSplitBregman(**{**trained.config, **arguments})
    new = dict(layer.named_parameters())
    with torch.no_grad():
        for name, old in trained.named_parameters():
            try:
                _inherit(name, old, new[name], trained, layer)
            except (KeyError, RuntimeError):
                raise ValueError(
                    f"the trained {name} does not fit a layer with {arguments}"
                ) from None
    return layer


def _inherit(
    name: str, old: Tensor, new: Tensor, trained: VTVSplitBregman, layer: VTVSplitBregman
) -> None:
    """Copy ``old`` into its place in ``new``. It is a `RuntimeError` if it has none."""
    if name.startswith("meter"):
        new.view(old.shape).copy_(old)
        return
    # The coarsest scale has no row of `trust`, so one that is new starts at zero.
    old = old[[row for row in _rows(trained, layer) if row < len(old)]]
    new, bank = new[: len(old)], trained.bank.given.shape
    if layer.settings.chroma_filters and not trained.settings.color:
        new = new if name.startswith(("gate", "trust")) else new[:, :, : bank[1]]
    elif bank != layer.bank.given.shape:
        raise RuntimeError(name)
    if trained.gate is not None and layer.gate is not None and name.startswith("gate"):
        _inherit_gate(
            old, new, (trained.gate.embedding_size, layer.gate.embedding_size), name == "gate.first"
        )
    else:
        new.narrow(-1, 0, old.shape[-1]).copy_(old)


def _inherit_gate(old: Tensor, new: Tensor, embeddings: tuple[int, int], first: bool) -> None:
    """The trained outputs give no weight to new inputs. New outputs keep their initial values."""
    new = new.narrow(1, 0, old.shape[1]).zero_()
    (weights, bias), (inputs, biases) = (
        x.tensor_split([x.shape[-1] - 2 - count], dim=-1)
        for x, count in zip((old, new), embeddings, strict=True)
    )
    if first:  # each band's own length, and then its surroundings'
        inputs, weights = inputs.unflatten(-1, (2, -1)), weights.unflatten(-1, (2, -1))
    for place, values in ((inputs, weights), (biases, bias)):
        place.narrow(-1, 0, values.shape[-1]).copy_(values)


def _rows(trained: VTVSplitBregman, layer: VTVSplitBregman) -> list[int]:
    """For each iteration of each scale, the trained one that is as far through its own scale."""
    if layer.settings.scales < trained.settings.scales:
        raise RuntimeError("fewer scales")
    old, rows = trained.settings.counts(trained.iterations), []
    for scale, count in enumerate(layer.settings.counts(layer.iterations)):
        like = min(scale, len(old) - 1)
        first, last = sum(old[:like]), old[like] - 1
        rows += [first + round(k * last / max(count - 1, 1)) for k in range(count)]
    return rows


def is_trained(model: nn.Module) -> bool:
    """Whether λ has moved from its start, which is zero."""
    learned = (layer.strength.learned for layer in layers_in(model).values())
    return any(x is not None and bool(x.any()) for x in learned)
