"""The images of a Zarr or OME-Zarr store, each with the levels of its pyramid."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydantic
import zarr
from ome_zarr_models.v04.multiscales import Multiscale
from ome_zarr_models.v05.multiscales import Multiscale as NewerMultiscale

from ...arrays.axes import array_axes
from ...arrays.lazy import check_size
from ..picture import Layout, Picture, blank, voxel

_MICRONS = {"angstrom": 1e-4, "nanometer": 1e-3, "micrometer": 1.0, "millimeter": 1e3}
_MICRONS |= {"picometer": 1e-6, "centimeter": 1e4, "meter": 1e6}
_LETTERS = {"time": "T", "channel": "C"}
_TYPES = dict.fromkeys("zyx", "space") | dict.fromkeys(("t", "time"), "time")


class Level(NamedTuple):
    path: str  # in the store
    shape: tuple[int, ...]
    like: Any = None  # the array whose chunks, codecs and attributes it takes
    finer: "Level | None" = None  # the level that it is made from
    factors: tuple[float, ...] = ()  # by which it is smaller than that


class Image(NamedTuple):
    """One array to restore, and the levels that it is written to, each after its finer one."""

    array: Any
    header: Picture  # with its axes and its voxel, and no pixels
    levels: list[Level]
    order: tuple[int, ...] | None = None  # of its axes in the store, if that is another
    group: str | None = None  # the path of the group that describes it


def _header(
    array: Any, axes: str, sides: Sequence[Any] = (), microns: Any = None, guessed: bool = False
) -> Picture:
    if array.dtype.kind not in "uif" or array.ndim < 2 or 0 in array.shape:
        raise ValueError(f"is not an image: it holds {array.dtype} of the shape {array.shape}")
    empty = Picture(blank((1, 1, 1, 1), array.dtype), "gray", spacing=voxel(sides), microns=microns)
    return empty.read_as(Layout(array.shape, axes, guessed), blank(array.shape, array.dtype))


def _plain(array: Any) -> Image:
    check_size(array.shape)
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    axes = "".join({"time": "t", "channel": "c"}.get(x, str(x)) for x in names or ()).upper()
    is_named = len(axes) == len({*axes}) == array.ndim and {*"YX"} <= {*axes} <= {*"TCZYXSQI"}
    header = _header(array, axes if is_named else array_axes(array.shape), guessed=not is_named)
    return Image(array, header, [Level("", array.shape, array)])


def ome_part(attributes: Any) -> Any:
    """Version 0.5 keeps its metadata under one key, and 0.4 among all others."""
    return attributes.get("ome", attributes)


def transform(transforms: Any, kind: str, count: int) -> np.ndarray:
    """The ``"scale"`` or the ``"translation"`` among these, for each of ``count`` axes."""
    stated = [x[kind] for x in transforms or () if kind in x]
    return np.array(stated[0] if stated else kind == "scale", np.float64) * np.ones(count)


def _validated(group: Any, described: Any) -> Any:
    """An axis need not state its type. Its name then tells it, or else its place."""
    try:
        axes = described["axes"]
        places = ["channel"] * (len(axes) - 2) + ["space"] * 2
        typed = [
            axis | {"type": axis.get("type") or _TYPES.get(str(axis["name"]).lower(), place)}
            for axis, place in zip(axes, places, strict=True)
        ]
        described = described | {"axes": typed}
    except (KeyError, TypeError, ValueError, AttributeError):
        pass  # the model says what is wrong
    try:
        kind = Multiscale if group.metadata.zarr_format == 2 else NewerMultiscale
        return kind.model_validate(described)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        cause = " ".join(map(str, (*first["loc"], first["msg"])))
        raise ValueError(f"is not valid OME-Zarr 0.4 or 0.5: {cause}") from None


def _levels(group: Any, datasets: Sequence[Any], count: int) -> Iterator[Level]:
    level, before = None, np.ones(count)
    for dataset in datasets:
        path = dataset["path"]
        if ".." in path or not isinstance(array := group.get(path), zarr.Array):
            raise ValueError(f"lacks the level {path!r} that its metadata lists")
        if array.ndim != count:
            raise ValueError(f"its level {path!r} has {array.ndim} axes, not the {count} it lists")
        check_size(array.shape)
        scale, factors = (
            transform(dataset["coordinateTransformations"], "scale", count),
            list[float](),
        )
        if level is not None:  # writers state the nominal factor, or the ratio of shapes, or none
            sides = zip((scale / before).tolist(), level.shape, array.shape, strict=True)
            factors = [x if abs(old / x - new) < 1 else old / new for x, old, new in sides]
        level, before = Level(array.path, array.shape, array, level, tuple(factors)), scale
        yield level


def _pyramid(group: Any, described: Any) -> Image:
    found = _validated(group, described)
    spatial = [i for i, axis in enumerate(found.axes) if axis.type == "space"]
    letters = [_LETTERS.get(axis.type, "C") for axis in found.axes]
    names = "".join(str(found.axes[i].name) for i in spatial).upper()
    usual = "ZYX"[-len(spatial) :]
    for i, letter in zip(spatial, names if sorted(names) == sorted(usual) else usual, strict=True):
        letters[i] = letter
    axes, datasets = "".join(letters), described["datasets"]
    levels = [*_levels(group, datasets, len(axes))]
    scale = transform(datasets[0]["coordinateTransformations"], "scale", len(axes))
    scale *= transform(described.get("coordinateTransformations"), "scale", len(axes))
    places = [axes.index(x if x in axes else "X") for x in "ZYX"]
    units = [_MICRONS.get(found.axes[i].unit) for i in places]
    sides = [scale[i] * (unit if all(units) else 1) for i, unit in zip(places, units, strict=True)]
    header = _header(levels[0].like, axes, sides, 1.0 if all(units) else None)
    return Image(levels[0].like, header, levels, group=group.path)


def _joined(pyramids: list[Image]) -> list[Image]:
    """Pyramids may share levels, each of which is written once."""
    images, owners = list[Image](), dict[str, Image]()
    for pyramid in sorted(pyramids, key=lambda x: -math.prod(x.array.shape)):
        if (image := owners.get(pyramid.levels[0].path)) is None:
            images.append(image := pyramid._replace(levels=[]))
        for level in pyramid.levels:
            if level.path not in owners:
                image.levels.append(level)
                owners[level.path] = image
    return images


def _holds_labels(group: Any) -> bool:
    described = ome_part(group.attrs)
    return "image-label" in described or ("labels" in described and "multiscales" not in described)


def _images(group: Any) -> Iterator[Image]:
    """Those of an image, a plate or a series. Labels are not images."""
    if described := ome_part(group.attrs).get("multiscales"):
        yield from _joined([_pyramid(group, x) for x in described])
        return
    for path in sorted(Path(group.store.root, group.path).iterdir()):  # Zarr warns of other files
        child = group.get(path.name) if path.is_dir() and path.name != "labels" else None
        if isinstance(child, zarr.Group) and not _holds_labels(child):
            yield from _images(child)


def open_store(path: Path) -> list[Image]:
    """For reading only."""
    if not path.is_dir():
        raise FileNotFoundError("No such folder")
    try:
        root = zarr.open(path.resolve(), mode="r")
    except (ValueError, TypeError, KeyError, FileNotFoundError) as error:
        raise ValueError(f"is not a Zarr store, or its metadata are damaged: {error}") from None
    if isinstance(root, zarr.Array):
        return [_plain(root)]
    if _holds_labels(root):
        raise ValueError("holds labels, whose values are IDs and would be changed")
    if not (images := [*_images(root)]):
        arrays = sorted(x.name for x in path.iterdir() if isinstance(root.get(x.name), zarr.Array))
        hint = f"; name one of its arrays, such as {path / arrays[0]}" if arrays else ""
        raise ValueError(f"is not an image, but a Zarr group with no OME-Zarr multiscales{hint}")
    return images
