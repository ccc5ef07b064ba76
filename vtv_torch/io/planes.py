"""A file as a list of grey and RGB planes, for training: every frame, band and ink is one."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .convert import as_shown
from .files import MAX_MEGAPIXELS, read_pages
from .picture import Picture


class Header(NamedTuple):
    height: int
    width: int
    color: bool

    @property
    def size(self) -> tuple[int, int]:
        return self.height, self.width


def _planes(page: Picture) -> list[np.ndarray]:
    colors = [np.s_[:3]] if page.space == "rgb" else range(page.colors.shape[-1])
    parts = [
        c if isinstance(c, slice) else np.s_[c : c + 1] for c in (*colors, *page.samples.bands)
    ]
    return [np.moveaxis(frame[..., c], -1, 0) for frame in page.upright(page.pixels) for c in parts]


def read_planes(path: Path) -> list[np.ndarray]:
    """Each as ``(1 or 3, H, W)``, upright, in the file's own type."""
    pages = [as_shown(page, []) for page in read_pages(path, MAX_MEGAPIXELS, decode=True)]
    planes = [np.ascontiguousarray(plane) for page in pages for plane in _planes(page)]
    if not all(plane.dtype.kind != "f" or np.isfinite(plane).all() for plane in planes):
        raise ValueError(f"{path}: holds values that are not finite")
    return planes


def read_headers(path: Path) -> list[Header]:
    """What `read_planes` would give. The file is checked as far as that is quick."""
    planes = (x for page in read_pages(path, MAX_MEGAPIXELS, decode=False) for x in _planes(page))
    return [Header(plane.shape[1], plane.shape[2], len(plane) == 3) for plane in planes]
