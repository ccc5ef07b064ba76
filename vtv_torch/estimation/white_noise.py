"""Estimate the level of white noise from the noisy image alone."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.tracing import at_most, is_exporting

BLOCK = 8
_SELECTIVITY = 3.0  # how strongly the flattest blocks are preferred


def cosines(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II matrix."""
    n = torch.arange(size, dtype=like.dtype, device=like.device)
    return F.normalize(torch.cos(n[:, None] * (n + 0.5) * (math.pi / size)), dim=1)


def block_shape(image: Tensor, size: int) -> list[int]:
    """``size`` each way, or the image's side if that is less."""
    sides = image.shape[2:]
    if torch.compiler.is_compiling() and not is_exporting():
        # Symbolic blocks take minutes to compile. So a narrower image gets a graph of its own.
        return [size if side >= size else side for side in sides]
    return [at_most(side, size) for side in sides]


def _blocks(x: Tensor, h: int, w: int) -> Tensor:
    """``(samples, blocks, h, w)``, from all channels."""
    rows, columns = x.shape[2] // h, x.shape[3] // w
    x = x[..., : rows * h, : columns * w].reshape(x.shape[0], x.shape[1] * rows, h, columns, w)
    return x.transpose(2, 3).flatten(1, 2)


def _variance(image: Tensor, observed: Tensor, size: int, share: float) -> tuple[Tensor, Tensor]:
    """Each sample's noise variance from its whole blocks, and the share of blocks that are whole.

    Under white noise a block's DCT coefficients are independent. So the low frequencies can pick
    out the flat blocks without biasing what the high frequencies measure there.
    """
    h, w = block_shape(image, size)
    blocks, whole = _blocks(image, h, w), _blocks(observed, h, w).flatten(2).all(2)
    energy = (cosines(h, image) @ (blocks - blocks[..., :1, :1]) @ cosines(w, image).mT).square()
    order = torch.arange(h, device=image.device)[:, None] + torch.arange(w, device=image.device)
    high = order > (h + w - 2) // 2
    bands = ~high & (order > 0), high
    low, fine = ((energy * x).sum((2, 3)) / x.sum().clamp_min(1) for x in bands)

    # Clipped and constant areas have lost their noise. They count only if there is little else.
    pixels = blocks.flatten(2)
    least, most = pixels.amin((1, 2), keepdim=True), pixels.amax((1, 2), keepdim=True)
    ends = (pixels == least) | (pixels == most)
    intact = whole & (ends.sum(2) < 2) & (low + fine > 0)
    enough = 4 * intact.sum(1, keepdim=True) > whole.sum(1, keepdim=True)
    usable = intact | (whole & ~enough)

    weights = usable.to(image.dtype) / usable.sum(1, keepdim=True).clamp_min(1)
    variance = (weights * fine).sum(1, keepdim=True)
    whiteness = fine / torch.maximum(low, fine).clamp_min(1e-20)  # An edge has little.
    floor = (weights * fine * whiteness.square()).sum(1, keepdim=True) * ~enough * share**2
    for _ in range(6):
        score = -_SELECTIVITY * low / (variance + 1e-6 * low + 1e-20)
        weights = torch.where(usable, score, -1e9).softmax(1) * usable
        variance = (weights * fine).sum(1, keepdim=True)
    return torch.maximum(variance, floor)[:, 0], whole.to(image.dtype).mean(1)


def white_level(image: Tensor, mask: Tensor | None, least: float = 0.0) -> Tensor:
    """The level of white noise in each sample of ``(samples, channels, [D,] H, W)``.

    Where most blocks are constant or clipped, it is at ``least`` this share of their white detail.
    """
    if image.numel() == 0:
        return image.new_zeros(image.shape[0])
    observed = image.isfinite() if mask is None else image.isfinite() & mask
    image, observed = torch.where(observed, image, 0).flatten(1, -3), observed.flatten(1, -3)
    variance, share = _variance(image, observed, BLOCK, least)
    if mask is not None:  # scattered holes leave no large block whole
        variance = torch.where(share > 0.05, variance, _variance(image, observed, 2, least)[0])
    return torch.where(variance > 0, variance.clamp_min(1e-30).sqrt(), 0)
