"""A file as grey and RGB planes or volumes, for training: every frame, band and ink is one."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays.axes import depth_axis
from .convert import as_shown
from .files import MAX_MEGAPIXELS, read_pages
from .picture import Picture


class Header(NamedTuple):
    height: int
    width: int
    color: bool
    depth: int = 1

    @property
    def size(self) -> tuple[int, int]:
        return self.height, self.width

    @classmethod
    def of(cls, plane: np.ndarray) -> "Header":
        return cls(plane.shape[-2], plane.shape[-1], len(plane) == 3, *plane.shape[1:-2])


def _parts(page: Picture) -> list[slice]:
    colors = [np.s_[:3]] if page.space == "rgb" else range(page.colors.shape[-1])
    return [c if isinstance(c, slice) else np.s_[c : c + 1] for c in (*colors, *page.samples.bands)]


def _planes(page: Picture) -> list[np.ndarray]:
    frames = page.upright(page.pixels)
    return [np.moveaxis(frame[..., c], -1, 0) for frame in frames for c in _parts(page)]


def _volumes(page: Picture) -> list[np.ndarray]:
    """One for each channel and time. A stack's last axis of slices, times or pages is the depth."""
    stack, pixels = page.stored_layout.stack(), page.upright(page.pixels)
    if (depth := depth_axis(stack.axes, stack.shape, unnamed=True)) is None:
        return [plane[:, None] for plane in _planes(page)]
    frames = np.moveaxis(pixels.reshape(*stack.shape, *pixels.shape[1:]), depth, -4)
    each = (frames[index] for index in np.ndindex(frames.shape[:-4]))
    return [np.moveaxis(volume[..., c], -1, 0) for volume in each for c in _parts(page)]


def read_planes(path: Path, dims: int = 2) -> list[np.ndarray]:
    """Each as ``(1 or 3, [D,] H, W)``, upright, in the file's own type."""
    pages = [as_shown(page, []) for page in read_pages(path, MAX_MEGAPIXELS, decode=True)]
    split = _planes if dims == 2 else _volumes
    planes = [np.ascontiguousarray(plane) for page in pages for plane in split(page)]
    if not all(plane.dtype.kind != "f" or np.isfinite(plane).all() for plane in planes):
        raise ValueError(f"{path}: holds values that are not finite")
    return planes


def read_headers(path: Path, dims: int = 2) -> list[Header]:
    """What `read_planes` would give. The file is checked as far as that is quick."""
    pages = read_pages(path, MAX_MEGAPIXELS, decode=False)
    return [Header.of(x) for page in pages for x in (_planes if dims == 2 else _volumes)(page)]
