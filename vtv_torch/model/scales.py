"""Denoise from coarse to fine: what is removed at half size is passed on to the full size."""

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


def _pyramid(
    image: Tensor, level: Tensor | None, frame: Frame, scales: int
) -> list[tuple[Tensor, Tensor | None]]:
    """The picture and its map of levels, extended once, and halved within that frame."""
    gain = None if level is None else frame.mirror(level.expand(-1, -1, *frame.inner))
    pyramid = [(frame.mirror(image), gain)]
    for _ in range(scales - 1):
        f, gain = pyramid[-1]
        pyramid.append((_halve(f), None if gain is None else _halve(gain)))
    return pyramid


def restore_white(
    image: Tensor, schedule: Schedule, counts: list[int], options: Options, record: bool
) -> tuple[Tensor, Monitor | None]:
    """`restore` for white noise, with ``counts`` iterations at each scale, the finest first.

    Every scale keeps its own data. What the next coarser one removed is a hint, of which each
    iteration takes a learned share.
    """
    if image.numel() == 0:
        return restore(Problem(image), schedule, options, record)
    frame = Frame.around(image, options.boundary)._replace(anchored=True)
    options = dataclasses.replace(options, boundary="periodic")
    pyramid, change = _pyramid(image, schedule.level, frame, len(counts)), None
    for scale, (f, level) in reversed(list(enumerate(pyramid))):
        f = f * 2**scale  # a mean of four has half the noise
        part = schedule._replace(iterations=counts[scale]).starting_at(sum(counts[:scale]))
        part = part._replace(level=level, hint=None if change is None else _double(change, f))
        u, monitor = restore(Problem(f), part, options, record and scale == 0)
        change = (u - f) / 2 if scale else None
    return frame.crop(u), monitor


def restore_scales(
    image: Tensor, schedule: Schedule, reading: Reading, options: Options, record: bool
) -> tuple[Tensor, Monitor | None]:
    """`restore`, for measured noise, with each scale's iterations in turn, the finest first.

    What a scale removed is taken out of the next finer one's data.
    """
    if image.numel() == 0:
        return restore(Problem(image), schedule, options, record)
    frame = Frame.around(image, options.boundary)._replace(anchored=True)
    options = dataclasses.replace(options, boundary="periodic")
    pyramid = _pyramid(image, schedule.level, frame, reading.curves.shape[2])

    # Each scale takes the brightness, and so the noise, from the restored one below it.
    u, removed = _halve(pyramid[-1][0]), None
    for scale, (f, gain) in reversed(list(enumerate(pyramid))):
        level = _double(reading.level(scale, u), f)
        part = schedule.starting_at(scale * schedule.iterations)
        part = part._replace(level=level if gain is None else level * gain)
        start = f if removed is None else f - _double(removed, f)
        u, monitor = restore(Problem(start), part, options, record and scale == 0)
        removed = f - u if scale else None
    return reading.unbias(frame.crop(u)), monitor
