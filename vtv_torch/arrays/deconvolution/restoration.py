"""Choose a solver for a channel, and run it on each of its pictures or volumes, tile by tile."""

import dataclasses
from typing import Any

import numpy as np
import torch

from ..job import Job, Note, Observer
from ..planes import Planes
from ..ranges import bulk
from ..tiles import each_tile, plan_tiles, widened
from . import output
from .emission import Emission
from .observation import Observation, observe
from .photograph import Photograph

_BIN = 3  # pixels each way, which are averaged so that single photons are not bright
_MOSTLY_DARK, _FEW_BRIGHT = 0.5, 0.02  # shares of the pixels


def deconvolve(channel: Planes, job: Job, observer: Observer) -> None:
    """Restore ``(..., [D,] H, W, colours)``. All frames of a series get the same solver."""
    dark, bright = _dark_and_bright(channel)
    is_emission = job.model is None and (
        job.dims == 3 or (dark > _MOSTLY_DARK and bright < _FEW_BRIGHT)
    )
    if is_emission and job.dims == 2:
        name = "color-deblur" if channel.source.shape[-1] == 3 else "gray-deblur"
        text = "it is a few bright things in the dark, so it is restored by Richardson–Lucy"
        observer.note(Note(text, f"model='{name}'", f"--model {name}", doubtful=False))
    for place in np.ndindex(channel.source.shape[: -1 - job.dims]):
        plane = channel.cut(place)
        if (seen := observe(plane, job, observer)) is None:
            continue
        own, color = _with_less_blur(job, seen.distrust), plane.source.shape[-1] == 3
        solver = Emission(seen, own) if is_emission else Photograph(seen, own, job.layer(color))
        result = _in_tiles(seen, solver, job, observer)
        if isinstance(solver, Emission):
            output.keep_flux(result, seen, solver.dark)
        elif dark > _MOSTLY_DARK and seen.lowest is not None:  # where the bound adds some
            output.keep_flux(result, seen, seen.lowest)
        output.write(result, seen, plane.target, observer)
        observer.measured(seen.level() * seen.range.span)


def _with_less_blur(job: Job, share: float) -> Job:
    """With this share of the kernel moved to its origin."""
    assert job.kernel is not None
    kernel = job.kernel * (1 - share)
    origin: Any = (..., *(side // 2 for side in kernel.shape[-job.dims :]))
    kernel[origin] += share
    return dataclasses.replace(job, kernel=kernel)


def _dark_and_bright(channel: Planes) -> tuple[float, float]:
    """The shares of the pixels that lie in the range's lowest tenth, and in its upper half."""
    source, missing = channel.source, channel.missing()
    if source.dtype == np.uint8 and source.shape[-1] == 3:  # a photograph, even if taken at night
        return 0.0, 0.0
    rows, columns = (side // _BIN for side in source.shape[-3:-1])
    starts = _BIN * np.arange(0, rows, source.size // 4_000_000 + 1)
    part = np.s_[..., (starts[:, None] + np.arange(_BIN)).ravel(), : _BIN * columns, :]
    values = source[part].astype(np.float64)
    if missing is not None:
        values[missing[part]] = np.nan
    with np.errstate(invalid="ignore"):  # of infinite values
        bins = values.reshape(-1 if values.size else 0, _BIN, columns, _BIN, source.shape[-1]).mean(
            (1, 3)
        )
    if not len(bins := bins[np.isfinite(bins)]):
        return 0.0, 0.0
    low, high = bulk(bins)
    return np.mean(bins <= low + 0.1 * (high - low)).item(), np.mean(bins > (low + high) / 2).item()


def _in_tiles(
    seen: Observation, solver: Emission | Photograph, job: Job, observer: Observer
) -> np.ndarray:
    size, unread, kept = seen.source.shape[:-1], seen.unread, seen.kept
    to_fill = unread if kept is None or unread is None else unread & ~kept
    intact = None if to_fill is None else torch.from_numpy(~to_fill.any(-1))
    parts = plan_tiles(size, job.tile, widened(solver.tiling, job.kernel, intact))
    parts = [part for part in parts if kept is None or not kept[part.target].all()]
    result = np.zeros(seen.source.shape, np.float32)
    for window, _, after in each_tile(
        solver, parts, lambda window: [seen.read(window)], finite=True
    ):
        result[window] = after.movedim(0, -1).numpy()
        observer.advance(after[0].numel())
    return result
