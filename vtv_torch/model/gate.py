"""The weights of the gate, which sets each band's threshold at each pixel."""

import math

import torch
from torch import Tensor, nn


class Gate(nn.Module):
    """One two-layer perceptron per iteration. `backends.reference.gate_factor` applies it.

    The last columns of each matrix make its bias, one for each of `coefficients.conditions`.
    """

    def __init__(
        self, rows: int, bands: int, units: int, window: int, embedding_size: int = 0
    ) -> None:
        super().__init__()
        self.radius = window // 2
        self.first = nn.Parameter(torch.empty(rows, units, 2 * bands + 2 + embedding_size))
        self.second = nn.Parameter(torch.empty(rows, bands, units + 2 + embedding_size))
        self.reset_parameters()

    @property
    def embedding_size(self) -> int:
        return self.second.shape[-1] - self.first.shape[1] - 2

    def reset_parameters(self) -> None:
        """Every factor is 1."""
        nn.init.normal_(self.first, std=0.5 / math.sqrt(self.first.shape[-1]))
        nn.init.zeros_(self.second)

    def forward(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Both matrices, ``(iterations, samples, channels, outputs, inputs + 1)``."""
        count = conditions.shape[-1]

        def at_conditions(weight: Tensor) -> Tensor:
            weight = weight.to(conditions)[:, None, None]
            bias = (weight[..., -count:] * conditions[:, :, None]).sum(-1, keepdim=True)
            fixed = weight[..., :-count].expand(-1, *conditions.shape[:2], -1, -1)
            return torch.cat([fixed, bias], dim=-1)

        return at_conditions(self.first), at_conditions(self.second)
