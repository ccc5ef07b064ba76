"""Choose a solver for a channel, and run it on each of its pictures or volumes, tile by tile."""

import numpy as np
import torch

from ..job import Job, Note, Observer
from ..plane import Planes
from ..ranges import bulk
from ..tiles import each_tile, plan_tiles, widened
from . import output
from .emission import Emission
from .observation import Observation, observe
from .photograph import Photograph

_MOSTLY_DARK = 0.1  # of the range, under which half of the pixels lie


def deconvolve(channel: Planes, job: Job, observer: Observer) -> None:
    """Restore ``(..., [D,] H, W, colours)``. All frames of a series get the same solver."""
    is_emission = job.model is None and (job.dims == 3 or _is_mostly_dark(channel))
    if is_emission and job.dims == 2:
        name = "color-deblur" if channel.source.shape[-1] == 3 else "gray-deblur"
        text = "it is mostly dark, so it is restored as light sources, by Richardson–Lucy"
        observer.note(Note(text, f"model='{name}'", f"--model {name}", doubtful=False))
    for place in np.ndindex(channel.source.shape[: -1 - job.dims]):
        plane = channel.cut(place)
        if (seen := observe(plane, job, observer)) is None:
            continue
        color = plane.source.shape[-1] == 3
        solver = Emission(seen, job) if is_emission else Photograph(seen, job, job.layer(color))
        result = _in_tiles(seen, solver, job, observer)
        if isinstance(solver, Emission):
            output.keep_flux(result, seen, solver.dark)
        output.write(result, seen, plane.target, observer)
        level = seen.noise.variance(seen.sample().nanmean()).sqrt().item()
        observer.measured(level * seen.range.span)


def _is_mostly_dark(channel: Planes) -> bool:
    source, missing = channel.source, channel.missing()
    if source.dtype == np.uint8 and source.shape[-1] == 3:  # a photograph, even if taken at night
        return False
    low, high = bulk(source, missing)
    every = max(1, int((source.size / 1e6) ** 0.5))
    values = source[..., ::every, ::every, :]
    dark = values <= low + _MOSTLY_DARK * (high - low)
    return bool(dark.mean() > 0.5)


def _in_tiles(
    seen: Observation, solver: Emission | Photograph, job: Job, observer: Observer
) -> np.ndarray:
    size, unread, kept = seen.source.shape[:-1], seen.unread, seen.kept
    to_fill = unread if kept is None or unread is None else unread & ~kept
    intact = None if to_fill is None else torch.from_numpy(~to_fill.any(-1))
    parts = plan_tiles(size, job.tile, widened(solver.tiling, job.kernel, intact))
    parts = [part for part in parts if kept is None or not kept[part.target].all()]
    result = np.zeros(seen.source.shape, np.float32)
    for window, _, after in each_tile(solver, parts, lambda window: [seen.read(window)]):
        if not after.isfinite().all():
            raise ValueError("its values span too wide a range to restore in float32")
        result[window] = after.movedim(0, -1).numpy()
        observer.advance(after[0].numel())
    return result
