"""What is done to pictures in more than one instrument."""

import io
import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from ...solver.color import LUMA
from ..draws import bernoulli, integer, one_of


class Shot(NamedTuple):
    """One exposure, and what the same instrument would give without noise."""

    clean: Tensor
    noisy: Tensor


def smooth(x: Tensor, sigma: float, down: float | None = None) -> Tensor:
    """Blur ``(..., H, W)`` by a Gaussian, with another width ``down`` the columns if given."""

    def matrix(side: int, width: float) -> Tensor:
        steps = torch.arange(side, dtype=x.dtype)
        distance = (steps[:, None] - steps).abs() / max(width, 1e-3)
        weights = (-0.5 * distance.clamp_max(5).square()).exp() * (distance < 5)
        return weights / weights.sum(1, keepdim=True)

    rows = matrix(x.shape[-2], sigma if down is None else down)
    return rows @ x @ matrix(x.shape[-1], sigma).T


def resize(x: Tensor, size: tuple[int, int]) -> Tensor:
    if x.shape[-2:] == size:
        return x
    shrinks = size[0] < x.shape[-2]
    return F.interpolate(x[None], size, mode="bicubic", antialias=shrinks)[0]


def rms(x: Tensor) -> float:
    return math.sqrt(x.square().mean().item()) + 1e-9


def to_bytes(x: Tensor) -> Tensor:
    """Clip, and round to 8 bits."""
    return (x.clamp(0, 1) * 255).round() / 255


def from_pillow(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1).float() / 255


def jpeg(shot: Shot, quality: int) -> Shot:
    """Through JPEG, with any chroma subsampling. Half of the time, its grid is off the corner.

    The clean picture keeps its brightness, and loses the detail of colour that JPEG does not store.
    The mean of many shots lacks that too, and a model that learned to invent it would add fringes.
    """
    top, left = (integer(0, 15), integer(0, 15)) if bernoulli(0.5) else (0, 0)
    subsampling = one_of((0, 1, 2, 2))

    def compress(x: Tensor) -> Tensor:
        x = F.pad(x, (left, 0, top, 0), mode="replicate")
        pixels = (x.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(-1).numpy()
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=subsampling)
        return from_pillow(Image.open(file))[:, top:, left:]

    clean = shot.clean
    if len(clean) == 3:
        lost = clean - compress(clean)
        lost = lost - torch.einsum("c,chw->hw", torch.tensor(LUMA), lost)
        clean = (clean - lost + smooth(lost, 4)).clamp(0, 1)  # its broad errors average out
    return Shot(clean, compress(shot.noisy))
