"""The shrinkage step in plain torch. It runs on every device and defines the result."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.tracing import is_eager
from . import groups
from .convolution import correlate, wrap
from .parameters import SMOOTHING, Parameters

_CACHED = 20_000  # pixels whose hidden units a CPU's caches hold


def analyse(u: Tensor, bank: Tensor) -> Tensor:
    """``F u``: periodic convolution of ``(N, C, H, W)`` with a bank, giving ``(N, C, m, H, W)``."""
    channels, count, h, w = bank.shape
    padded = wrap(u, (h - 1) // 2, h // 2, (w - 1) // 2, w // 2)
    weight = bank.flip(-2, -1).reshape(channels * count, 1, h, w)
    return correlate(padded, weight, channels).unflatten(1, (channels, count))


def fold(bank: Tensor, inverse_spacing: tuple[float, ...] = (1.0, 1.0)) -> Tensor:
    """``∇F`` and its adjoint as weights of `correlate`: ``(..., 2, C, 2m, h + 1, w + 1)``.

    Filter ``2i`` gives the forward difference of band ``i`` across, and ``2i + 1`` down.
    """
    taps = bank.flip(-2, -1)
    here, right, below = (F.pad(taps, (x, 1 - x, y, 1 - y)) for y, x in ((0, 0), (0, 1), (1, 0)))
    both = torch.stack(
        [(right - here) * inverse_spacing[0], (below - here) * inverse_spacing[1]], dim=-3
    )
    both = both.flatten(-4, -3)
    return torch.stack([both, both.flip(-2, -1)], dim=-5)


def differences(u: Tensor, folded: Tensor) -> Tensor:
    """``∇F u`` of ``(N, C, H, W)``, as ``(N, C, m, 2, H, W)``."""
    _, channels, count, h, w = folded.shape
    padded = wrap(u, h // 2 - 1, (h + 1) // 2, w // 2 - 1, (w + 1) // 2)
    v = correlate(padded, folded[0].reshape(channels * count, 1, h, w), channels)
    return v.unflatten(1, (channels, count // 2, 2))


def divergence(v: Tensor, folded: Tensor) -> Tensor:
    """``Fᵀ∇ᵀv``, the adjoint of `differences`."""
    _, channels, _, h, w = folded.shape
    planes, width = v.flatten(1, 3), v.shape[-1]
    top, left, right = (h + 1) // 2, (w + 1) // 2, w // 2 - 1
    if not v.is_cpu or torch.jit.is_tracing() or (isinstance(width, int) and width < w):
        return correlate(wrap(planes, top, h // 2 - 1, left, right), folded[1], channels)
    # A CPU fills its vectors with output channels, so each row of the filters gets one. What falls
    # past the ends is brought round afterwards, on one plane, which spares a copy of all bands.
    weight = folded[1].transpose(1, 2).reshape(channels * h, -1, 1, w)
    rows = F.conv2d(planes, weight, padding=(0, w - 1), groups=channels).unflatten(1, (-1, h))
    first, *others = (row.roll(top - i, -2) for i, row in enumerate(rows.unbind(2)))
    total = sum(others, first)
    head, tail = total.narrow(-1, 0, right), total.narrow(-1, right + width, left)
    ends = F.pad(head, (width - right, 0)) + F.pad(tail, (0, width - left))
    return total.narrow(-1, right, width) + ends


def gate_factor(v: Tensor, threshold: Tensor, first: Tensor, second: Tensor, radius: int) -> Tensor:
    """The factor on each band's threshold at each pixel, ``(N, C, m, H, W)``.

    A two-layer perceptron sees each band's gradient length in units of its threshold, and the
    local mean of that. Its output ``x`` gives ``x + √(x² + 1)``, which is positive, is 1 at 0, and
    falls as ``1/|x|``, as the threshold of a Wiener filter does with the signal's strength.
    """
    across, down = v.unbind(-3)
    length = torch.addcmul(across.square(), down, down).div(threshold.square())
    own = length.add_(SMOOTHING).sqrt_().flatten(1, 2)
    both = own.flatten(2), _local_mean(own, radius).flatten(2)
    if not (v.is_cpu and is_eager(v)):
        return _perceptron(torch.cat(both, 1), first, second).reshape(length.shape)
    parts = zip(*(x.split(max(_CACHED // max(len(v), 1), 256), -1) for x in both), strict=True)
    factors = [_perceptron(torch.cat(part, 1), first, second) for part in parts]
    return torch.cat(factors, -1).reshape(length.shape)


def _perceptron(features: Tensor, first: Tensor, second: Tensor) -> Tensor:
    # Pixel by pixel: planes that lie a power of two apart would evict each other from the caches.
    hidden = (features.mT @ first[..., :-1].mT).add_(first[..., -1:].mT)
    x = (second[..., :-1] @ hidden.relu_().mT).add_(second[..., -1:])
    return x.square().add_(1).sqrt_() + x


def _local_mean(x: Tensor, radius: int) -> Tensor:
    side, padded = 2 * radius + 1, wrap(x, radius, radius, radius, radius)
    if not x.is_cpu:
        return F.avg_pool2d(padded, side, stride=1)
    # A CPU pools without vectors.
    return correlate(padded, x.new_full((x.shape[1], 1, side, side), side**-2), x.shape[1])


def folded_step(
    u: Tensor, b: Tensor | None, params: Parameters, isotropic: bool = False
) -> tuple[Tensor, Tensor]:
    """`step`, for parameters whose bank has been through `fold`."""
    v = differences(groups.spread(u, params.bank.shape[1]), params.bank)
    if b is not None:
        v = v.add_(b)
    limit, factors = params.threshold, params.threshold_map
    limit = limit if factors is None else limit * factors[:, :, None]
    if params.gate_hidden is not None and params.gate_output is not None:
        gate = params.gate_hidden, params.gate_output, params.gate_radius
        limit = gate_factor(v, limit, *gate).mul_(limit)
    limit = limit.unsqueeze(-3)
    if params.prox is not None:
        d = params.prox(v, limit)
        if not isinstance(d, Tensor) or d.shape != v.shape:
            raise ValueError(f"prox must return a tensor of the shape of v, {tuple(v.shape)}")
        b = v - d
    elif isotropic:
        length = v.square().sum(-3, keepdim=True).clamp_min(torch.finfo(v.dtype).tiny).sqrt()
        b = v * torch.minimum(limit, length) / length
    else:
        b = v.clamp(-limit, limit)
    del limit  # so that the adjoint can have its memory
    is_spent = params.prox is None and is_eager(v) and not b.requires_grad
    v = (v.sub_ if is_spent else v.sub)(b, alpha=2).mul_(params.gamma[..., None, None, None])
    return groups.merge(divergence(v, params.bank), u.shape[1], axis=1), b


def step(u: Tensor, b: Tensor | None, params: Parameters) -> tuple[Tensor, Tensor]:
    """Equations (14) and (12). Returns ``Σ γ Fᵀ∇ᵀ(d - b)`` and the new ``b``; ``None`` is zero.

    With ``v = ∇F u + b``, soft-thresholding gives ``d = v - clamp(v)``, and so ``b = clamp(v)``.
    """
    return folded_step(u, b, params.replace(bank=fold(params.bank, params.inverse_spacing)))
