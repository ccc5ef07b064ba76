"""What the workers run. Each task gets a `Work` first, and none carries a model's weights."""

import contextlib
import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backends.buffers import reuse_buffers
from ...backends.openmp import on_this_thread_alone
from ..channel import for_magnitudes, process_channel, site_noises, without_stripes
from ..deconvolution import output, restoration
from ..deconvolution.observation import Observation, observe
from ..job import Job, Model, Note, Notes, Observer, load_model
from ..plane_noise import to_fill
from ..planes import Planes, either
from ..profile import ChannelProfile, PlaneNoise
from ..rounding import copy_as, stored
from ..splitting import process_array
from ..tiles import Window
from ..volumes import noise_profile
from ..volumes.noise_profile import Kind, SliceNoise, VolumeNoise
from .source import Index, Piece


class Work(NamedTuple):
    """What the tasks of one channel share."""

    job: Job  # without its model
    model: Model  # a name or a path, unless the caller gave a layer
    colors: int  # that are read
    profile: ChannelProfile | None = None
    is_alone: bool = False  # whether this is the only block, which may then use every core

    def result(self, piece: Piece) -> np.ndarray:
        """A copy to restore into."""
        return copy_as(piece.values, self.job.dtype or piece.values.dtype)

    def read(self, piece: Piece, dims: int | None, target: np.ndarray | None = None) -> Planes:
        planes = piece.planes(target) if dims is None else piece.one(dims, target)
        return planes.cut(np.s_[..., : self.colors])._replace(target=planes.target)


class Done(NamedTuple):
    value: Any
    notes: tuple[Note, ...] = ()


def _task(function: Callable[..., Any]) -> Callable[..., Done]:
    """It is called with the whole job and an observer, on one thread."""

    @functools.wraps(function)
    def run(work: Work, *arguments: Any) -> Done:
        is_only = work.is_alone or threading.current_thread() is threading.main_thread()
        with contextlib.nullcontext() if is_only else on_this_thread_alone(), reuse_buffers():
            job, notes = dataclasses.replace(work.job, model=load_model(work.model)), Notes()
            if work.profile is not None:
                profile, job = for_magnitudes(work.profile, job)
                work = work._replace(profile=profile)
            for given in (x for x in arguments if isinstance(x, Done)):
                notes.notes |= dict.fromkeys(given.notes)
            values = (x.value if isinstance(x, Done) else x for x in arguments)
            return Done(function(work._replace(job=job), notes, *values), tuple(notes.notes))

    return run


def values_of(done: Done, dtype: np.dtype) -> np.ndarray:
    """The last step for a block. A doubtful decision is a warning, as it is in memory."""
    for note in done.notes:
        if note.doubtful:
            warnings.warn(note.message, stacklevel=1)
    return in_type(done.value, dtype)


def in_type(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A block that is still in floats, as it is after stripes were removed, is rounded now."""
    return block if block.dtype == dtype else stored(block[..., None], dtype)[..., 0]


@_task
def whole_pictures(work: Work, notes: Observer, piece: Piece, leading: str) -> np.ndarray:
    result = work.result(piece)
    plain = piece._replace(layout=piece.layout._replace(depth=None))
    process_array(plain.planes(result), leading, work.job, notes)
    return result


@_task
def destriped(work: Work, notes: Observer, piece: Piece) -> np.ndarray:
    assert work.profile is not None
    result = piece.values.astype(np.result_type(piece.values, np.float32))
    planes = work.read(piece, None, result)
    planes.target[...] = without_stripes(planes, *work.profile[:2], work.job).source
    return result


@_task
def plane_noise(work: Work, notes: Observer, piece: Piece, dims: int) -> list[PlaneNoise]:
    assert work.profile is not None
    layer = work.job.layer(work.colors == 3)
    return site_noises(work.read(piece, dims), work.profile, layer, work.job, notes)


def _settings(work: Work) -> tuple[Any, Any, Job]:
    assert work.profile is not None
    return work.profile.scale, work.job.layer(work.colors == 3), work.job


@_task
def volume_kind(
    work: Work, notes: Observer, slabs: Sequence[Piece], slices: Sequence[Piece]
) -> Kind:
    scale, _, job = _settings(work)
    read = [noise_profile.read_slab(work.read(x, 3), scale, job) for x in slabs]
    return noise_profile.find_kind(read, [work.read(x, 2) for x in slices], *_settings(work))


@_task
def slice_noises(work: Work, notes: Observer, piece: Piece, kind: Kind) -> list[SliceNoise]:
    planes = work.read(piece, 3)
    slices = (planes.cut(z) for z in range(len(planes.source)))
    return [noise_profile.measure_slice(x, kind, *_settings(work), notes) for x in slices]


@_task
def volume_noise(
    work: Work,
    notes: Observer,
    size: Sequence[int],
    kind: Kind,
    windows: Sequence[Window],
    slabs: Sequence[Piece],
    *groups: list[SliceNoise],
) -> VolumeNoise:
    assert work.profile is not None
    scale, layer, job = _settings(work)
    each = [x for group in groups for x in group]
    if not groups:  # the level is given
        noise = noise_profile.measure_slice(work.read(slabs[0], 2), kind, scale, layer, job, notes)
        each = [noise] * size[0]

    def read(window: Window) -> noise_profile.Slab:
        return noise_profile.read_slab(work.read(slabs[windows.index(window)], 3), scale, job)

    found = noise_profile.join_slices(each, kind, job, work.profile.noise)
    return noise_profile.with_views(found, read, size, layer, job)


def _is_empty(planes: Planes, work: Work) -> bool:
    """Whether it has no data, such as the margin of a stitched picture. That is not filled."""
    assert work.profile is not None
    broken = to_fill(planes._replace(holes=None), work.profile.scale, work.job)
    unread = either(broken, planes.nodata)
    return unread is not None and bool(unread.all())


@_task
def restored(
    work: Work, notes: Observer, piece: Piece, keep: Index, slices: slice | None, *known: Any
) -> np.ndarray:
    """A block, with the noise of its plane or of each site of its volume, unless it is whole."""
    assert work.profile is not None
    result, is_deep = work.result(piece), piece.layout.depth is not None
    planes = work.read(piece, None, result)
    noises = [x.cut(slices) for x in known] if slices else known[0] if known else None
    if not (work.job.is_tile and _is_empty(planes, work)):
        process_channel(planes, work.profile, is_deep, work.job, notes, noises)
    return np.ascontiguousarray(result[keep])


@_task
def whole_deconvolved(
    work: Work, notes: Observer, piece: Piece, scene: restoration.Scene
) -> np.ndarray:
    result = work.result(piece)
    restoration.deconvolve(work.read(piece, None, result), work.job, notes, scene)
    return result


@_task
def deconvolution_setup(
    work: Work, notes: Observer, piece: Piece, scene: restoration.Scene
) -> restoration.Setup:
    if (seen := observe(work.read(piece, work.job.dims), work.job, notes)) is None:
        raise ValueError("its middle holds no data, so its noise cannot be measured")
    return restoration.set_up(seen, scene, work.job, notes)


class Solved(NamedTuple):
    """A block without its halo, before its flux is set."""

    piece: Piece
    seen: Observation | None = None  # None if it stays as it is
    result: np.ndarray | None = None


@_task
def solved(
    work: Work, notes: Observer, piece: Piece, keep: Index, core: Window, setup: restoration.Setup
) -> Solved:
    planes, kept = (
        work.read(piece, work.job.dims),
        Piece(piece.layout, piece.values[keep], None, None),
    )
    finite = planes.source[np.isfinite(planes.source)]
    is_blank = planes.holes is None and (not finite.size or finite.min() == finite.max())
    if is_blank or (seen := observe(planes, work.job, notes, setup.seen)) is None:
        return Solved(kept)
    return Solved(
        kept, seen.cut(core), restoration.solve(seen, setup, work.job, notes)[core].copy()
    )


@_task
def flux_sums(work: Work, notes: Observer, *blocks: Solved) -> np.ndarray:
    sums = [output.flux_sums(x.result, x.seen) for x in blocks if x.seen and x.result is not None]
    return np.sum(sums or [np.zeros((work.colors, 4))], axis=0)


@_task
def deconvolved(
    work: Work, notes: Observer, block: Solved, setup: restoration.Setup, sums: np.ndarray | None
) -> np.ndarray:
    values = work.result(block.piece)
    if block.seen is not None and block.result is not None:
        result = block.result.copy()
        if sums is not None and (dark := setup.dark(work.job)) is not None:
            output.keep_flux(result, sums, block.seen, dark)
        output.write(result, block.seen, block.piece.one(work.job.dims, values).target, notes)
    return values
