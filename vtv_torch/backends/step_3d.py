"""The shrinkage step of a volume, as two steps on planes.

A band of the 3-D bank is a 1-D filter through the slices, and then a band of the 2-D bank. So the
differences across and down are those of a step on the filtered slices. The differences through the
slices are those down in a second step, on the planes that cut through them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .parameters import Parameters

Step = Callable[[Tensor, Any, Parameters], tuple[Tensor, Any]]


def factors(bank: Tensor) -> Tensor:
    """The 1-D filters ``(..., n, n)`` of a bank of their products, whose first one sums to 1."""
    return bank[..., :: bank.shape[-1], :, :].sum(-1)


def _filter(u: Tensor, taps: Tensor) -> Tensor:
    """Convolve ``(N, D, H, W)`` periodically along ``D``, giving ``(N · D, n, H, W)``."""
    size, depth = taps.shape[-1], u.shape[1]
    padded = torch.cat(
        [u.narrow(1, (z - (size - 1) // 2) % depth, 1) for z in range(depth + size - 1)], 1
    )
    windows = padded.flatten(2).unfold(1, size, 1).mT.flatten(0, 1)
    return torch.bmm(taps.flip(-1).expand(len(windows), -1, -1), windows).unflatten(-1, u.shape[2:])


def _adjoint(z: Tensor, taps: Tensor, samples: int) -> Tensor:
    """That of `_filter`."""
    spread = torch.bmm(taps.mT.expand(z.shape[0], -1, -1), z.flatten(2))
    parts = spread.reshape(samples, -1, *z.shape[1:]).unbind(2)
    middle = len(parts) // 2
    total = parts[middle]
    for k, part in enumerate(parts):
        if k != middle:
            total = total + part.roll(middle - k, 1)
    return total


def _on_planes(
    step: Step, u: Tensor, b: Any, params: Parameters, taps: Tensor
) -> tuple[Tensor, Any]:
    """The 1-D filters become the channels of each plane."""
    samples, depth = u.shape[:2]

    def for_each_plane(x: Tensor) -> Tensor:
        return x if x.shape[0] == 1 else x.repeat_interleave(depth, dim=0)

    level = params.threshold_map
    if level is not None:
        level = level.expand_as(u).flatten(0, 1)[:, None].expand(-1, len(taps), -1, -1)
    if (threshold := params.threshold).ndim == 3:
        threshold = for_each_plane(threshold)[..., None, None]
    else:  # a map (N or 1, n, n², D, H, W)
        threshold = threshold.expand(samples, *threshold.shape[1:]).movedim(3, 1).flatten(0, 1)
    gamma = for_each_plane(params.gamma)
    rhs, b = step(
        _filter(u, taps), b, params.replace(threshold=threshold, gamma=gamma, threshold_map=level)
    )
    return _adjoint(rhs, taps, samples), b


def stepper(step: Step, prepare: Callable[..., Tensor], schedule: Parameters) -> Step:
    """A step on ``(N, 1, D, H, W)``, from a back end's on planes and a bank ``(n², n, n)``.

    There is a threshold and a γ for each of the ``n³`` bands, ordered as ``(z, y, x)``.
    """
    bank = schedule.bank[0, 0]
    taps, size = factors(bank), bank.shape[-1]
    z, y, x = schedule.inverse_spacing
    views = [(pair, prepare(bank.expand(size, -1, -1, -1), pair)) for pair in ((x, y), (0.0, z))]

    def volume_step(u: Tensor, b: Any, params: Parameters) -> tuple[Tensor, Any]:
        parts, states = [], []
        for axis, (pair, prepared) in enumerate(views, 1):  # the axis to filter along
            threshold, gamma = (
                x[:, 0].unflatten(1, (size, size, size)).transpose(1, axis).flatten(2, 3)
                for x in (params.threshold, params.gamma)
            )
            is_map = threshold.ndim == 6
            threshold = threshold.transpose(3, 2 + axis) if is_map else threshold[..., 0, 0]
            level = params.threshold_map
            level = None if level is None else level[:, 0].transpose(1, axis)
            planar = params.replace(bank=prepared, threshold=threshold, gamma=gamma)
            planar = planar.replace(threshold_map=level, inverse_spacing=pair)
            planes = u[:, 0].transpose(1, axis)
            rhs, state = _on_planes(step, planes, b and b[axis - 1], planar, taps)
            parts.append(rhs.transpose(1, axis))
            states.append(state)
        return (parts[0] + parts[1])[:, None], tuple(states)

    return volume_step
