"""The layer that a run starts from: a new one, a trained one, or a trained one made larger."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..layer import VTVSplitBregman


def starting_layer(given: dict[str, Any] | str | Path | VTVSplitBregman | None) -> VTVSplitBregman:
    """`RestorationModule` describes what may be given."""
    if isinstance(given, VTVSplitBregman):
        return given
    arguments = {"weights": given} if isinstance(given, str | Path) else dict(given or {})
    source = arguments.pop("weights", None)
    try:
        if source is None:
            return VTVSplitBregman(**{"iterations": 8, "learnable": True, **arguments})
        trained = VTVSplitBregman.from_pretrained(source)
        return revised(trained, **arguments) if arguments else trained
    except (TypeError, ValueError) as error:
        raise ValueError(f"model.layer: {error}") from None


def revised(trained: VTVSplitBregman, **arguments: Any) -> VTVSplitBregman:
    """A layer with other arguments and the same weights. Each new scale starts as a copy."""
    layer = VTVSplitBregman(**{**trained.config, **arguments})
    grown = trained.meter is None and layer.meter is not None
    new = dict(layer.named_parameters())
    with torch.no_grad():
        for name, old in trained.named_parameters():
            weight = _grown(old, new[name], layer.settings.scales) if grown and name in new else old
            if name not in new or weight.shape != new[name].shape:
                raise ValueError(f"the trained {name} does not fit a layer with {arguments}")
            new[name].copy_(weight)
    return layer


def _grown(weight: Tensor, like: Tensor, scales: int) -> Tensor:
    """Rows for every scale, and zeros for the meter's traits."""
    traits = weight.new_zeros(*weight.shape[:-1], max(0, like.shape[-1] - weight.shape[-1]))
    return torch.cat([torch.cat([weight, traits], dim=-1)] * scales)


def is_trained(layer: VTVSplitBregman) -> bool:
    """Whether λ has moved from its start, which is zero."""
    learned = layer.weight.learned
    return learned is not None and bool(learned.any())
