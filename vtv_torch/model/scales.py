"""Denoise from coarse to fine: what is removed at half size is removed before the full size."""

import dataclasses

import torch.nn.functional as F
from torch import Tensor

from ..solver import Options, Problem, Schedule, restore
from ..solver.boundary import Frame
from ..solver.stopping import Monitor
from .meter import Reading


def _halve(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, 2, ceil_mode=True)


def _double(x: Tensor, like: Tensor) -> Tensor:
    doubled = F.interpolate(x, scale_factor=2.0, mode="bilinear")
    return doubled.narrow(-2, 0, like.shape[-2]).narrow(-1, 0, like.shape[-1])


def restore_scales(
    image: Tensor, schedule: Schedule, reading: Reading, options: Options, record: bool
) -> tuple[Tensor, Monitor | None]:
    """`restore`, for a schedule that has each scale's iterations in turn, the finest first.

    The picture is extended once, and every scale is solved within that frame.
    """
    if image.numel() == 0:
        return restore(Problem(image), schedule, options, record)
    frame = Frame.around(image, options.boundary)._replace(anchored=True)
    options = dataclasses.replace(options, boundary="periodic")
    pyramid, gains = [frame.mirror(image)], [schedule.level]
    if schedule.level is not None:
        gains = [frame.mirror(schedule.level.expand(-1, -1, *frame.inner))]
    for _ in range(reading.curves.shape[2] - 1):
        pyramid.append(_halve(pyramid[-1]))
        gains.append(None if gains[-1] is None else _halve(gains[-1]))

    # Each scale takes the brightness, and so the noise, from the restored one below it.
    u, removed = _halve(pyramid[-1]), None
    for scale in reversed(range(len(pyramid))):
        f, gain = pyramid[scale], gains[scale]
        level = _double(reading.level(scale, u), f)
        part = schedule.starting_at(scale * schedule.iterations)
        part = part._replace(level=level if gain is None else level * gain)
        start = f if removed is None else f - _double(removed, f)
        u, monitor = restore(Problem(start), part, options, record and scale == 0)
        removed = f - u if scale else None
    return reading.unbias(frame.crop(u)), monitor
