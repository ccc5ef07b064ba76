"""The weights of the gate, which sets each band's threshold at each pixel."""

import math

import torch
from torch import Tensor, nn


class Gate(nn.Module):
    """One two-layer perceptron per iteration. `backends.reference.gate_factor` applies it.

    The last two columns of each matrix are its bias, and that bias's slope in ``log σ``.
    """

    def __init__(self, iterations: int, bands: int, units: int, window: int) -> None:
        super().__init__()
        self.radius = window // 2
        self.first = nn.Parameter(torch.empty(iterations, units, 2 * bands + 2))
        self.second = nn.Parameter(torch.empty(iterations, bands, units + 2))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Open the gate: every factor is 1."""
        nn.init.normal_(self.first, std=0.5 / math.sqrt(self.first.shape[-1]))
        nn.init.zeros_(self.second)

    def forward(self, log_level: Tensor) -> tuple[Tensor, Tensor]:
        """Both matrices for each iteration, at the levels ``(samples, channels)``."""

        def at_level(weight: Tensor) -> Tensor:
            weight = weight.to(log_level)[:, None, None]
            bias = weight[..., -2:-1] + weight[..., -1:] * log_level[..., None, None]
            return torch.cat([weight[..., :-2].expand(-1, *log_level.shape, -1, -1), bias], dim=-1)

        return at_level(self.first), at_level(self.second)
