"""Zarr and OME-Zarr stores, and TIFF files that are read a window at a time. It needs the extra."""

import contextlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydantic
import zarr
from ome_zarr_models.v04.multiscales import Multiscale
from ome_zarr_models.v05.multiscales import Multiscale as NewerMultiscale

from ..arrays.axes import array_axes
from .picture import Layout, Picture, blank, voxel

_MICRONS = {"angstrom": 1e-4, "nanometer": 1e-3, "micrometer": 1.0, "millimeter": 1e3}
_MICRONS |= {"picometer": 1e-6, "centimeter": 1e4, "meter": 1e6}
_LETTERS = {"time": "T", "channel": "C"}
_SMALLEST_LEVEL = 512  # the side down to which a new pyramid goes


class Level(NamedTuple):
    path: str  # in the store
    shape: tuple[int, ...]
    factors: tuple[float, ...] = ()  # by which it is smaller than the level before it
    like: Any = None  # the array whose chunks, codecs and attributes it takes


class Image(NamedTuple):
    """One array to restore, and the levels that it is written to, the finest first."""

    array: Any
    header: Picture  # with its axes and its voxel, and no pixels
    levels: list[Level]
    order: tuple[int, ...] | None = None  # of its axes in the store, if that is another


def _header(
    array: Any, axes: str, sides: Sequence[Any] = (), microns: Any = None, guessed: bool = False
) -> Picture:
    if array.dtype.kind not in "uif" or array.ndim < 2 or not array.size:
        raise ValueError(f"is not an image: it holds {array.dtype} of the shape {array.shape}")
    empty = Picture(blank((1, 1, 1, 1), array.dtype), "gray", spacing=voxel(sides), microns=microns)
    return empty.read_as(Layout(array.shape, axes, guessed), blank(array.shape, array.dtype))


def _plain(array: Any) -> Image:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    axes = "".join({"time": "t", "channel": "c"}.get(x, str(x)) for x in names or ()).upper()
    is_named = len(axes) == len({*axes}) == array.ndim and {*"YX"} <= {*axes} <= {*"TCZYXSQI"}
    header = _header(array, axes if is_named else array_axes(array.shape), guessed=not is_named)
    return Image(array, header, [Level("", array.shape, like=array)])


def _scale(transforms: Any, count: int) -> np.ndarray:
    return np.array(getattr(transforms[0], "scale", 1) if transforms else 1) * np.ones(count)


def _pyramid(group: Any, described: Any) -> Image:
    try:
        kind = Multiscale if group.metadata.zarr_format == 2 else NewerMultiscale
        found: Any = kind.model_validate(described)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        cause = " ".join(map(str, (*first["loc"], first["msg"])))
        raise ValueError(f"is not valid OME-Zarr 0.4 or 0.5: {cause}") from None
    spatial = [i for i, axis in enumerate(found.axes) if axis.type == "space"]
    letters = [_LETTERS.get(axis.type, "C") for axis in found.axes]
    names = "".join(str(found.axes[i].name) for i in spatial).upper()
    usual = "ZYX"[-len(spatial) :]
    for i, letter in zip(spatial, names if sorted(names) == sorted(usual) else usual, strict=True):
        letters[i] = letter
    axes, levels, before = "".join(letters), list[Level](), None
    for dataset in found.datasets:
        if ".." in dataset.path or not isinstance(array := group.get(dataset.path), zarr.Array):
            raise ValueError(f"lacks the level {dataset.path!r} that its metadata lists")
        scale = _scale(dataset.coordinateTransformations, len(axes))
        factors = () if before is None else tuple((scale / before).tolist())
        levels.append(Level(array.path, array.shape, factors, array))
        before = scale
    scale = _scale(found.datasets[0].coordinateTransformations, len(axes))
    scale *= _scale(found.coordinateTransformations, len(axes))
    places = [axes.index(x if x in axes else "X") for x in "ZYX"]
    units = [_MICRONS.get(found.axes[i].unit) for i in places]
    sides = [scale[i] * (unit if all(units) else 1) for i, unit in zip(places, units, strict=True)]
    header = _header(levels[0].like, axes, sides, 1.0 if all(units) else None)
    return Image(levels[0].like, header, levels)


def _images(group: Any) -> Iterator[Image]:
    """Those of an image, a plate or a series. Labels are not images."""
    if described := group.attrs.get("ome", group.attrs).get("multiscales"):
        yield _pyramid(group, described[0])
        return
    for name, child in sorted(group.groups()):
        yield from () if name == "labels" else _images(child)


def open_store(path: Path) -> list[Image]:
    """For reading only."""
    if not path.is_dir():
        raise FileNotFoundError("No such folder")
    try:
        root = zarr.open(path, mode="r")
    except (ValueError, TypeError, KeyError, FileNotFoundError) as error:
        raise ValueError(f"is not a Zarr store, or its metadata are damaged: {error}") from None
    if isinstance(root, zarr.Array):
        return [_plain(root)]
    if not (images := [*_images(root)]):
        arrays = sorted(root.array_keys())[:3]
        hint = f"; name one of its arrays, such as {path / arrays[0]}" if arrays else ""
        raise ValueError(f"is not an image, but a Zarr group with no OME-Zarr multiscales{hint}")
    return images


def of_picture(array: Any, header: Picture, is_ome: bool) -> Image:
    """For a store that is made from a file. OME-Zarr has the order TCZYX, and a pyramid."""
    if not is_ome:
        return Image(array, header, [Level("", array.shape)])
    axes = _ome_axes(header.stored_layout.axes)
    order = tuple(sorted(range(len(axes)), key=lambda i: "TCZYX".index(axes[i])))
    levels = [Level("0", tuple(array.shape[i] for i in order))]
    while max((shape := levels[-1].shape)[-2:]) > _SMALLEST_LEVEL and min(shape[-2:]) > 1:
        halved = (*shape[:-2], shape[-2] // 2, shape[-1] // 2)
        levels.append(Level(str(len(levels)), halved, (*[1.0] * (len(shape) - 2), 2.0, 2.0)))
    return Image(array, header, levels, order)


def _ome_axes(axes: str) -> str:
    letters = axes.translate(str.maketrans("SQIN", "CZZT"))
    if len({*letters}) < len(letters):
        raise ValueError(f"OME-Zarr cannot hold the axes {axes}; name them with --axes")
    return letters


def _multiscales(image: Image) -> dict[str, Any]:
    axes = sorted(_ome_axes(image.header.stored_layout.axes), key="TCZYX".index)
    microns = image.header.voxel_in_microns()
    sides = dict(zip("ZYX", microns or image.header.spacing or (1, 1, 1), strict=True))
    kinds, unit = {"T": "time", "C": "channel"}, {"unit": "micrometer"} if microns else {}
    datasets = []
    for number, level in enumerate(image.levels):
        steps = [2**number if x in "YX" else 1 for x in axes]
        scale = [float(sides.get(x, 1) * n) for x, n in zip(axes, steps, strict=True)]
        shift = [x * (n - 1) / n / 2 for x, n in zip(scale, steps, strict=True)]
        moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
        datasets.append({"path": level.path, "coordinateTransformations": moves})
    described = [
        {"name": x.lower(), "type": kinds.get(x, "space"), **({} if x in kinds else unit)}
        for x in axes
    ]
    return {"version": "0.5", "multiscales": [{"axes": described, "datasets": datasets}]}


def copy_all_else(source: Path, images: Sequence[Image], target: Path) -> None:
    """The metadata, the labels and whatever else is not a level, byte for byte."""
    if images[0].order is not None:
        zarr.create_group(target, attributes={"ome": _multiscales(images[0])})
    elif images[0].levels[0].path:
        levels = {source / level.path for image in images for level in image.levels}
        shutil.copytree(
            source,
            target,
            ignore=lambda folder, names: [x for x in names if Path(folder, x) in levels],
            copy_function=shutil.copyfile,
        )
        for folder in (target, *(x for x in target.rglob("*") if x.is_dir())):
            folder.chmod(folder.stat().st_mode | 0o700)  # the input may be read-only


def _dividing(wanted: int, cuts: Sequence[int]) -> int:
    """A chunk's side near the one wanted, with which no two blocks share a chunk."""
    if len(cuts) <= 2:
        return min(wanted, cuts[-1])
    common = int(np.gcd.reduce(cuts[1:-1]))
    sides = (x for x in range(1, common + 1) if common % x == 0)
    return min(sides, key=lambda x: abs(np.log(x / wanted)))


def create_level(target: Path, image: Image, level: Level, cuts: Sequence[Sequence[int]]) -> None:
    """``cuts`` are where the blocks that write it begin, along each axis."""
    axes, like = image.header.stored_layout.axes, level.like
    axes = axes if image.order is None else "".join(_ome_axes(axes)[i] for i in image.order)
    usual = [{"Y": 256, "X": 256, "Z": 32, "S": 4}.get(x, 1) for x in axes]
    wanted = usual if like is None else like.chunks
    chunks = tuple(_dividing(*x) for x in zip(wanted, cuts, strict=True))
    options: dict[str, Any] = {"dimension_names": [*axes.lower()]}
    if like is not None:
        names = "fill_value", "filters", "compressors"
        options = {name: getattr(like, name) for name in names}
        options |= {"zarr_format": like.metadata.zarr_format, "attributes": like.attrs.asdict()}
        if like.metadata.zarr_format == 2:
            separator = like.metadata.dimension_separator
            options |= {"chunk_key_encoding": {"name": "v2", "separator": separator}}
        else:
            options |= {"dimension_names": like.metadata.dimension_names}
        if like.shards is not None:
            sides = zip(like.shards, chunks, cuts, strict=True)
            options["shards"] = tuple(
                side * _dividing(max(1, x // side), [-(-at // side) for at in starts])
                for x, side, starts in sides
            )
    dtype = image.array.dtype
    zarr.create_array(target / level.path, shape=level.shape, dtype=dtype, chunks=chunks, **options)


def open_level(target: Path, level: Level) -> Any:
    return zarr.open_array(target / level.path, mode="r+")


def renew_consolidated(target: Path) -> None:
    """A copy of all metadata in the root must name the new chunks too."""
    with contextlib.suppress(zarr.errors.ContainsArrayError, zarr.errors.GroupNotFoundError):
        if zarr.open_group(target, mode="r").metadata.consolidated_metadata is not None:
            zarr.consolidate_metadata(target)
