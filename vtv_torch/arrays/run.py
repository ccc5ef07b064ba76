"""Measure, choose and run: the one way of every function through an image of any kind."""

import dataclasses
import math

import numpy as np

from ..backends.buffers import reuse_buffers
from ..common.defaults import TILE
from . import report
from .image import Image, Pixels, either, stacked
from .measuring import PLANES
from .plan import Case, Plan, choose
from .planning import cases_of, check_axes_suit
from .request import Request
from .tiles import WHOLE, Tile, Tiler

_SMALL = 1 << 23  # values in a picture that one task measures and restores
_TRIAL_CROPS, _TRIAL_SIDE = 3, 256
_REPORTED_PLANES, _REPORTED_VALUES = 32, 250_000  # of which what was removed is measured
_NEXT_TO_NOTHING = 0.03  # of the mean difference between neighbouring pixels


def restore(image: Image, axes: str, request: Request, tiler: Tiler, dry: bool = False) -> None:
    """Write the image, whose axes before ``Y`` have these letters. If ``dry``, only report."""
    check_axes_suit(axes, image.size, request)
    pictures = axes.count("N")
    fits = max(image.size[-2:]) <= (tiler.side or TILE) and image.count(np.s_[pictures:]) <= _SMALL
    if image.is_lazy and fits and math.prod(image.size[:pictures]) > 1 and not dry:
        for group in image.groups(len(image.size) - pictures):
            group.write(WHOLE, restore, axes[pictures - 1 :], request, tiler)
        return
    with reuse_buffers():
        work = [
            (channel, case, _planned(case, tiler, sample if image.is_lazy else None))
            for picture in image.each(pictures)
            for channel, sample, case in cases_of(picture, axes[pictures:], request)
        ]
        dims = work[0][2].method.dims
        blocks = image.blocks([plan.tiling for *_, plan in work], dims, tiler.side)
        for channel, case, plan in work:
            if dry:
                plan.method.measure(channel.central(dims).core().read())
                continue
            _run(channel, plan, blocks)
            if isinstance(channel, Pixels) and request.task != "deblur":
                _report_removed(channel, case)


def _run(channel: Image, plan: Plan, blocks: list[Tile]) -> None:
    if blocks == [WHOLE]:
        for group in channel.groups(plan.method.dims):
            group.write(WHOLE, plan.restore)
    else:
        for part in channel.each(-plan.method.dims):
            plan.method.restore_blocks(part, plan.tiler, blocks)


def _planned(case: Case, tiler: Tiler, sample: Pixels | None) -> Plan:
    """A lazy array's halo depends on the noise in its ``sample``.

    A trial on a few crops of that also says what will be removed, and finds bad input before any
    block is run.
    """
    plan = choose(case, tiler)
    report.current().notes |= dict.fromkeys(plan.reasons)
    report.current().plans.append(plan.summary)
    if sample is None or case.request.task != "denoise" or case.request.dims == 3:
        return plan
    noise = case.estimator().shared(sample.some(PLANES))
    crops = stacked([x.middle(_TRIAL_SIDE, step=16) for x in sample.some(_TRIAL_CROPS)], 0)
    if np.isfinite(crops.source).any((1, 2, 3)).all():
        crops = crops.replace(target=crops.source.copy())
        trial = case._replace(has_depth=False, profile=case.profile._replace(noise=noise))
        choose(trial, tiler).restore(crops)
        _report_removed(crops, case)
    return dataclasses.replace(plan, noise=noise)


def _report_removed(channel: Pixels, case: Case) -> None:
    scale, request, sums = case.profile.scale, case.request, np.zeros(3)
    for part in (plane.bands(_REPORTED_VALUES) for plane in channel.some(_REPORTED_PLANES)):
        missing = either(part.missing(), scale.padded(part.source), part.not_finite())
        source = np.where(
            False if missing is None else missing, np.nan, part.source / np.float64(scale.span)
        )
        change = part.target[..., : part.colors] / np.float64(scale.span) - source
        sums += (
            np.nansum(change**2),
            np.nansum(abs(np.diff(source, axis=1))),
            np.isfinite(change).sum(),
        )
    squares, detail = sums[:2] / max(sums[2], 1)
    report.current().removals.append(math.sqrt(squares) * scale.span)
    is_measured = request.task == "denoise" and not isinstance(request.sigma, float)
    is_measured = is_measured and request.strength > 0 and sums[2] > 0
    if (
        is_measured
        and math.sqrt(squares) <= _NEXT_TO_NOTHING * detail * min(request.strength, 1) ** 2
    ):
        is_thin = min(channel.size[-2:]) < 16
        cause = "it is too thin to measure its noise" if is_thin else "almost no noise was found"
        report.note(f"{cause}, so almost nothing was removed", "sigma", doubtful=True)
