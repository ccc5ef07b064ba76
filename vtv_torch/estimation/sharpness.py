"""How sharp a picture's edges are, and whether a blur would allow that."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .smoothing import dilated, smooth

_FINE, _COARSE = 0.8, 2.0  # pixels of smoothing
_STRONG = 0.97  # the quantile of the gradient above which a pixel is on an edge
_DIRECTIONS = 8


def slopes(plane: Tensor, width: float) -> Tensor:
    """The central differences ``(2, H, W)`` of ``(H, W)`` under a Gaussian."""
    return torch.stack(torch.gradient(smooth(plane[None, None], width)[0, 0]))


def edge_width(plane: Tensor, usable: Tensor) -> float:
    """The standard deviation of the Gaussian that the strong edges look blurred by.

    A step under a Gaussian has a slope of one over its width, so the slopes after two further
    smoothings give that width, whatever the step's height.
    """
    fine, coarse = (dilated(slopes(plane, x).norm(dim=0), 1) * usable for x in (_FINE, _COARSE))
    strong = coarse >= coarse.flatten().quantile(_STRONG).clamp_min(1e-9)
    if not strong.any():
        return 0.0
    ratio = (fine / coarse)[strong].quantile(0.6).item() ** 2
    # The central difference is itself a blur, with a variance of a third.
    return math.sqrt(max(0.0, (_COARSE**2 - ratio * _FINE**2) / max(ratio - 1, 0.05) - 1 / 3))


def steepness(plane: Tensor, usable: Tensor, kernel: Tensor) -> float:
    """The steepest slopes, as a share of what this blur leaves of the contrast around them.

    Well above 1, in any direction, the picture cannot have been through it.
    """
    reach = len(kernel) + 5
    contrast = dilated(plane, reach) + dilated(-plane, reach)
    contrast = contrast.clamp_min(0.3 * (plane.max() - plane.min()))
    turns = torch.arange(_DIRECTIONS) * (math.pi / _DIRECTIONS)
    along = torch.stack([turns.sin(), turns.cos()], dim=1).to(plane.dtype)
    seen = (along @ (slopes(plane, _FINE) * (usable / contrast)).flatten(1)).abs()
    most = (along @ slopes(F.pad(kernel, [5] * 4), _FINE).flatten(1)).abs().sum(1) / 2
    return (seen.topk(seen.shape[1] // 1000 + 1).values[:, -1] / most).max().item()
