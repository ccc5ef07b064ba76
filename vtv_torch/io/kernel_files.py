"""Blur kernels as people have them: an array, a picture, or a table of numbers in text."""

import os
from pathlib import Path

import numpy as np
from torch import Tensor

from ..arrays.psf import check_kernel, is_deep, normalised
from . import kernel_tables
from .convert import as_shown
from .files import SUFFIXES, naming, read_picture, suffix_of


def _values(path: Path) -> tuple[np.ndarray, tuple[float, ...] | None]:
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False), None
    if suffix_of(path) not in SUFFIXES:
        return kernel_tables.parse(path.read_bytes(), suffix_of(path) == ".json"), None
    picture, *others = read_picture(path)
    if others:
        raise ValueError("a kernel is one picture, and this file has several")
    picture = as_shown(picture, [])
    three_bands = picture.space == "gray" and picture.samples.bands == (1, 2)
    values = picture.upright(picture.pixels if three_bands else picture.colors)
    return values[..., 0] if values.shape[-1] == 1 else values, picture.voxel_in_microns()


def read_with_voxel(path: Path) -> tuple[np.ndarray, tuple[float, ...] | None]:
    """The values, unchecked, with planes first and any colours fourth; and their size in µm."""
    with naming(path):
        return _values(path)


def read_kernel_values(path: str | os.PathLike[str]) -> np.ndarray:
    """The values in a kernel's file as they are: ``(h, w)``, ``(d, h, w)``, or with R, G and B."""
    values, _ = read_with_voxel(Path(path))
    with naming(Path(path)):
        planes = check_kernel(values)
    if is_deep(values.shape, stack=True):
        return values.astype(np.float64)
    return planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1)


def read_kernel(path: str | os.PathLike[str]) -> Tensor:
    """A kernel ``(h, w)`` or ``(d, h, w)`` from ``.npy``, a picture or text, scaled to sum to 1.

    Colours are averaged, and nothing else is changed. `vtv_torch.deblur` does more for the array
    that `read_kernel_values` gives.
    """
    values, _ = read_with_voxel(Path(path))
    with naming(Path(path)):
        return normalised(check_kernel(values).mean(0)[None])[0]
