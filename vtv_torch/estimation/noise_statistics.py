"""Noise statistics: fixed measures of a picture's flattest blocks, at each brightness.

They have one length for any size of picture, so that tiles can share those of the whole.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solver.color import to_opponent
from ..solver.holes import fill_holes

BLOCK = 16
KNOTS = 9  # points of brightness, evenly spaced in its square root, as photon noise asks
_SHARES = (0.04, 0.15, 0.6)  # of the blocks, flattest first, that each mean is mostly made of
_ENERGIES = 10  # per channel: three directions at three scales, and their mean at the fourth
_FLOOR = (0.1 / 255) ** 2  # an energy below this is no noise
_INK = 8 / 255  # the least amplitude of the finest details in print
_ENOUGH = 150.0  # blocks, from which more make no difference


def row_length(channels: int) -> int:
    return len(_SHARES) * (_ENERGIES * channels + 3) + 2


class NoiseStatistics(NamedTuple):
    """The noise in a picture, as a layer with a meter takes it in place of ``sigma``.

    Each field begins with the axes (samples, planes); the three channels of colour are one plane.
    """

    rows: Tensor  # (..., 1 + KNOTS, row_length): for the whole picture, then for each brightness
    level: Tensor  # (..., 1, 1): the σ that the rows are relative to; 0 if nothing was measurable
    black: Tensor  # (..., 1, 1): the brightness of the first knot
    gain: Tensor  # (..., H or 1, W or 1): a factor on the noise that the meter reads from these

    @classmethod
    def of_white_noise(cls, sigma: Tensor, channels: int) -> "NoiseStatistics":
        """What stands for a known level ``(samples, planes, H or 1, W or 1)``: empty rows."""
        level = sigma.mean((-2, -1), keepdim=True)
        rows = sigma.new_zeros(*sigma.shape[:2], 1 + KNOTS, row_length(channels))
        gain = sigma.clamp_min(1e-9) / level.clamp_min(1e-9)
        return cls(rows, level, torch.zeros_like(level), gain)

    def __mul__(self, factor: Any) -> "NoiseStatistics":
        """As a σ would be multiplied."""
        return self._replace(gain=self.gain * factor)


def amplitudes(statistics: NoiseStatistics) -> Tensor:
    """Of one plane's brightness in flat blocks: across, down and diagonal at each scale."""
    row = statistics.rows[0, 0, 0]
    first = (len(row) - 2) // len(_SHARES)
    return row[first : first + _ENERGIES].exp() * statistics.level[0, 0, 0]


def flattest_only(statistics: NoiseStatistics) -> NoiseStatistics:
    """Those of a picture that is everywhere as its flattest blocks are."""
    rows, length = statistics.rows.clone(), (statistics.rows.shape[-1] - 2) // len(_SHARES)
    rows[..., :-2] = rows[..., :1, :length].repeat(1, 1, 1, len(_SHARES))
    return statistics._replace(rows=rows)


def position(brightness: Tensor, black: Tensor | float) -> Tensor:
    """Where a brightness lies among the knots, from 0 to ``KNOTS - 1``."""
    share = (brightness - black) / (1 - black)
    return share.clamp(1e-6, 1.0).sqrt() * (KNOTS - 1)


def _block_mean(x: Tensor, side: int) -> Tensor:
    """``(N, C, blocks)``."""
    return (x if side == 1 else F.avg_pool2d(x, side)).flatten(2)


def _describe(image: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Of each block: log amplitudes, shape features, brightness, and its share of blank cells."""
    amplitudes, shapes, low, channels = [], [], image, image.shape[1]
    for side in (8, 4, 2, 1):  # the orthonormal Haar transform, which keeps white noise white
        top, bottom = low[..., 0::2, :], low[..., 1::2, :]
        both, step = (top + bottom) / 2, (top - bottom) / 2
        low, across = both[..., 0::2] + both[..., 1::2], both[..., 0::2] - both[..., 1::2]
        down, diagonal = step[..., 0::2] + step[..., 1::2], step[..., 0::2] - step[..., 1::2]
        details = torch.stack([across, down, diagonal], dim=2)
        energy = _block_mean(details.square().flatten(1, 2), side).unflatten(1, (channels, 3))
        if side > 2:  # edges are sparse, and noise is not
            spread = _block_mean(details[:, 0, :2].abs(), side).mean(1).square()
            shapes.append(((spread + _FLOOR) / (energy[:, 0, :2].mean(1) + _FLOOR)).log())
        if side == 8:
            # Bars, borders, blown highlights and flat graphics have no diagonal detail at all.
            still = (diagonal.abs().sum(1, keepdim=True) < 1e-6).to(image.dtype)
            shapes.append(_block_mean(still, side)[:, 0])
            blank = _block_mean((F.avg_pool2d(still, 4) > 0.99).to(image.dtype), 2)[:, 0]
        amplitudes.append(energy if side > 1 else energy.mean(2, keepdim=True))
    logs = 0.5 * (torch.cat(amplitudes, dim=2).flatten(1, 2) + _FLOOR).log()
    brightness = low[:, 0].flatten(1) / (BLOCK * math.sqrt(channels))
    return logs.mT, torch.stack(shapes, dim=-1), brightness, blank


def _rank_weights(key: Tensor, weights: Tensor, shares: tuple[float, ...]) -> Tensor:
    """For ``key`` ``(N, B)`` and ``weights`` ``(N, K, B)``: ``(N, K, shares, B)``, summing to 1.

    They fall off with a block's weighted rank, so they depend on neither the number of blocks nor
    on how far an outlier lies.
    """
    order = key.argsort(-1)[:, None].expand_as(weights)
    ranked = weights.gather(-1, order)
    ranked = ranked / ranked.sum(-1, keepdim=True).clamp_min(1e-20)
    below = torch.zeros_like(ranked).scatter(-1, order, ranked.cumsum(-1) - ranked)
    near = torch.stack([weights * (-below / share).exp() for share in shares], dim=2)
    return near / near.sum(-1, keepdim=True).clamp_min(1e-20)


def _is_print(logs: Tensor, shapes: Tensor, channels: int) -> Tensor:
    """Whether even the flattest blocks hold strokes on a blank ground, as those of text do.

    A few photons on black are as sparse and as strong, but have no direction. More of them show
    the direction of their structures, but leave less blank.
    """
    straight, diagonal, blank = logs[:, :2].mean(-1), logs[:, 2], shapes[:, 1]
    strong, direction = straight > math.log(_INK * math.sqrt(channels)), straight - diagonal
    return strong & (blank > 0.2) & (direction > 0.2) & (direction + blank > 0.78)


def _whole_blocks(x: Tensor) -> Tensor:
    """Add zeros up to whole blocks, at least two each way: a compiler sets a size of 1 apart."""
    rows, columns = ((side // BLOCK + 2) * BLOCK - side for side in x.shape[-2:])
    return F.pad(x, (0, columns, 0, rows))


def noise_statistics(image: Tensor, mask: Tensor | None, color: bool) -> NoiseStatistics:
    """Of each plane of ``(samples, channels, H, W)``, on about [0, 1]."""
    lead = (image.shape[0], 1 if color else image.shape[1])
    if image.numel() == 0:
        return NoiseStatistics.of_white_noise(image.new_zeros(*lead, 1, 1), 3 if color else 1)
    seen = torch.ones_like(image[:1, :1])
    if mask is not None:
        mask = mask.all(1, keepdim=True) if color else mask.expand_as(image)
        seen = mask.to(image.dtype)
        image = fill_holes(torch.where(mask, image, 0), seen)
    planes = to_opponent(image) if color else image.flatten(0, 1)[:, None]
    logs, shapes, brightness, blank = _describe(_whole_blocks(planes))
    inside = _block_mean(_whole_blocks(torch.ones_like(image[:1, :1])), BLOCK)[:, 0] > 0.999
    known = inside & (_block_mean(_whole_blocks(seen), BLOCK).flatten(0, 1) > 0.4)
    usable = (known & (blank == 0)).to(image.dtype)
    count = usable.sum(-1, keepdim=True)

    darkest = _rank_weights(brightness, usable[:, None], (0.01,))[:, 0, 0]
    black = (darkest * brightness).sum(-1, keepdim=True).clamp_max(0.9)
    knots = torch.arange(KNOTS, dtype=image.dtype, device=image.device)[:, None]
    distance = (position(brightness, black)[:, None] - knots).abs()
    nearness = torch.cat([torch.ones_like(distance[:, :1]), (-3 * distance).exp()], dim=1)
    weights = usable[:, None] * nearness
    pooling = _rank_weights(logs[..., :_ENERGIES].mean(-1), weights, _SHARES).flatten(1, 2)
    logs, shapes = ((pooling @ x).unflatten(1, (1 + KNOTS, -1)) for x in (logs, shapes))

    level = logs[:, 0, 1, :6].mean(-1)[:, None, None, None]
    graphic = (known & (blank > 0) & (blank < 1)).to(image.dtype).sum(-1, keepdim=True)
    rows = [
        torch.cat([logs - level, 2 * shapes], dim=-1).flatten(2),
        ((1 + weights.sum(-1)).clamp_max(_ENOUGH).log() / math.log(_ENOUGH))[..., None],
        (2 * graphic / (graphic + count + 1))[..., None].expand(-1, 1 + KNOTS, 1),
    ]
    noisy = (count[:, 0] > 0) & ~_is_print(logs[:, 0, 1], shapes[:, 0, 1], planes.shape[1])
    level = level.reshape(*lead, 1, 1).exp() * noisy.reshape(*lead, 1, 1)
    black = black.reshape(*lead, 1, 1)
    return NoiseStatistics(
        torch.cat(rows, dim=-1).unflatten(0, lead), level, black, torch.ones_like(level)
    )
