"""Cut a lazy array into blocks, and say which measurements each of them waits for."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import torch
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from ...estimation.mosaic import SITES
from ...model.tiling import Tiling
from ..channel import for_magnitudes, process_channel, report_removed, shared_noise
from ..deconvolution import find_kernel, restoration
from ..job import Job, Model, Observer
from ..plane import layer_for, tiling_for
from ..planes import Planes, spread_over, stacked
from ..profile import ChannelProfile
from ..splitting import channel_profiles, check_single, for_picture
from ..tiles import TILE, Tile, Window, plan_tiles, widened
from ..volumes import noise_profile, third_axis, view_fusion
from . import tasks
from .sampling import middle_window, picture_sample, plane_window
from .source import Index, Source
from .tasks import Work

_BLOCK, _BLOCKS = 1 << 24, 8  # values in a block of several planes, if that leaves so many blocks
_PLANE, _PICTURE = 1 << 24, 1 << 23  # values in one of many that a task takes whole
_VOLUME_SIDE = 208  # of a grey block whose views are fused
_SLICES = 16_000_000  # values whose noise one task measures
_MASK, _FOR_LAZY_HOLES = 64_000_000, 96  # the largest mask that is read; the halo for any other
_FLUX_BLOCKS = 12
_TRIAL_SIDE = 256


class Restoration(NamedTuple):
    """A graph, and where the `tasks.Done` of each block belongs. The blocks form a grid."""

    source: Source
    blocks: list[tuple[Index, TaskRef]]
    dtype: np.dtype

    def cuts(self) -> list[list[int]]:
        """Along each axis: where the blocks begin, and its length."""
        return [
            [*sorted({index[axis].start or 0 for index, _ in self.blocks}), size]
            for axis, size in enumerate(self.source.image.shape)
        ]

    def graph(self, name: str, last: dict[Any, Any]) -> HighLevelGraph:
        return HighLevelGraph.from_collections(name, self.source.graph | last, self.source.lazy)

    def array(self) -> da.Array:
        name, cuts, last = f"restore-{self.source.name}", self.cuts(), {}
        places = [{start: i for i, start in enumerate(x)} for x in cuts]
        for index, done in self.blocks:
            key = name, *(place[x.start or 0] for place, x in zip(places, index, strict=True))
            last[key] = Task(key, tasks.values_of, done, self.dtype)
        chunks = tuple(tuple(np.diff(x).tolist()) for x in cuts)
        return da.Array(self.graph(name, last), name, chunks, self.dtype)


class _Channel(NamedTuple):
    place: tuple[int, ...]  # along the axes of pictures and channels
    work: Work
    job: Job  # with its model
    tiling: Tiling
    scene: restoration.Scene | None = None


def restore(
    source: Source, leading: str, job: Job, model: Model, observer: Observer
) -> Restoration:
    """``model`` is what the job's was loaded from, and ``leading`` is from `axes.arrange`."""
    if job.operation == "deblur" and job.kernel is None:
        check_single((*source.size, 1), leading, job.dims)
    first, dtype = leading.count("N"), np.dtype(job.dtype or source.image.dtype)
    dims = 2 + (source.layout.depth is not None)
    tile = job.tile or TILE  # the blocks do not depend on the device of any one machine
    fits = max(source.size[-2:]) <= tile and source.count(np.s_[first:]) <= _PICTURE
    if job.strength == 0 or (fits and math.prod(source.size[:first]) > 1):
        return Restoration(source, [*_whole_pictures(source, leading, job, model)], dtype)
    channels = [
        channel
        for index in np.ndindex(source.size[:first])
        for channel in _measure(source, index, leading.count("C"), job, model, observer)
    ]
    if job.stripes:
        source, channels = _without_stripes(source, channels)
    tilings = [x.tiling for x in channels]
    tiling = tilings[0]._replace(
        halo=max(x.halo for x in tilings), alignment=math.lcm(*(x.alignment for x in tilings))
    )
    tiles = plan_tiles(source.size[-dims:], tile, tiling._replace(is_grid=True))
    is_many = source.count(np.s_[:-2]) >= _BLOCKS * source.colors
    if dims == 2 and is_many and source.count(np.s_[-2:]) <= _PLANE:  # and cuts into tiles itself
        tiles = plan_tiles(source.size[-2:], tile, Tiling(periodic=True))
    is_alone = len(tiles) == 1 and source.count(np.s_[:-dims]) == source.colors
    blocks: list[tuple[Index, TaskRef]] = []
    for channel in channels:
        own = dataclasses.replace(channel.work.job, is_tile=len(tiles) > 1)
        work = source.hold(channel.work._replace(job=own, is_alone=is_alone))
        build = _whole if len(tiles) == 1 else _deconvolved if channel.scene else _restored
        blocks += build(source, channel, work, tiles)
    return Restoration(source, blocks, dtype)


def _runs(length: int, each: int, most: int) -> list[slice]:
    """A power of two of entries in each, which have ``each`` values."""
    step = 1 << max(0, (most // each).bit_length() - 1)
    return [slice(at, min(at + step, length)) for at in range(0, length, step)]


def _groups(source: Source, index: tuple[int, ...], whole: int) -> Iterator[Window]:
    """Windows with the last axes ``whole``, and with a run along the axis before those."""
    size, rest = source.size[len(index) : len(source.size) - whole], [slice(None)] * whole
    if not size:
        yield *index, *rest
        return
    most = min(_BLOCK, source.count(np.s_[:]) // _BLOCKS)
    runs = _runs(size[-1], source.count(np.s_[len(source.size) - whole :]), most)
    for place, run in itertools.product(np.ndindex(size[:-1]), runs):
        yield *index, *place, run, *rest


def _whole_pictures(
    source: Source, leading: str, job: Job, model: Model
) -> Iterator[tuple[Index, TaskRef]]:
    """Small pictures are each measured by the task that restores them."""
    work = source.hold(Work(dataclasses.replace(job, model=None), model, source.colors))
    if job.strength:
        windows = [*_groups(source, (), len(source.size) - leading.count("N"))]
    else:
        tiles = plan_tiles(source.size[-2:], 4 * (job.tile or TILE), Tiling(0, is_grid=True))
        windows = [(*x[:-2], *tile.target) for x in _groups(source, (), 2) for tile in tiles]
    for window in windows:
        done = source.add("restore", tasks.whole_pictures, work, source.node(window), leading)
        yield source.index(window), done


def _measure(
    source: Source, index: tuple[int, ...], count: int, job: Job, model: Model, observer: Observer
) -> Iterator[_Channel]:
    """The channels of one picture, which has ``count`` axes of them."""
    if job.operation == "deblur" and job.kernel is None:
        rest = [slice(None)] * (len(source.size) - len(index) - 2)
        middle = middle_window(source.size[-2:], source.count(np.s_[len(index) : -2]))
        planes = source.read([(*index, *rest, *middle)])[0].planes().cut((0,) * len(index))
        kernel = find_kernel(planes, job.kernel_size, observer)
        if kernel is None:
            raise ValueError("no blur was found in its middle; give a kernel")
        job = dataclasses.replace(job, kernel=kernel)
    sample, job = for_picture(picture_sample(source, index, count), source.size, job, observer)
    colors, places = sample.source.shape[-1], [*np.ndindex(sample.source.shape[:count])]
    work = Work(dataclasses.replace(job, model=None, profile=None), model, colors)
    if job.models_the_data:
        for place in places:
            scene = restoration.find_scene(sample.cut(place), job, observer)
            tiling = _widened(restoration.tiling_for(scene, colors, job), source, job)
            yield _Channel((*index, *place), work, job, tiling, scene)
        return
    for place, profile in zip(places, channel_profiles(sample, count, job, observer), strict=True):
        tiling = _widened(_tiling(sample.cut(place), profile, source, job, observer), source, job)
        yield _Channel((*index, *place), work._replace(profile=profile), job, tiling)


def _tiling(
    sample: Planes, profile: ChannelProfile, source: Source, job: Job, observer: Observer
) -> Tiling:
    """Try a few crops. That says what is removed, and finds bad input before any block is run."""
    (profile, job), colors = for_magnitudes(profile, job), sample.source.shape[-1]
    layer = job.layer(colors == 3)
    tiling = layer.tiling
    if job.operation == "denoise" and job.dims == 2:
        noise = profile.noise
        if noise is None and not isinstance(job.sigma, float):
            noise = shared_noise(sample, profile, layer, job, observer)
        tiling = tiling if noise is None else tiling_for(noise, layer_for(noise, layer, job))
        trial = stacked([x.middle(_TRIAL_SIDE, step=16) for x in sample.some(3)], 0)
        trial = trial._replace(target=trial.source.copy())
        if np.isfinite(trial.source).any((1, 2, 3)).all():
            process_channel(trial, profile._replace(noise=noise), False, job, observer)
            report_removed(trial, profile.scale, job, observer)
    if source.layout.depth is not None and job.dims == 2:
        observer.note(third_axis.together(colors))
        fused = view_fusion.tiling(colors, _VOLUME_SIDE)
        tiling = fused._replace(alignment=math.lcm(fused.alignment, tiling.alignment))
    if profile.mosaic:
        return tiling._replace(halo=2 * tiling.halo, alignment=2 * tiling.alignment)
    return tiling


def _widened(tiling: Tiling, source: Source, job: Job) -> Tiling:
    if (holes := source.arrays[1]) is None:
        return widened(tiling, job.kernel, None)
    if math.prod(holes.shape) > _MASK:
        return widened(tiling._replace(halo=tiling.halo + _FOR_LAZY_HOLES), job.kernel, None)
    marks: Any = source.layout.arranged(np.asarray(holes)).any(-1)
    kept = 3 if tiling.block_side and marks.shape[-3] > 1 else 2
    marks = marks.any(tuple(range(marks.ndim - kept)))
    if marks.all():  # each place is a hole in some plane
        return widened(tiling._replace(halo=tiling.halo + _FOR_LAZY_HOLES), job.kernel, None)
    return widened(tiling, job.kernel, torch.from_numpy(~marks))


def _without_stripes(source: Source, channels: list[_Channel]) -> tuple[Source, list[_Channel]]:
    """Stripes need whole planes, so they go in a pass of their own."""
    blocks = []
    for channel in channels:
        work = source.hold(channel.work)
        for window in _groups(source, channel.place, 2):
            done = source.add("destripe", tasks.destriped, work, source.node(window))
            blocks.append((source.index(window), done))
    image = Restoration(source, blocks, np.result_type(source.image.dtype, np.float32)).array()
    plain = [
        x._replace(work=x.work._replace(job=dataclasses.replace(x.work.job, stripes=False)))
        for x in channels
    ]
    return Source(image, source.arrays[2], source.arrays[1], source.layout), plain


def _whole(
    source: Source, channel: _Channel, work: TaskRef, tiles: list[Tile]
) -> Iterator[tuple[Index, TaskRef]]:
    """Planes or volumes that need no tiles are measured by the task that restores them."""
    for window in _groups(source, channel.place, len(tiles[0].source)):
        piece = source.node(window)
        if channel.scene is None:
            done = source.add("restore", tasks.restored, work, piece, _data((...,)), None)
        else:
            done = source.add("deblur", tasks.whole_deconvolved, work, piece, _data(channel.scene))
        yield source.index(window), done


def _data(value: Any) -> DataNode:
    return DataNode(None, value)


def _places(source: Source, channel: _Channel, dims: int) -> list[tuple[int, ...]]:
    return [(*channel.place, *x) for x in np.ndindex(source.size[len(channel.place) : -dims])]


def _keep(source: Source, place: tuple[int, ...], tile: Tile) -> DataNode:
    return _data(source.index((*[0] * len(place), *tile.keep)))


def _restored(
    source: Source, channel: _Channel, work: TaskRef, tiles: list[Tile]
) -> Iterator[tuple[Index, TaskRef]]:
    assert channel.work.profile is not None
    (profile, job), dims = for_magnitudes(channel.work.profile, channel.job), len(tiles[0].source)
    has_meter, is_fused = job.layer(channel.work.colors == 3).meter is not None, dims > job.dims
    for place in _places(source, channel, dims):
        if is_fused:
            sites = SITES if profile.mosaic else (np.s_[:, :],)
            known = [_volume_noise(source, place, site, work, job, has_meter) for site in sites]
        elif profile.noise is not None or isinstance(job.sigma, float):
            known = []
        else:
            sample = plane_window(source.size, source.colors, profile.mosaic, has_meter)
            sample = sample if dims == 2 else middle_window(source.size[-3:], source.colors)
            known = [
                source.add("noise", tasks.plane_noise, work, source.node(place + sample), dims)
            ]
        for tile in tiles:
            piece, slices = source.node(place + tile.source), tile.source[0] if is_fused else None
            arguments = piece, _keep(source, place, tile), _data(slices), *known
            yield (
                source.index(place + tile.target),
                source.add("restore", tasks.restored, work, *arguments),
            )


def _volume_noise(
    source: Source, place: tuple[int, ...], site: Window, work: TaskRef, job: Job, has_meter: bool
) -> TaskRef:
    """The steps of `noise_profile`, for a volume or for one site of a stack of mosaics."""
    lines = [range(n)[x] for n, x in zip(source.size[-3:], (np.s_[:], *site), strict=True)]
    size = [len(x) for x in lines]

    def node(window: Sequence[Any]) -> Any:
        parts = (
            np.array(line)[x] if isinstance(x, np.ndarray) else slice(*_ends(line[x]))
            for line, x in zip(lines, window, strict=True)
        )
        return source.node((*place, *parts))

    values, is_given = size[1] * size[2] * source.colors, isinstance(job.sigma, float)
    bands = plane_window(size, source.colors, False, has_meter)
    windows = [
        x for axis in range(1 if is_given else 3) for x in noise_profile.sample_windows(size, axis)
    ]
    kind: Any = _data(noise_profile.Kind())
    if job.finds_noise:
        front = List(*map(node, noise_profile.sample_windows(size, 0)))
        some = spread_over(size[:1], noise_profile.SAMPLES)
        slices = List(*(node((slice(z, z + 1), *bands)) for (z,) in some))
        kind = source.add("kind", tasks.volume_kind, work, front, slices)
    runs = [] if is_given else _runs(size[0], min(values, _SLICES // 4), _SLICES)
    groups = [source.add("noise", tasks.slice_noises, work, node((x, *bands)), kind) for x in runs]
    slabs = List(*map(node, windows))
    return source.add(
        "views", tasks.volume_noise, work, _data(size), kind, _data(windows), slabs, *groups
    )


def _ends(line: range) -> tuple[int, int, int]:
    return line.start, line.stop, line.step


def _deconvolved(
    source: Source, channel: _Channel, work: TaskRef, tiles: list[Tile]
) -> Iterator[tuple[Index, TaskRef]]:
    assert channel.scene is not None
    dims = len(tiles[0].source)
    middle = middle_window(source.size[-dims:], source.colors)
    grid = [len({tile.target[axis].start for tile in tiles}) for axis in range(dims)]
    # The flux is set by one factor, from all blocks or from a sample of them.
    sampled = [int(np.ravel_multi_index(x, grid)) for x in spread_over(grid, _FLUX_BLOCKS)]
    for place in _places(source, channel, dims):
        piece, scene = source.node(place + middle), _data(channel.scene)
        setup = source.add("noise", tasks.deconvolution_setup, work, piece, scene)
        solves = [
            (work, source.node(place + x.source), _keep(source, place, x), _data(x.keep), setup)
            for x in tiles
        ]
        first = {
            n: source.add("solve", tasks.solved, *solves[n]) for n in sampled if any(channel.scene)
        }
        sums = source.add("flux", tasks.flux_sums, work, *first.values()) if first else None
        for n, tile in enumerate(tiles):
            block = first.get(n) or Task(None, tasks.solved, *solves[n])
            done = source.add("deblur", tasks.deconvolved, work, block, setup, sums)
            yield source.index(place + tile.target), done
