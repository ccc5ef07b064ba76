"""An orthonormal opponent colour space. White noise stays white in it, at the same level."""

import math

import torch
from torch import Tensor

LUMA = (0.299, 0.587, 0.114)  # how R, G and B make the grey of JPEG, and of Pillow
_R2, _R3, _R6 = math.sqrt(2), math.sqrt(3), math.sqrt(6)


def to_opponent(rgb: Tensor) -> Tensor:
    """``(..., 3, H, W)`` from RGB to brightness, red-blue and green-magenta."""
    r, g, b = rgb.unbind(-3)
    ends = r + b
    return torch.stack([(ends + g) / _R3, (r - b) / _R2, ends.sub(g, alpha=2) / _R6], dim=-3)


def from_opponent(image: Tensor) -> Tensor:
    """The inverse of `to_opponent`."""
    light, warm, magenta = image.unbind(-3)
    light = light / _R3
    ends, green = light.add(magenta, alpha=1 / _R6), light.sub(magenta, alpha=2 / _R6)
    return torch.stack([ends.add(warm, alpha=1 / _R2), green, ends.sub(warm, alpha=1 / _R2)], -3)
