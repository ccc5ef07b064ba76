"""A file as a list of planes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .files import read_picture

LUMA = (0.299, 0.587, 0.114)


class Header(NamedTuple):
    height: int
    width: int
    color: bool

    @property
    def size(self) -> tuple[int, int]:
        return self.height, self.width


def read_planes(path: Path) -> list[np.ndarray]:
    return [np.ascontiguousarray(np.moveaxis(p, -1, 0)) for page in read_picture(path) for p in page.upright(page.colors)]


def read_headers(path: Path) -> list[Header]:
    return [Header(*p.shape[1:], len(p) == 3) for p in read_planes(path)]
