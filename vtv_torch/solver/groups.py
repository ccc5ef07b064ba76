"""More filters for brightness than for colour, from a step that gives each channel as many.

The bank is cut into equal groups. Each later channel has one, and the first has all the others.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backends import Stage

Step = Callable[[Tensor, Tensor | None, Stage], tuple[Tensor, Tensor]]


def merge(x: Tensor, channels: int, axis: int) -> Tensor:
    """Sum the first channel's groups along ``axis``."""
    spare = x.shape[axis] - channels
    if spare <= 0:
        return x
    first, others = x.split([spare + 1, channels - 1], axis)
    return torch.cat([first.sum(axis, keepdim=True), others], axis)


def stepper(step: Step, spare: int) -> Step:
    """``step`` for a bank that has ``spare`` more groups than the image has channels."""

    def grouped(u: Tensor, b: Tensor | None, stage: Stage) -> tuple[Tensor, Tensor]:
        pull, b = step(torch.cat([u[:, :1].expand(-1, spare, -1, -1), u], dim=1), b, stage)
        return merge(pull, u.shape[1], axis=1), b

    return grouped if spare else step
