"""NumPy's ``.npy``. A last axis of 1 to 4 is channels; other leading axes are a stack."""

import math
from pathlib import Path

import numpy as np

from .picture import Picture, check_size, space_of


def read(path: Path, kind: str, max_megapixels: float) -> list[Picture]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"an array of shape {array.shape} is no image")
    shape = array.shape if array.ndim > 2 and array.shape[-1] <= 4 else (*array.shape, 1)
    check_size(math.prod(shape[:-1]), max_megapixels)
    dtype = np.uint8 if array.dtype == bool else array.dtype.newbyteorder("=")
    pixels = np.array(array, dtype).reshape(-1, *shape[-3:])
    losses = ["booleans cannot hold the result, which is uint8"] * (array.dtype == bool)
    pixels = pixels * np.uint8(255) if losses else pixels
    return [Picture(pixels, space_of(shape[-1]), native={kind: array.shape}, losses=losses)]


def write(path: Path, kind: str, pages: list[Picture]) -> list[str]:
    picture = pages[0]
    with path.open("wb") as file:
        np.save(file, picture.pixels.reshape(picture.native.get(kind, picture.shape)))
    kept = {"an ICC profile": picture.icc, "a resolution": picture.dpi, "EXIF data": picture.exif}
    return [f".npy cannot hold {name}" for name, value in kept.items() if value is not None]
