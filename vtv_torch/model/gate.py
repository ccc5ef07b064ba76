"""The weights of the gate, which sets each band's threshold at each pixel."""

import math

import torch
from torch import Tensor, nn


class Gate(nn.Module):
    """One two-layer perceptron per iteration. `backends.reference.gate_factor` applies it.

    The last columns of each matrix make its bias, one for each of `coefficients.conditions`.
    """

    traits = 0  # as in layers that were pickled without any

    def __init__(self, rows: int, bands: int, units: int, window: int, traits: int = 0) -> None:
        super().__init__()
        self.radius, self.traits = window // 2, traits
        self.first = nn.Parameter(torch.empty(rows, units, 2 * bands + 2 + traits))
        self.second = nn.Parameter(torch.empty(rows, bands, units + 2 + traits))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Open the gate: every factor is 1."""
        nn.init.normal_(self.first, std=0.5 / math.sqrt(self.first.shape[-1]))
        nn.init.zeros_(self.second)

    def forward(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Both matrices, ``(iterations, samples, channels, outputs, inputs + 1)``."""
        count = 2 + self.traits

        def at_conditions(weight: Tensor) -> Tensor:
            weight = weight.to(conditions)[:, None, None]
            bias = (weight[..., -count:] * conditions[:, :, None]).sum(-1, keepdim=True)
            fixed = weight[..., :-count].expand(-1, *conditions.shape[:2], -1, -1)
            return torch.cat([fixed, bias], dim=-1)

        return at_conditions(self.first), at_conditions(self.second)
