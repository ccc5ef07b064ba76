"""Which axis of a stack is its third dimension, and the way that each task uses it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..job import Job, Note, Observer, Share, Solver, fixed_for_volumes
from ..plane import process_plane
from ..planes import Planes
from ..profile import PlaneNoise
from ..ranges import Scale
from ..tiles import Window
from . import view_fusion
from .noise_profile import (
    SAMPLES,
    Kind,
    Slab,
    VolumeNoise,
    by_pairs,
    find_kind,
    join_slices,
    measure_slice,
    read_slab,
    sample_windows,
    with_views,
)

_PILOT = 1 / 7  # the share of the work that the slices alone take
_ALIKE = 0.4  # the correlation of neighbouring slices' edges
_UNLIKE = 3.0  # slices that differ by this many times more than neighbouring pixels are unrelated


def depth_axis(axes: str, shape: Sequence[int], unnamed: bool = False) -> int | None:
    """``Z``, or else ``T``, if it has several planes. With ``unnamed``, any other stack's too."""
    for letter in "ZT" + "IQ" * unnamed:
        found = [i for i, axis in enumerate(axes) if axis == letter and shape[i] > 1]
        if found:
            return found[-1]
    return None


def is_gray_stack(axes: str, shape: Sequence[int]) -> bool:
    color = "S" in axes and shape[axes.index("S")] in (3, 4)
    return not color and depth_axis(axes, shape, unnamed=True) is not None


def are_alike(planes: np.ndarray) -> bool:
    """Whether neighbours in ``(planes, H, W, colours)`` have the same coarse structures."""
    middle, (rows, columns) = len(planes) // 2, (min(n, 512) // 4 for n in planes.shape[1:3])
    some = planes[max(0, middle - 2) : middle + 3, : 4 * rows, : 4 * columns]
    if min(rows, columns) < 2:
        return False
    some = np.nan_to_num(some.astype(np.float64), posinf=0, neginf=0)
    edges = np.diff(some.reshape(len(some), rows, 4, columns, -1).mean((2, 4)))
    return bool((edges[1:] * edges[:-1]).mean() > _ALIKE * np.square(edges).mean())


def depth_for(axes: str, shape: Sequence[int], job: Job) -> int | None:
    """The axis that a job uses, or ``None`` if it goes plane by plane."""
    if job.dims == 3:
        if (axis := depth_axis(axes, shape, unnamed=True)) is None:
            kind = "the model" if job.kernel is None else "the kernel"
            raise ValueError(f"{kind} is 3-D, and this is a single plane, with no Z or T axis")
        return axis
    return None if job.model is not None or job.kernel is not None else depth_axis(axes, shape)


def together(colors: int) -> Note:
    text, model = "neighbouring planes are restored together", "color" if colors == 3 else "gray"
    return Note(text, "model", model, doubtful=False)


def process_volume(
    planes: Planes,
    scale: Scale,
    layer: Solver,
    job: Job,
    observer: Observer,
    noise: PlaneNoise | VolumeNoise | None,
) -> None:
    """Restore ``(D, H, W, colours)``. ``noise`` is every slice's, or all that is to be measured."""
    if job.dims == 3:
        assert not isinstance(noise, VolumeNoise)
        process_plane(planes, scale, layer, job, observer, noise)
        return
    planes = _with_empty_slices(planes)
    fills = _fills_in_depth(planes)
    if job.operation == "inpaint" and not fills:
        for z in range(len(planes.source)):
            own = noise.slices[z] if isinstance(noise, VolumeNoise) else noise
            process_plane(planes.cut(z), scale, layer, job, observer, own)
        return
    observer.note(together(planes.source.shape[-1]))
    if fills:
        exact = dataclasses.replace(job, sigma=0, model=fixed_for_volumes())
        process_plane(
            planes, scale, exact.layer(False), exact, observer if job.sigma == 0 else Observer()
        )
        if job.sigma == 0:
            return
        planes = planes._replace(source=planes.target[..., : planes.source.shape[-1]].copy())
    if isinstance(noise, VolumeNoise):
        _restore_slices(planes, scale, layer, job, observer, noise)
    else:
        noise = _measure_and_restore_slices(planes, scale, layer, job, observer, noise)
    view_fusion.fuse_views(planes, scale, layer, job, noise, Share(observer, 1 - _PILOT))


def _restore_slices(
    planes: Planes, scale: Scale, layer: Solver, job: Job, observer: Observer, noise: VolumeNoise
) -> None:
    spared, share = _sparing_empty(planes), Share(observer, _PILOT)
    for z, own in enumerate(noise.slices):
        process_plane(spared.cut(z), scale, layer, job, share, own)


def _measure_and_restore_slices(
    planes: Planes,
    scale: Scale,
    layer: Solver,
    job: Job,
    observer: Observer,
    given: PlaneNoise | None,
) -> VolumeNoise:
    spared, size = _sparing_empty(planes), planes.source.shape[:3]
    front, kind = sample_windows(size, 0), Kind()

    def read(window: Window) -> Slab:
        """The default does without the pilot, so that a lazy array gets the same result."""
        reader = read_slab if job.finds_noise else view_fusion.read_block
        return reader(planes.cut(window), scale, job)

    if job.finds_noise:
        kind = find_kind([*map(read, front)], spared.some(SAMPLES), scale, layer, job)
    each = [measure_slice(spared.cut(z), kind, scale, layer, job, observer) for z in range(size[0])]
    found = join_slices(each, kind, job, given)
    _restore_slices(planes, scale, layer, job, observer, found)
    if job.operation == "inpaint" and job.sigma is None:
        found = by_pairs(found, find_kind([*map(read, front)], [], scale, layer, job), read, size)
    return with_views(found, read, size, layer, job)


def _with_empty_slices(planes: Planes) -> Planes:
    """A slice with no finite value is a hole, which only its neighbours can fill."""
    if planes.source.dtype.kind in "biu":
        return planes
    empty = np.array([not np.isfinite(plane).any() for plane in planes.source])
    if not empty.any():
        return planes
    holes = np.broadcast_to(empty[:, None, None, None], planes.source.shape)
    return planes._replace(holes=holes if planes.holes is None else holes | planes.holes)


def _sparing_empty(planes: Planes) -> Planes:
    """Holes are filled already, but are best left out of a slice's noise, unless they are all."""
    empty = planes.holes is not None and planes.holes.all((1, 2)).any()
    return planes._replace(holes=None) if empty else planes


def _fills_in_depth(planes: Planes) -> bool:
    """Whether other slices show what the holes hide."""
    holes = planes.holes
    if holes is None or all(np.array_equal(plane, holes[0]) for plane in holes):
        return False
    if holes.all((1, 2)).any():
        return True
    rows = planes.cut(np.s_[:, :: max(1, holes.size // 1_000_000)])
    hidden: Any = rows.missing()
    values = np.ma.masked_invalid(np.ma.array(rows.source, np.float64, mask=hidden))
    through, across = (abs(np.ma.diff(values, axis=axis)).mean() for axis in (0, 2))
    return not through > _UNLIKE * across
