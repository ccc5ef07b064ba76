"""Each sample's own noise level, differentiably, and for any size at a bounded cost."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.tracing import at_most
from .smoothing import smooth
from .white_noise import BLOCK, block_shape, white_level

_BLOCKS = 512  # They give the level to about 1%.
_OF_DETAIL = 0.25  # of the root mean square of the noise-like detail, if most of a sample is flat
_LEAST = 1e-3  # of the span, for a sample whose variation no block shows
_REACH = 4.0  # the width in pixels of the Gaussian that a local level is taken under
_ROUNDS = 3  # how often a local level is found
_LIMIT, _KEPT = 4.0, 0.92  # in variances; and what that leaves of Gaussian noise's mean square
_UNSEEN = 0.02  # the weight of the sample's level, which stands where no detail was observed


def _some_blocks(x: Tensor) -> Tensor:
    """``(samples, blocks, h, w)``, evenly spread over the planes of ``(samples, planes, H, W)``."""
    _, planes, height, width = x.shape
    h, w = block_shape(x, BLOCK)
    rows, columns = height // h, width // w
    total = planes * rows * columns
    count = at_most(total, _BLOCKS)
    block = torch.arange(count, device=x.device) * total // count
    line = block // columns
    plane = line // rows
    first = (plane * height + (line - plane * rows) * h) * width + (block - line * columns) * w
    inside = torch.arange(h, device=x.device)[:, None] * width + torch.arange(w, device=x.device)
    chosen = x.flatten(1).index_select(1, (first[:, None, None] + inside).flatten())
    return chosen.reshape(x.shape[0], count, h, w)


def own_level(image: Tensor, mask: Tensor | None, quick: bool = True) -> Tensor:
    """The white noise in each sample of an image on about [0, 1]. It is never zero.

    If ``quick``, it reads at most 512 blocks.

    `white_level` trusts the flattest blocks, and on a sparse map, as after a ReLU, those are empty.
    """
    if quick:
        mask = None if mask is None else _some_blocks(mask.expand_as(image).flatten(1, -3))
        image = _some_blocks(image.flatten(1, -3))
    level = white_level(image, mask, _OF_DETAIL)
    return level.where(level > 0, _LEAST)


def local_level(image: Tensor, mask: Tensor, level: Tensor) -> Tensor:
    """The noise around each pixel of ``(samples, channels, H, W)``, which all channels share.

    It is a local mean of the squared diagonal detail. That is limited by the last estimate, at
    first each sample's ``level``, so that an edge counts for little.
    """
    x, seen = (F.pad(x, (0, 1, 0, 1)) for x in (image, mask.to(image.dtype)))
    whole = seen[..., 1:, 1:] * seen[..., :-1, 1:] * seen[..., 1:, :-1] * seen[..., :-1, :-1]
    squares = x.diff(dim=-1).diff(dim=-2).square() / 4
    variance = usual = level.square()[:, None, None, None]
    share = smooth(whole.mean(1, keepdim=True), _REACH).clamp_min(0) + _UNSEEN
    for _ in range(_ROUNDS):
        kept = (torch.minimum(squares, _LIMIT * variance) * whole).mean(1, keepdim=True) / _KEPT
        variance = (smooth(kept, _REACH).clamp_min(0) + _UNSEEN * usual) / share
    return variance.sqrt()
