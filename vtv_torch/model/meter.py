"""The meter: a small perceptron that estimates the noise at each scale and brightness."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..estimation.noise_statistics import KNOTS, NoiseStatistics, position, row_length

EMBEDDING_SIZE = 6  # of the noise embedding, which λ, γ and the gate are conditioned on
_COARSER = math.log(0.35)  # an untrained meter's level at each scale, beside the next finer one
_LIMIT = 9.0  # on a logarithm of a factor


class NoiseEstimate(NamedTuple):
    """Each field begins with the axes (samples, planes). A curve's last axis is the knots."""

    sigma: Tensor  # (..., 1, 1)
    embedding: Tensor  # (..., EMBEDDING_SIZE)
    curves: Tensor  # log factors on σ by brightness: (..., scales, channels, KNOTS)
    black: Tensor  # the brightness of their first knot: (..., 1, 1)
    by_darkest: Tensor | None  # for colour: more such factors, by the darkest of R, G and B
    bias: Tensor | None  # for colour: how noise has shifted R, G and B, in σ: (..., 3, KNOTS)

    def level(self, scale: int, guide: Tensor) -> Tensor:
        """The factor on σ in each channel, at each pixel of a roughly clean picture."""
        curves = self.curves[:, :, scale].flatten(1, 2)
        if self.by_darkest is None:
            logarithm = _follow(curves, position(guide, self.black))
        else:
            logarithm = _follow(curves, position(guide.mean(1, keepdim=True), self.black))
            darkest = position(guide.amin(1, keepdim=True), 0.0)
            logarithm = logarithm + _follow(self.by_darkest[:, 0, scale], darkest)
        return logarithm.clamp(-_LIMIT, _LIMIT).exp()

    def unbias(self, image: Tensor) -> Tensor:
        """Undo the colour cast that noise leaves when it passes a tone curve, or is clipped."""
        if self.bias is None:
            return image
        return image + _follow(self.bias[:, 0] * self.sigma[:, 0], position(image, 0.0))


def _follow(curves: Tensor, at: Tensor) -> Tensor:
    """Interpolate ``(N, C, KNOTS)`` linearly at the positions ``(N, C or 1, H, W)``."""
    knot = at.detach().nan_to_num().floor().clamp_max(KNOTS - 2.0)
    index = knot.long().flatten(2).expand(-1, curves.shape[1], -1)
    curves = curves.expand(at.shape[0], -1, -1)
    start, slope = (
        x.gather(-1, index).unflatten(-1, at.shape[-2:])
        for x in (curves, curves[..., 1:] - curves[..., :-1])
    )
    return torch.addcmul(start, slope, at - knot)


class _Linear(nn.Linear):
    """It computes in its input's type, as the rest of the layer does."""

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, self.weight.to(x), self.bias.to(x))


class Meter(nn.Module):
    """One network is applied to each brightness's row of statistics, with a summary of all rows."""

    def __init__(self, channels: int, scales: int, units: int) -> None:
        super().__init__()
        self.shape, length = (scales, channels), row_length(channels)
        colors = (scales + 1) * channels * KNOTS if channels == 3 else 0
        self.row = _Linear(length + 1, units)
        self.whole = _Linear(length + 2 + units, units)
        self.deeper = _Linear(units, units)
        self.knot = _Linear(2 * units, units)
        self.curves = _Linear(units, scales * channels)
        self.overall = _Linear(units, 1 + EMBEDDING_SIZE + colors)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Estimate the statistics' own level, at every brightness."""
        for linear in (self.row, self.whole, self.deeper, self.knot, self.curves, self.overall):
            linear.reset_parameters()
        with torch.no_grad():
            self.curves.weight.zero_()
            self.curves.bias.zero_()
            self.overall.bias.zero_()
            self.overall.weight[0] = 0
            self.overall.weight[1 + EMBEDDING_SIZE :] = 0

    def forward(self, statistics: NoiseStatistics) -> NoiseEstimate:
        whole, rows = statistics.rows[..., 0, :], statistics.rows[..., 1:, :]
        knots = torch.linspace(-1, 1, KNOTS, dtype=rows.dtype, device=rows.device)[:, None]
        rows = torch.cat([rows, knots.expand(*rows.shape[:-1], 1)], dim=-1)
        each = F.silu(self.row(rows))
        evidence = rows[..., -3:-2] + 1e-3  # grows with the number of blocks behind each row
        together = (each * evidence).sum(-2) / evidence.sum(-2)
        log_level = (statistics.level[..., 0].clamp(1e-4, 1.0) / 0.02).log()
        summary = torch.cat(
            [whole, log_level, 2 * statistics.black[..., 0].clamp_min(-1.0), together], -1
        )
        summary = F.silu(self.whole(summary))
        summary = summary + F.silu(self.deeper(summary))

        each = F.silu(self.knot(torch.cat([each, summary[..., None, :].expand_as(each)], dim=-1)))
        coarseness = torch.arange(self.shape[0], dtype=rows.dtype, device=rows.device)
        curves = self.curves(each).mT.unflatten(-2, self.shape)
        curves = curves + _COARSER * coarseness[:, None, None]
        overall = self.overall(summary)
        sigma = statistics.level * overall[..., :1, None].clamp(-_LIMIT, _LIMIT).exp()
        by_darkest = bias = None
        if self.shape[1] == 3:
            colors = overall[..., 1 + EMBEDDING_SIZE :].unflatten(-1, (self.shape[0] + 1, 3, KNOTS))
            by_darkest, bias = colors[:, :, :-1], 0.2 * colors[:, :, -1]
        embedding = overall[..., 1 : 1 + EMBEDDING_SIZE].tanh()
        return NoiseEstimate(sigma, embedding, curves, statistics.black, by_darkest, bias)
