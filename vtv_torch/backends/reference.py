"""The shrinkage step in plain torch. It runs on every device and defines the result."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .stage import SMOOTHING, Stage


def wrap(x: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Pad periodically. Unlike `F.pad`, by more than the image's size too."""
    height, width = x.shape[-2:]
    rows = torch.arange(-top, height + bottom, device=x.device) % height
    columns = torch.arange(-left, width + right, device=x.device) % width
    return x.index_select(-2, rows).index_select(-1, columns)


def analyse(u: Tensor, bank: Tensor) -> Tensor:
    """``F u``: periodic convolution of ``(N, C, H, W)`` with a bank, giving ``(N, C, m, H, W)``."""
    channels, count, h, w = bank.shape
    padded = wrap(u, (h - 1) // 2, h // 2, (w - 1) // 2, w // 2)
    weight = bank.flip(-2, -1).reshape(channels * count, 1, h, w)
    return F.conv2d(padded, weight, groups=channels).unflatten(1, (channels, count))


def synthesise(z: Tensor, bank: Tensor) -> Tensor:
    """``Fᵀ z``, the adjoint of `analyse`."""
    channels, _, h, w = bank.shape
    padded = wrap(z.flatten(1, 2), h // 2, (h - 1) // 2, w // 2, (w - 1) // 2)
    return F.conv2d(padded, bank, groups=channels)


def gradient(z: Tensor) -> Tensor:
    """``∇z``: periodic forward differences ``(..., 2, H, W)``, horizontal then vertical."""
    return torch.stack([z.roll(-1, -1) - z, z.roll(-1, -2) - z], dim=-3)


def gradient_adjoint(w: Tensor) -> Tensor:
    """``∇ᵀw``, the adjoint of `gradient`."""
    across, down = w.unbind(-3)
    return across.roll(1, -1) - across + down.roll(1, -2) - down


def gate_factor(v: Tensor, threshold: Tensor, first: Tensor, second: Tensor, radius: int) -> Tensor:
    """The factor on each band's threshold at each pixel, ``(N, C, m, H, W)``.

    A two-layer perceptron sees each band's gradient length in units of its threshold, and the
    local mean of that. Its output ``x`` gives ``x + √(x² + 1)``, which is positive, is 1 at 0, and
    falls as ``1/|x|``, as the threshold of a Wiener filter does with the signal's strength.
    """
    length = (v.square().sum(-3) / threshold.square() + SMOOTHING).sqrt()
    own = length.flatten(1, 2)
    around = F.avg_pool2d(wrap(own, radius, radius, radius, radius), 2 * radius + 1, stride=1)
    features = torch.cat([own, around], dim=1).flatten(2)
    hidden = (first[..., :-1] @ features + first[..., -1:]).relu()
    x = (second[..., :-1] @ hidden + second[..., -1:]).reshape(length.shape)
    return x + (x.square() + 1).sqrt()


def step(
    u: Tensor, b: Tensor | None, stage: Stage, isotropic: bool = False
) -> tuple[Tensor, Tensor]:
    """Equations (14) and (12). Returns ``Σ γ Fᵀ∇ᵀ(d - b)`` and the new ``b``; ``None`` is zero.

    With ``v = ∇F u + b``, shrinking gives ``d = v - clamp(v)``, so the new ``b`` is ``clamp(v)``.
    """
    v = gradient(analyse(u, stage.bank))
    if b is not None:
        v = v + b
    limit = stage.threshold if stage.level is None else stage.threshold * stage.level[:, :, None]
    if stage.first is not None and stage.second is not None:
        limit = limit * gate_factor(v, limit, stage.first, stage.second, stage.radius)
    limit = limit.unsqueeze(-3)
    if isotropic:
        length = v.square().sum(-3, keepdim=True).clamp_min(torch.finfo(v.dtype).tiny).sqrt()
        b = v * torch.minimum(limit, length) / length
    else:
        b = v.clamp(-limit, limit)
    weighted = stage.gamma[..., None, None] * gradient_adjoint(v - 2 * b)
    return synthesise(weighted, stage.bank), b
