"""Restore a plane, or a volume with a 3-D layer, in its own type and range, a tile at a time."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..estimation.jpeg import compression_level
from ..estimation.noise_statistics import BLOCK, NoiseStatistics
from ..estimation.outliers import find_outliers
from .job import Job, Note, Observer, Solver
from .ranges import Scale
from .tiles import Window, each_tile, plan_tiles, widened

_NOISE_SAMPLE = 4_000_000  # values that a measurement of the noise reads, at most


class Planes(NamedTuple):
    """Views of one shape, ``(..., H, W, colours)``."""

    source: np.ndarray
    target: np.ndarray
    holes: np.ndarray | None = None  # to be filled
    nodata: np.ndarray | None = None  # no data: never read, and left as they are

    def cut(self, index: Any) -> "Planes":
        views: list[Any] = [None if x is None else x[index] for x in self]
        return Planes(*views)

    def missing(self) -> np.ndarray | None:
        if self.holes is None or self.nodata is None:
            return self.nodata if self.holes is None else self.holes
        return self.holes | self.nodata


def process_plane(
    plane: Planes, scale: Scale, layer: Solver, job: Job, observer: Observer
) -> float:
    """Restore ``plane.source``, ``([D,] H, W, colours)``, into ``plane.target``.

    Returns the level of its noise on [0, 1].
    """
    source, target, _, nodata = plane
    wanted = to_fill(plane, scale, job)
    unknown = wanted if nodata is None else nodata if wanted is None else wanted | nodata
    if unknown is not None and unknown.all():
        if nodata is not None and nodata.all():
            return 0.0
        raise ValueError("the image has no finite pixel outside the holes to restore from")
    observed = None if unknown is None else torch.from_numpy(np.moveaxis(~unknown, -1, 0))
    noise = _find_noise(source, observed, scale, layer, job, observer)

    def read(window: Window) -> tuple[Any, ...]:
        mask = None if observed is None or observed[:, *window].all() else observed[:, *window]
        return scale.to_tensor(source[window]), noise, job.kernel, mask

    intact = None if wanted is None else torch.from_numpy(~wanted.any(-1))
    parts = plan_tiles(source.shape[:-1], job.tile, widened(layer.tiling, job.kernel, intact))
    parts = [part for part in parts if nodata is None or not nodata[part.target].all()]
    model = functools.partial(layer, data_range=1, spacing=job.spacing if job.dims == 3 else None)
    # A meter has no one level, and a layer trained on pairs only a nominal one.
    level = noise.item() if isinstance(noise, Tensor) and not layer.trained_sigma else None
    removed = count = 0.0
    for window, before, after in each_tile(model, parts, read):
        if not after.isfinite().all():
            raise ValueError("its values span too wide a range to restore in float32")
        target[window] = scale.from_tensor(source[window], before, after, plane.cut(window).nodata)
        if level is None:
            change = after - before
            if observed is not None:
                change = change.masked_select(observed[:, *window])
            removed, count = removed + change.square().sum().item(), count + change.numel()
        observer.advance(before[0].numel())
    level = math.sqrt(removed / max(count, 1)) if level is None else level
    observer.measured(level * scale.span)
    return level


def _middle(source: np.ndarray, side: int = 1024) -> np.ndarray:
    top, left = (max(0, size - side) // 2 for size in source.shape[:2])
    return source[top : top + side, left : left + side]


def to_fill(plane: Planes, scale: Scale, job: Job) -> np.ndarray | None:
    """Holes, pixels that are not finite, and outliers: ``(H, W, colours or 1)``."""
    source, _, holes, nodata = plane
    marks = [] if holes is None else [holes[..., :1] if holes.strides[-1] == 0 else holes]
    if source.dtype.kind == "f":
        broken = ~np.isfinite(source) if nodata is None else ~(np.isfinite(source) | nodata)
        marks.append(broken.any(-1, keepdims=True))
    if job.outliers:
        marks.append(_outliers(source, scale))
    marks = [mark for mark in marks if mark.any()]
    return np.logical_or.reduce(np.broadcast_arrays(*marks)) if marks else None


def _outliers(source: np.ndarray, scale: Scale) -> np.ndarray:
    if source.ndim > 3:
        return np.stack([_outliers(plane, scale) for plane in source])
    channels = (source[..., c : c + 1] for c in range(source.shape[-1]))
    return np.stack([find_outliers(scale.to_tensor(x)[0].numpy()) for x in channels], axis=-1)


def _find_noise(
    source: np.ndarray,
    observed: Tensor | None,
    scale: Scale,
    layer: Solver,
    job: Job,
    observer: Observer,
) -> Tensor | NoiseStatistics:
    """The noise of the whole plane, at the job's strength, from bands of rows spread over it."""
    if isinstance(job.sigma, float) and not layer.trained_sigma:
        return torch.tensor(job.strength * job.sigma / scale.span, dtype=torch.float32)
    rows: Any = np.s_[:]
    if source.size > _NOISE_SAMPLE:
        bands = np.arange(len(source)) // (1 if job.dims == 3 else BLOCK if layer.meter else 8)
        rows = np.flatnonzero(bands % -(-source.size // _NOISE_SAMPLE) == 0)
    mask = None if observed is None else observed[None, :, rows]
    found = layer.noise_level(scale.to_tensor(source[rows])[None], "auto", mask)
    if isinstance(found, NoiseStatistics):
        return found * job.strength
    if (
        job.operation == "deblur"
        and job.sigma is None
        and not layer.trained_sigma
        and job.dims == 2
    ):
        compression = compression_level(scale.to_tensor(_middle(source)))
        if compression > found.item():
            text = "the picture has been through JPEG, whose errors are counted as noise"
            observer.note(Note(text, "sigma='auto'", "--sigma auto", doubtful=False))
            found = torch.tensor(compression, dtype=torch.float32)
    return found.reshape(()) * job.strength
