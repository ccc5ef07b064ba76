"""More filters for brightness than for colour, from a bank of equal groups.

Each later channel of the image has one group, and the first has all the others.
"""

import torch
from torch import Tensor


def spread(u: Tensor, groups: int) -> Tensor:
    """``(N, C, H, W)``, with the first channel once for each of its groups."""
    spare = groups - u.shape[1]
    return torch.cat([u[:, :1].expand(-1, spare, -1, -1), u], dim=1) if spare > 0 else u


def merge(x: Tensor, channels: int, axis: int) -> Tensor:
    """Sum the first channel's groups along ``axis``."""
    spare = x.shape[axis] - channels
    if spare <= 0:
        return x
    first, others = x.split([spare + 1, channels - 1], axis)
    return torch.cat([first.sum(axis, keepdim=True), others], axis)
