"""``vtv denoise``, ``vtv deblur`` and ``vtv inpaint`` into a Zarr store, a block at a time."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task

from .. import __version__
from ..arrays import lazy
from ..arrays.axes import depth_axis
from ..arrays.models import reference
from ..arrays.report import Note, Report, current, note
from ..arrays.request import Request
from ..arrays.run import restore
from ..arrays.tiles import Window, shifted
from ..arrays.wrapping import Wrapped
from ..io.convert import in_true_values
from ..io.files import is_store, naming, read_pages
from ..io.folders import identity
from ..io.picture import Layout, Picture
from ..io.stores import levels, writing
from ..io.stores.reading import Image, open_store
from ..io.stores.replacing import check_replaceable
from ..io.stores.unfinished import Unfinished
from ..io.tiff.windows import TiffWindows
from .cluster import runner
from .pipeline import Shared, channel_groups, process_page, unit, with_axes
from .terminal import check_free

# They change where the work runs, and not its result.
_INCIDENTAL = {"workers", "scheduler", "dashboard", "overwrite", "skip_existing", "rest"}
_INCIDENTAL |= {"inputs", "output", "max_megapixels", "device", "dry_run"}


def _is_ome(target: Path) -> bool:
    return target.name.lower().endswith(".ome.zarr")


def _open(source: Path, target: Path, args: Namespace) -> tuple[list[Image], Picture | None]:
    """The images; and the picture, if it cannot be read a window at a time."""
    if is_store(source):
        return [x._replace(header=with_axes(x.header, args.axes)) for x in open_store(source)], None
    is_tiff = source.suffix.lower() in (".tif", ".tiff")
    page, *others = read_pages(source, np.inf if is_tiff else args.max_megapixels, not is_tiff)
    if others:
        raise ValueError(f"a store holds one series, and this has {1 + len(others)}")
    note("the store keeps its axes, and as OME-Zarr its voxel size, but no other metadata")
    if is_tiff and (windows := TiffWindows(source, page)).is_as_stored:
        lazy.check_size(windows.shape)
        header = with_axes(page, args.axes)
        return [writing.of_picture(windows, header, _is_ome(target))], None
    page = read_pages(source, args.max_megapixels, decode=True)[0] if is_tiff else page
    page = with_axes(page, args.axes)
    return [writing.of_picture(page.stored(), page, _is_ome(target))], page


def _restored_whole(page: Picture, target: Path, shared: Shared) -> Image:
    result = in_true_values(process_page(page, shared.request_for(page), shared), [])
    return writing.of_picture(da.from_array(result.stored(), name=False), result, _is_ome(target))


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


class _Part(NamedTuple):
    """Channels that are restored together, and where they begin along each axis."""

    graph: lazy.Graph
    first: tuple[int, ...]

    def blocks(self) -> list[tuple[Window, Any]]:
        return [(shifted(x, self.graph.shape, self.first), done) for x, done in self.graph.blocks]


def _plan(image: Image, shared: Shared) -> list[_Part]:
    """A TIFF's bands are restored apart from its colours, as they are when it is read whole."""
    header, holes = image.header, _holes(shared.holes, image.header.stored_layout)
    axes, origin = header.stored_layout.axes, (0,) * image.array.ndim
    groups = [(image.array, axes, origin, holes)]
    if (
        isinstance(image.array, TiffWindows)
        and header.samples.bands
        and (at := axes.find("S")) >= 0
    ):
        groups = [
            (
                image.array.part(at, run),
                axes.replace("S", kind),
                (*origin[:at], run.start, *origin[at + 1 :]),
                holes if holes is None else holes[(*[slice(None)] * at, run)],
            )
            for run, kind in channel_groups(header)
        ]
    parts, requests = [], shared.for_groups(shared.request_for(header), len(groups))
    for (array, letters, first, own), request in zip(groups, requests, strict=True):
        whole, leading, graph = Wrapped.of(None, array, letters, own, request.task == "deblur")
        graph.dtype = np.dtype(shared.dtype or graph.dtype)
        restore(whole, leading, request, shared.tiler, shared.dry)
        parts.append(_Part(graph, first))
    return parts


def _cuts(image: Image, parts: list[_Part]) -> list[list[int]]:
    """Along each axis: where blocks begin, and its length."""
    indices = [index for part in parts for index, _ in part.blocks()]
    return [[*sorted({x[i].start for x in indices}), n] for i, n in enumerate(image.array.shape)]


def _in_order(values: Any, image: Image) -> tuple[Any, ...]:
    return tuple(values) if image.order is None else tuple(values[i] for i in image.order)


def _stages(
    number: int, image: Image, parts: list[_Part], out: Unfinished
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """For each part, and then each smaller level: a graph, and each block's key by its mark."""

    def stage(label: str, function: Any, calls: list[Any]) -> tuple[str, dict[Any, Any], Any]:
        name = f"write-{label}-{parts[0].graph.name}"
        keys = {f"{number}-{label}-{block}": (name, block) for block in range(len(calls))}
        pairs = zip(keys.items(), calls, strict=True)
        return name, {k: Task(k, function, *x, out.marks / mark) for (mark, k), x in pairs}, keys

    held = {x.path: DataNode(None, writing.open_level(out.store, x)) for x in image.levels}
    finest, order = held[image.levels[0].path], DataNode(None, image.order)
    for count, part in enumerate(parts):
        calls: list[Any] = [
            (done, finest, DataNode(None, _in_order(index, image)), order)
            for index, done in part.blocks()
        ]
        name, tasks, keys = stage(f"0.{count}", levels.write_block, calls)
        yield part.graph.ending_in(name, tasks), keys
    for depth, level in enumerate(image.levels[1:], 1):
        assert level.finer is not None
        own, factors = held[level.path], DataNode(None, level.factors)
        calls = [
            (held[level.finer.path], own, factors, DataNode(None, index))
            for index in levels.shrinking_blocks(own.value.array, level.factors)
        ]
        name, tasks, keys = stage(str(depth), levels.write_smaller, calls)
        yield HighLevelGraph.from_collections(name, tasks), keys


def _record(source: Path, args: Namespace) -> dict[str, Any]:
    """What must be the same for a run to go on from another."""
    options = {x: value for x, value in sorted(vars(args).items()) if x not in _INCIDENTAL}
    for name in ("model", "kernel", "mask", "noise_from"):
        if isinstance(path := reference(options.get(name)), Path):
            options[name] = identity(path)
    return {"version": __version__, "input": identity(source), "options": options}


@contextlib.contextmanager
def _naming_either(source: Path, target: Path) -> Iterator[None]:
    """A task raises `OSError` where it cannot write, and anything else because of what it read."""
    try:
        yield
    except lazy.MissingStoreError:  # which names the one that is missing
        raise
    except Exception as error:
        with naming(target if isinstance(error, OSError) else source):
            raise


def _check_target(source: Path, target: Path, images: list[Image], overwrite: bool) -> None:
    if target.exists():
        with naming(target):
            check_replaceable(target, source, images)
        check_free([target], overwrite)


def process_store(
    source: Path, target: Path, shared: Shared, args: Namespace, advance: Callable[[float], None]
) -> float:
    """Returns the unit of the levels that were reported."""
    with naming(source):
        images, page = _open(source, target, args)
    _check_target(source, target, images, args.overwrite or shared.dry)
    with naming(source):
        record = _record(source, args)
        if page is None:
            plans = [_plan(x, shared) for x in images]
        else:
            images = [_restored_whole(page, target, shared)]
            with Report().collecting():  # what is left is to copy the result
                plans = [_plan(images[0], Shared(Request("denoise", strength=0)))]
    if shared.dry:
        return unit(images[0].header)
    cuts = [_cuts(*pair) for pair in zip(images, plans, strict=True)]
    out, report = Unfinished(target, record | {"blocks": cuts}), current()

    def create(store: Path) -> None:
        writing.copy_all_else(source, images, store)
        for image, parts, starts in zip(images, plans, cuts, strict=True):
            for level in image.levels:
                whole = [(0, n) for n in level.shape]
                own = whole if level.finer else _in_order(starts, image)
                writing.create_level(store, image, level, own, parts[0].graph.dtype)
        writing.describe_levels(store, images)

    def finished(notes: tuple[Note, ...]) -> None:
        report.notes |= dict.fromkeys(notes)
        advance(1 / total)

    with _naming_either(source, target), runner(args) as run, out.locked():
        done = out.begin(create, args.overwrite)
        stages = [
            x
            for n, pair in enumerate(zip(images, plans, strict=True))
            for x in _stages(n, *pair, out)
        ]
        total = sum(len(keys) for _, keys in stages)
        if done:
            note(f"{len(done)} of {total} blocks were done already")
        advance(len(done) / total)
        for graph, keys in stages:
            if missing := [key for mark, key in keys.items() if mark not in done]:
                run(graph, missing, finished)
        _check_target(source, target, images, args.overwrite)  # which may have changed meanwhile
        out.finish()
    return unit(images[0].header)
