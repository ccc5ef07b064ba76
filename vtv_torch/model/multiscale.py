"""Denoise from coarse to fine: what is removed at half size is passed on to the full size."""

import dataclasses
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..solver import Options, Parameters, Problem, Solution, solve
from ..solver.boundary import Frame
from .meter import NoiseEstimate


def _halve(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, 2, ceil_mode=True)


def _double(x: Tensor, like: Tensor) -> Tensor:
    doubled = F.interpolate(x, scale_factor=2.0, mode="bilinear")
    return doubled.narrow(-2, 0, like.shape[-2]).narrow(-1, 0, like.shape[-1])


def _pyramid(
    image: Tensor, gain: Tensor | None, scales: int, options: Options
) -> tuple[list[tuple[int, Tensor, Tensor | None]], Frame, Options]:
    """Each scale's number, picture and threshold map, coarsest first; their frame; and its options.

    The picture is extended once and halved within that frame, which is then periodic.
    """
    frame = Frame.around(image, options.boundary)._replace(anchored=True)
    gain = None if gain is None else frame.mirror(gain.expand(-1, -1, *frame.inner))
    pyramid = [(0, frame.mirror(image), gain)]
    for scale in range(1, scales):
        _, f, gain = pyramid[0]
        pyramid.insert(0, (scale, _halve(f), None if gain is None else _halve(gain)))
    return pyramid, frame, dataclasses.replace(options, boundary="periodic")


def _of_scale(f: Tensor, scale: int, given: Problem, frame: Frame, finish: Any) -> Problem:
    """A first guess and a callback belong to the finest scale."""
    if scale:
        return Problem(f)
    initial, callback = (
        None if given.initial is None else frame.mirror(given.initial),
        given.callback,
    )
    return Problem(f, initial=initial, callback=callback and (lambda k, u: callback(k, finish(u))))


def with_corrections(
    given: Problem, schedule: Parameters, counts: list[int], options: Options, record: bool
) -> Solution:
    """For white noise, with ``counts`` iterations at each scale, the finest first.

    Every scale keeps its own data. What the next coarser one removed is a correction, which each
    iteration adds to them with a learned weight.
    """
    pyramid, frame, options = _pyramid(given.image, schedule.threshold_map, len(counts), options)
    change = None
    for scale, f, gain in pyramid:
        f = f * 2**scale  # a mean of four has half the noise
        part = schedule.section(sum(counts[:scale]), counts[scale]).replace(threshold_map=gain)
        problem = _of_scale(f, scale, given, frame, frame.crop)
        problem = problem._replace(correction=None if change is None else _double(change, f))
        u, monitor = solve(problem, part, options, record and scale == 0)
        change = (u - f) / 2 if scale else None
    return Solution(frame.crop(u), monitor)


def with_subtraction(
    given: Problem,
    schedule: Parameters,
    counts: list[int],
    noise: NoiseEstimate,
    options: Options,
    record: bool,
) -> Solution:
    """For measured noise. What a scale removed is subtracted from the next finer one's data."""
    pyramid, frame, options = _pyramid(given.image, schedule.threshold_map, len(counts), options)
    # Each scale takes the brightness, and so the noise, from the restored one below it.
    u, removed = _halve(pyramid[0][1]), None
    for scale, f, gain in pyramid:
        level = _double(noise.level(scale, u), f)
        part = schedule.section(sum(counts[:scale]), counts[scale])
        part = part.replace(threshold_map=level if gain is None else level * gain)
        start = f if removed is None else f - _double(removed, f)
        problem = _of_scale(start, scale, given, frame, lambda u: noise.unbias(frame.crop(u)))
        u, monitor = solve(problem, part, options, record and scale == 0)
        removed = f - u if scale else None
    return Solution(noise.unbias(frame.crop(u)), monitor)
