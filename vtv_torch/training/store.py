"""Folders of pictures, or of pairs, read as they are needed and kept in a bounded cache."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays.ranges import nominal_range
from ..common.ranges import Range
from ..io.pairs import shared_ranges
from ..io.training_files import Header, read_headers, read_planes
from ..solver.color import LUMA

_SAMPLED = 12  # files of a folder whose values decide its range


class Cache:
    """The files that were used last, in their own sample type. Each process has its own."""

    def __init__(self, megabytes: float, dims: int = 2) -> None:
        self.capacity, self.used, self.dims = megabytes * 1e6, 0, dims
        self.files: OrderedDict[Path, list[np.ndarray]] = OrderedDict()

    def __reduce__(self) -> Any:
        return Cache, (self.capacity / 1e6, self.dims)

    def __getitem__(self, path: Path) -> list[np.ndarray]:
        if path not in self.files:
            self.files[path] = read_planes(path, self.dims)
            self.used += sum(plane.nbytes for plane in self.files[path])
        self.files.move_to_end(path)
        while self.used > self.capacity and len(self.files) > 1:
            self.used -= sum(plane.nbytes for plane in self.files.popitem(last=False)[1])
        return self.files[path]


class Item(NamedTuple):
    """One picture to train on: a plane or volume of a file, and of its degraded partner if any."""

    paths: tuple[Path, ...]
    ranges: tuple[Range | None, ...]  # None: that of the picture's own type and values
    plane: int
    channel: int | None  # None: all, as grey or RGB
    header: Header
    slices: tuple[int, int] | None = None  # the part of a volume, if it is not all

    def parted(self, share: float) -> "list[Item]":
        """A volume's first slices, and this share of them at its end."""
        depth = self.header.depth
        cut = depth - min(max(round(share * depth), 8), depth // 2)
        return [
            self._replace(header=self.header._replace(depth=stop - start), slices=(start, stop))
            for start, stop in ((0, cut), (cut, depth))
        ]


class Pictures(Sequence[Tensor]):
    """Each item as float32 ``(1, C, [D,] H, W)``, or for pairs ``(2, ...)``, with the clean first.

    The degraded picture of a pair that is ``factor`` times smaller has its pixels repeated.
    """

    def __init__(self, items: list[Item], channels: int, cache: Cache, factor: int = 1) -> None:
        self.items, self.channels, self.cache, self.factor = items, channels, cache, factor

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        item = self.items[index]
        sides = zip(item.paths, item.ranges, strict=True)
        images = [self._read(path, scale, item) for path, scale in sides]
        height, width = (side * self.factor for side in item.header.size)
        if len(images) == 2 and self.factor > 1:
            large = images[1].repeat_interleave(self.factor, -1).repeat_interleave(self.factor, -2)
            images = [images[0][..., :height, :width], large]
        if any(image.shape[-2:] != (height, width) for image in images):
            raise ValueError(f"{item.paths[0]}: has changed since training started")
        return images[0][None] if len(images) == 1 else torch.stack(images)

    def areas(self) -> Tensor:
        return torch.tensor([float(math.prod(x.header.size) * x.header.depth) for x in self.items])

    def _read(self, path: Path, scale: Range | None, item: Item) -> Tensor:
        planes = self.cache[path]
        if item.plane >= len(planes):
            raise ValueError(f"{path}: has changed since training started")
        plane = planes[item.plane]
        plane = plane if item.channel is None else plane[min(item.channel, len(plane) - 1)][None]
        black, span = scale or nominal_range(plane)
        plane = plane if item.slices is None else plane[:, slice(*item.slices)]
        image = torch.from_numpy(np.array(plane, np.result_type(plane, np.float32), order="C"))
        image = image.sub_(black).div_(span).float()
        if self.channels == 1 and len(image) == 3:
            image = (image * torch.tensor(LUMA).reshape(3, *[1] * (image.ndim - 1))).sum(
                0, keepdim=True
            )
        return image.expand(self.channels, *image.shape[1:])


class Folder(NamedTuple):
    files: list[list[Item]]
    range: Range | None  # of the degraded pictures of pairs


def scan(files: list[tuple[Path, ...]], channels: int, cache: Cache, factor: int = 1) -> Folder:
    """Check clean files, or (clean, degraded) ones, from their headers."""
    headers = [[read_headers(path, cache.dims) for path in paths] for paths in files]
    for paths, (clean, *others) in zip(files, headers, strict=True):
        for degraded in others:
            if _sizes(degraded, 1) != _sizes(clean, factor):
                share = f"1/{factor} of " * (factor > 1)
                hint = "; for enlarging, the operator must be a Downsample by their ratio"
                raise ValueError(
                    f"{paths[1]}: its size, {_describe(degraded)}, is not {share}the"
                    f" {_describe(clean)} of {paths[0]}"
                    + hint
                    * (clean[0].width > degraded[0].width)
                )
    paired = len(files[0]) == 2
    ranges = _ranges_of_pairs(files, cache) if paired else (None,)

    def items(paths: tuple[Path, ...], planes: list[Header]) -> list[Item]:
        return [
            Item(paths, ranges, index, channel, header)
            for index, header in enumerate(planes)
            # A grey layer meets the channels of a real picture one by one.
            for channel in (range(3) if paired and channels == 1 and header.color else [None])
        ]

    found = [items(paths, sides[-1]) for paths, sides in zip(files, headers, strict=True)]
    return Folder(found, ranges[-1])


def _sizes(headers: list[Header], factor: int) -> list[tuple[int, int, int]]:
    return [(x.depth, x.height // factor, x.width // factor) for x in headers]


def _describe(headers: list[Header]) -> str:
    planes = sum(header.depth for header in headers)
    return f"{headers[0].width}×{headers[0].height}" + f"×{planes}" * (planes > 1)


def _ranges_of_pairs(files: list[tuple[Path, ...]], cache: Cache) -> tuple[Range, Range]:
    """One scaling for all pairs, from a sample of their values."""

    def values(path: Path) -> np.ndarray:
        planes = cache[path]
        some = planes[:: -(-len(planes) // 8)]
        return np.concatenate([plane.ravel()[:: plane.size // 20_000 + 1] for plane in some])

    sampled = files[:: -(-len(files) // _SAMPLED)]
    clean, degraded = (np.concatenate([values(paths[i]) for paths in sampled]) for i in (0, 1))
    return shared_ranges(clean, degraded)
