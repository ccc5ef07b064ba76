"""NumPy's ``.npy``. Its axes are read as the array functions read an array's."""

import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arrays.axes import array_axes
from .convert import as_shown
from .picture import Layout, Picture, Request, blank


def read(path: Path, request: Request) -> list[Picture]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"an array of shape {array.shape} is no image")
    layout = Layout(array.shape, array_axes(array.shape), guessed=True)
    request.check_size(math.prod(array.shape[:-1] if layout.axes[-1] == "S" else array.shape))
    dtype = np.uint8 if array.dtype == bool else array.dtype.newbyteorder("=")
    values = np.array(array, dtype) if request.decode else blank(array.shape, dtype)
    values = values * np.uint8(255) if array.dtype == bool else values
    return [Picture(values, "gray", native={request.kind: array.dtype}).read_as(layout, values)]


def write(file: BinaryIO, kind: str, pages: list[Picture]) -> list[str]:
    losses: list[str] = []
    picture = as_shown(pages[0], losses)
    keeps_axes = {kind, "NIfTI"} & {*picture.native}
    array = picture.stored() if keeps_axes else picture.pixels.reshape(picture.shape)
    dtype = picture.native.get(kind, array.dtype)
    if dtype.kind == "b" and not np.isin(array, (0, 255)).all():
        losses.append("booleans cannot hold the result, which is uint8")
        dtype = array.dtype
    np.save(file, array.astype(dtype, copy=False))
    return losses + picture.descriptive(".npy")
