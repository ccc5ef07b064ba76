"""Choose a solver for a channel, and run it on each of its pictures or volumes, tile by tile."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch

from ...model.tiling import Tiling
from ..job import Job, Note, Observer
from ..planes import Planes
from ..ranges import bulk
from ..tiles import each_tile, widened
from . import output
from .emission import Emission, contrast
from .observation import Observation, observe
from .photograph import Photograph, least_noise

_BIN = 3  # pixels each way, which are averaged so that single photons are not bright
_MOSTLY_DARK, _FEW_BRIGHT = 0.5, 0.02  # shares of the pixels


class Scene(NamedTuple):
    is_emission: bool
    is_dark: bool


class Setup(NamedTuple):
    """What the tiles of a picture or volume share. It holds neither pixels nor weights."""

    seen: Observation
    scene: Scene
    level: float  # of the noise
    constant: float  # the solver's own: a contrast, or the least noise

    def solver(self, job: Job) -> Emission | Photograph:
        job = _with_less_blur(job, self.seen.distrust)
        if self.scene.is_emission:
            return Emission(self.seen, job, self.constant)
        return Photograph(self.seen, job, self.constant, self.level)

    def dark(self, job: Job) -> float | None:
        """The level above which the flux is kept, where the solver or its bound moves some."""
        if isinstance(solver := self.solver(job), Emission):
            return solver.dark
        return self.seen.lowest if self.scene.is_dark else None


def deconvolve(channel: Planes, job: Job, observer: Observer, scene: Scene | None = None) -> None:
    """Restore ``(..., [D,] H, W, colours)``. All frames of a series get the same solver."""
    scene = scene or find_scene(channel, job, observer)
    for place in np.ndindex(channel.source.shape[: -1 - job.dims]):
        plane = channel.cut(place)
        if (seen := observe(plane, job, observer)) is None:
            continue
        setup = set_up(seen, scene, job, observer)
        result = solve(seen, setup, job, observer)
        if (dark := setup.dark(job)) is not None:
            output.keep_flux(result, output.flux_sums(result, seen), seen, dark)
        output.write(result, seen, plane.target, observer)


def find_scene(channel: Planes, job: Job, observer: Observer) -> Scene:
    if job.model is None and job.dims == 3:
        return Scene(True, False)
    dark, bright = _dark_and_bright(channel)
    if is_emission := job.model is None and dark > _MOSTLY_DARK and bright < _FEW_BRIGHT:
        name = "color-deblur" if channel.source.shape[-1] == 3 else "gray-deblur"
        text = "it is a few bright things in the dark, so it is restored by Richardson–Lucy"
        observer.note(Note(text, "model", name, doubtful=False))
    return Scene(is_emission, dark > _MOSTLY_DARK)


def set_up(seen: Observation, scene: Scene, job: Job, observer: Observer) -> Setup:
    constant, level = contrast(seen) if scene.is_emission else least_noise(seen, job), seen.level()
    observer.measured(level * seen.range.span)
    return Setup(seen.cut(np.s_[:0, :0]), scene, level, constant)


def tiling_for(scene: Scene, colors: int, job: Job) -> Tiling:
    """Tiles lie on a grid, so that a lazy array's chunks can be the same."""
    if not scene.is_emission:
        return job.layer(colors == 3).tiling._replace(is_grid=True)
    return Tiling(12, block_side=200, is_grid=True) if job.dims == 3 else Tiling(is_grid=True)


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


def solve(seen: Observation, setup: Setup, job: Job, observer: Observer) -> np.ndarray:
    size, unread, kept = seen.source.shape[:-1], seen.unread, seen.kept
    to_fill = unread if kept is None or unread is None else unread & ~kept
    intact = None if to_fill is None else torch.from_numpy(~to_fill.any(-1))
    tiling, solver = tiling_for(setup.scene, seen.source.shape[-1], job), setup.solver(job)
    parts = job.tiles(size, widened(tiling, job.kernel, intact))
    parts = [part for part in parts if kept is None or not kept[part.target].all()]
    result = np.zeros(seen.source.shape, np.float32)
    for window, _, after in each_tile(
        solver, parts, lambda window: [seen.read(window)], job.device, finite=True
    ):
        result[window] = after.movedim(0, -1).numpy()
        observer.advance(after[0].numel())
    return result
