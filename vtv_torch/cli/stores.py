"""``vtv denoise``, ``vtv deblur`` and ``vtv inpaint`` into a Zarr store, a block at a time."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task

from .. import __version__
from ..arrays import lazy
from ..arrays.given import lazy_source
from ..arrays.job import Job, Note, reference
from ..arrays.profile import NoiseProfile
from ..arrays.volumes.third_axis import depth_axis
from ..io import levels, stores
from ..io.convert import in_true_values
from ..io.files import is_store, naming, read_pages
from ..io.picture import Layout
from ..io.tiff.windows import TiffWindows
from ..io.unfinished import Unfinished, identity
from .cluster import runner
from .pipeline import Shared, process_page, unit, with_axes
from .terminal import Narrator

# They change where the work runs, and not its result.
_INCIDENTAL = {"workers", "scheduler", "dashboard", "overwrite", "skip_existing", "rest"}
_INCIDENTAL |= {"inputs", "output", "max_megapixels"}


def _named(image: stores.Image, axes: str | None, narrator: Narrator) -> stores.Image:
    return image._replace(header=with_axes(image.header, axes, narrator))


def _open(
    source: Path, target: Path, shared: Shared, args: Namespace, narrator: Narrator
) -> tuple[list[stores.Image], bool]:
    """The images, and whether they are restored already."""
    if is_store(source):
        return [_named(x, args.axes, narrator) for x in stores.open_store(source)], False
    is_ome, is_tiff = (
        target.name.lower().endswith(".ome.zarr"),
        source.suffix.lower() in (".tif", ".tiff"),
    )
    header, *others = read_pages(source, np.inf if is_tiff else args.max_megapixels, not is_tiff)
    if others:
        raise ValueError(f"a store holds one series, and this has {1 + len(others)}")
    narrator.note(
        Note("the store keeps its axes, and as OME-Zarr its voxel size, but no other metadata")
    )
    if is_tiff and (windows := TiffWindows(source, header)).is_as_stored:
        return [stores.of_picture(windows, with_axes(header, args.axes, narrator), is_ome)], False
    page = read_pages(source, args.max_megapixels, decode=True)[0] if is_tiff else header
    page = with_axes(page, args.axes, narrator)
    job = dataclasses.replace(shared.job, kernel=shared.blur.for_page(page, narrator))
    result = in_true_values(process_page(page, job, shared.holes, narrator, shared.profiles), [])
    return [stores.of_picture(da.from_array(result.stored(), name=False), result, is_ome)], True


def _holes(holes: np.ndarray | None, layout: Layout) -> np.ndarray | None:
    """A mask has one plane, or one for each slice."""
    if holes is None:
        return None
    places = [layout.axes.index(x) for x in "YX"]
    depth = depth_axis(layout.axes, layout.shape, unnamed=True)
    if len(holes) > 1 and depth is not None:
        places.insert(0, depth)
    wanted = tuple(layout.shape[i] for i in places)
    if (holes := holes[0] if len(holes) == 1 else holes).shape != wanted:
        raise ValueError(f"the mask has the shape {holes.shape}, not the picture's {wanted}")
    holes = holes.reshape(*holes.shape, *[1] * (len(layout.axes) - holes.ndim))
    return np.broadcast_to(np.moveaxis(holes, range(len(places)), places), layout.shape)


def measure_store(path: Path, job: Job, args: Namespace, narrator: Narrator) -> list[NoiseProfile]:
    image = stores.open_store(path)[0]
    fits = args.axes is not None and len(args.axes) == image.array.ndim
    axes = _named(image, args.axes if fits else None, narrator).header.stored_layout.axes
    source, leading = lazy_source(image.array, axes, None, job, plane_by_plane=True)
    return [lazy.measure_sample(source, leading, job, narrator)]


def _plan(
    image: stores.Image, shared: Shared | None, args: Namespace, narrator: Narrator
) -> lazy.Restoration:
    header, job, holes = image.header, Job("denoise", strength=0), None
    if shared is not None:
        job = dataclasses.replace(shared.job, kernel=shared.blur.for_page(header, narrator))
        if job.spacing is None and "Z" in header.stored_layout.axes:
            job = dataclasses.replace(job, spacing=header.spacing)
        if shared.profiles is not None:
            job = dataclasses.replace(job, profile=shared.profiles[0])
        holes = _holes(shared.holes, header.stored_layout)
    source, leading = lazy_source(image.array, header.stored_layout.axes, holes, job)
    return lazy.restore(source, leading, job, shared and reference(args.model), narrator)


def _in_order(values: Any, image: stores.Image) -> tuple[Any, ...]:
    return tuple(values) if image.order is None else tuple(values[i] for i in image.order)


def _stages(
    number: int, image: stores.Image, plan: lazy.Restoration, out: Unfinished
) -> list[tuple[Any, dict[str, Any]]]:
    """For each level in turn: a graph, and the key of each block by the name of its mark."""
    stages, finer = [], None
    for depth, level in enumerate(image.levels):
        array, name = stores.open_level(out.store, level), f"write-{depth}-{plan.source.name}"
        held, tasks, keys = DataNode(None, array), dict[Any, Any](), dict[str, Any]()
        if finer is None:
            calls: list[Any] = [
                (
                    levels.write_block,
                    done,
                    held,
                    DataNode(None, _in_order(index, image)),
                    DataNode(None, image.order),
                )
                for index, done in plan.blocks
            ]
        else:
            factors = DataNode(None, level.factors)
            calls = [
                (levels.write_smaller, finer, held, factors, DataNode(None, index))
                for index in levels.shrinking_blocks(array, level.factors)
            ]
        for block, call in enumerate(calls):
            key = keys[mark := f"{number}-{depth}-{block}"] = name, block
            tasks[key] = Task(key, *call, out.marks / mark)
        graph = HighLevelGraph.from_collections(name, tasks) if finer else plan.graph(name, tasks)
        stages.append((graph, keys))
        finer = held
    return stages


def _record(source: Path, plans: list[lazy.Restoration], args: Namespace) -> dict[str, Any]:
    """What must be the same for a run to go on from another."""
    options = {x: value for x, value in sorted(vars(args).items()) if x not in _INCIDENTAL}
    for name in ("model", "kernel", "mask", "noise_from"):
        if isinstance(path := reference(options.get(name)), Path):
            options[name] = identity(path)
    cuts = [plan.cuts() for plan in plans]
    return {"version": __version__, "input": identity(source), "options": options, "blocks": cuts}


def process_store(
    source: Path, target: Path, shared: Shared, args: Namespace, narrator: Narrator
) -> float:
    """Returns the unit of the levels that the narrator was told."""
    with naming(source):
        images, is_done = _open(source, target, shared, args, narrator)
        plans = [_plan(x, None if is_done else shared, args, narrator) for x in images]
    out = Unfinished(target)

    def create(store: Path) -> None:
        stores.copy_all_else(source, images, store)
        for image, plan in zip(images, plans, strict=True):
            stores.create_level(store, image, image.levels[0], _in_order(plan.cuts(), image))
            for level in image.levels[1:]:
                stores.create_level(store, image, level, [(0, n) for n in level.shape])

    def finished(notes: tuple[Note, ...]) -> None:
        narrator.notes |= dict.fromkeys(notes)
        narrator.advance(1)

    with runner(args) as run:
        done = out.begin(_record(source, plans, args), create, args.overwrite)
        stages = [
            x
            for n, pair in enumerate(zip(images, plans, strict=True))
            for x in _stages(n, *pair, out)
        ]
        narrator.total = sum(len(keys) for _, keys in stages)
        if done:
            narrator.note(Note(f"{len(done)} of {narrator.total} blocks were done already"))
        narrator.advance(len(done))
        with naming(source):
            for graph, keys in stages:
                if missing := [key for mark, key in keys.items() if mark not in done]:
                    run(graph, missing, finished)
    stores.renew_consolidated(out.store)
    out.finish(args.overwrite)
    return unit(images[0].header)
