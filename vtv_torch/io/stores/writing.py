"""Lay out the store that a result goes to: its arrays, and the metadata that describe them."""

import copy
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr

from ...arrays.lazy import Stored
from ...arrays.rounding import copy_as
from ..picture import Picture
from .reading import Image, Level, ome_part, transform

_SMALLEST_LEVEL = 512  # the side down to which a new pyramid goes


def of_picture(array: Any, header: Picture, is_ome: bool) -> Image:
    """For a store that is made from a file. OME-Zarr has the order TCZYX, and a pyramid."""
    if not is_ome:
        return Image(array, header, [Level("", array.shape)])
    axes = _ome_axes(header.stored_layout.axes)
    order = tuple(sorted(range(len(axes)), key=lambda i: "TCZYX".index(axes[i])))
    levels = [Level("0", tuple(array.shape[i] for i in order))]
    while max((shape := levels[-1].shape)[-2:]) > _SMALLEST_LEVEL and min(shape[-2:]) > 1:
        halved, factors = (*shape[:-2], shape[-2] // 2, shape[-1] // 2), (1, 1, 1, 2, 2)
        levels.append(Level(str(len(levels)), halved, None, levels[-1], factors[-len(shape) :]))
    return Image(array, header, levels, order, group="")


def _ome_axes(axes: str) -> str:
    letters = axes.translate(str.maketrans("SQIN", "CZZT"))
    if len({*letters}) < len(letters):
        raise ValueError(f"OME-Zarr cannot hold the axes {axes}; name them with axes=")
    return letters


def _multiscales(image: Image) -> dict[str, Any]:
    """With the finest level's transform for all, which `_place_levels` corrects."""
    axes = sorted(_ome_axes(image.header.stored_layout.axes), key="TCZYX".index)
    microns = image.header.voxel_in_microns()
    sides = dict(zip("ZYX", microns or image.header.spacing or (1, 1, 1), strict=True))
    kinds, unit = {"T": "time", "C": "channel"}, {"unit": "micrometer"} if microns else {}
    moves = _moves(np.array([float(sides.get(x, 1)) for x in axes]), np.zeros(len(axes)))
    datasets = [{"path": x.path, "coordinateTransformations": moves} for x in image.levels]
    described = [
        {"name": x.lower(), "type": kinds.get(x, "space"), **({} if x in kinds else unit)}
        for x in axes
    ]
    return {"version": "0.5", "multiscales": [{"axes": described, "datasets": datasets}]}


def _moves(scale: np.ndarray, shift: np.ndarray) -> list[dict[str, Any]]:
    pairs = ("scale", scale), ("translation", shift)
    return [{"type": kind, kind: values.tolist()} for kind, values in pairs]


def _place_levels(group: Any, levels: Sequence[Level]) -> None:
    """Have the metadata say how the smaller levels are made, and so where they lie.

    A transform places a pixel's centre, and that of a mean lies amid the pixels that it covers.
    """
    attributes = copy.deepcopy(group.attrs.asdict())
    pyramids, listed = ome_part(attributes)["multiscales"], dict[str, list[Any]]()
    for pyramid in pyramids:
        for dataset in pyramid["datasets"]:
            listed.setdefault(str(PurePosixPath(group.path, dataset["path"])), []).append(dataset)
        if len(pyramid["datasets"]) > 1 and (pyramid.pop("metadata", None) or "type" in pyramid):
            pyramid["type"] = "mean"
    for level in levels:
        if level.finer is not None:
            finer, factors = listed[level.finer.path][0], np.array(level.factors)
            scale, shift = (
                transform(finer["coordinateTransformations"], kind, len(factors))
                for kind in ("scale", "translation")
            )
            moves = _moves(scale * factors, shift + scale * (factors - 1) / 2)
            for dataset in listed[level.path]:
                dataset["coordinateTransformations"] = moves
    if attributes != group.attrs.asdict():
        group.attrs.update(attributes)


def copy_all_else(source: Path, images: Sequence[Image], target: Path) -> None:
    """The metadata, the labels and whatever else is not a level, byte for byte."""
    if images[0].order is not None:
        zarr.create_group(target, attributes={"ome": _multiscales(images[0])})
    elif images[0].group is not None:
        levels = {source / level.path for image in images for level in image.levels}
        shutil.copytree(
            source,
            target,
            ignore=lambda folder, names: [x for x in names if Path(folder, x) in levels],
            copy_function=shutil.copyfile,
        )
        for folder in (target, *(x for x in target.rglob("*") if x.is_dir())):
            folder.chmod(folder.stat().st_mode | 0o700)  # the input may be read-only


def describe_levels(target: Path, images: Sequence[Image]) -> None:
    """Once the levels exist. Any group above one may hold a copy of the metadata below it."""
    paths = [level.path for image in images for level in image.levels]
    above = {parent for path in paths for parent in PurePosixPath(path).parents}
    folders = [target / x for x in sorted(above, key=lambda x: -len(x.parts))]
    groups = [x for x in folders if (x / ".zgroup").exists() or (x / "zarr.json").exists()]
    consolidated = [
        x for x in groups if zarr.open_group(x, mode="r").metadata.consolidated_metadata
    ]
    for name in {image.group for image in images if image.group is not None}:
        group = zarr.open_group(target, path=name, mode="r+", use_consolidated=False)
        _place_levels(group, [x for image in images if image.group == name for x in image.levels])
    for folder in consolidated:
        zarr.consolidate_metadata(folder)


def _dividing(wanted: int, cuts: Sequence[int]) -> int:
    """A chunk's side near the one wanted, with which no two blocks share a chunk."""
    if len(cuts) <= 2:
        return min(wanted, cuts[-1])
    common = int(np.gcd.reduce(cuts[1:-1]))
    sides = (x for x in range(1, common + 1) if common % x == 0)
    return min(sides, key=lambda x: abs(np.log(x / wanted)))


def create_level(
    target: Path, image: Image, level: Level, cuts: Sequence[Sequence[int]], dtype: np.dtype
) -> None:
    """``cuts`` are where the blocks that write it begin, along each axis."""
    axes, like = image.header.stored_layout.axes, level.like
    axes = axes if image.order is None else "".join(_ome_axes(axes)[i] for i in image.order)
    usual = [{"Y": 256, "X": 256, "Z": 32, "S": 4}.get(x, 1) for x in axes]
    wanted = usual if like is None else like.chunks
    chunks = tuple(_dividing(*x) for x in zip(wanted, cuts, strict=True))
    options = _new_options(image.header, axes, dtype) if like is None else _options(like, dtype)
    if like is not None and like.shards is not None:
        sides = zip(like.shards, chunks, cuts, strict=True)
        options["shards"] = tuple(
            side * _dividing(max(1, x // side), [-(-at // side) for at in starts])
            for x, side, starts in sides
        )
    zarr.create_array(target / level.path, shape=level.shape, dtype=dtype, chunks=chunks, **options)


def _new_options(header: Picture, axes: str, dtype: np.dtype) -> dict[str, Any]:
    options: dict[str, Any] = {"dimension_names": [*axes.lower()]}
    if (mark := header.samples.no_data) is not None:
        with np.errstate(invalid="ignore"):
            held = copy_as(np.array(float(mark)), dtype).item()
        if dtype.kind == "f" or held == mark:
            options["fill_value"] = held
            options["attributes"] = {"missing_value": held} if np.isfinite(held) else {}
    return options


def _options(like: Any, dtype: np.dtype) -> dict[str, Any]:
    """Filters are made for one type."""
    fill = like.fill_value
    options = {
        "fill_value": fill if fill is None else copy_as(np.array(fill), dtype)[()],
        "filters": like.filters if dtype == like.dtype else None,
        "compressors": like.compressors,
        "zarr_format": like.metadata.zarr_format,
        "attributes": like.attrs.asdict(),
    }
    if like.metadata.zarr_format == 3:
        return options | {"dimension_names": like.metadata.dimension_names}
    separator = like.metadata.dimension_separator
    return options | {"chunk_key_encoding": {"name": "v2", "separator": separator}}


def open_level(target: Path, level: Level) -> Stored:
    return Stored(zarr.open_array(target / level.path, mode="r+"))
