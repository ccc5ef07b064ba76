"""NIfTI-1 and NIfTI-2, through nibabel. Values stay as they are stored, with their scaling."""

import dataclasses
import gzip
import math
import struct
from pathlib import Path
from types import ModuleType
from typing import IO, Any, BinaryIO

import numpy as np

from .convert import as_shown
from .picture import Layout, Picture, Request, Samples, blank, voxel

_HEADER_SIZES = {348: "Nifti1Image", 540: "Nifti2Image"}
_MICRONS = {1: 1e6, 2: 1e3, 3: 1.0}  # in the unit with each of NIfTI's codes
_PIECE = 1 << 24  # bytes that are read at a time
_GZIP = b"\x1f\x8b"
SIGNATURES = (_GZIP, *(struct.pack(f"{end}i", size) for size in _HEADER_SIZES for end in "<>"))


def library() -> ModuleType:
    try:
        import nibabel
    except ModuleNotFoundError:
        raise ValueError(
            "NIfTI needs nibabel, which comes with vtv-torch[nifti]:"
            " run pip install '.[nifti]' in the project's folder"
        ) from None
    return nibabel


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == _GZIP
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def read(path: Path, request: Request) -> list[Picture]:
    nibabel = library()
    try:
        with _open(path) as file:
            return [_read(file, nibabel, request)]
    except (
        OSError,
        nibabel.spatialimages.HeaderDataError,
        nibabel.wrapstruct.WrapStructError,
    ) as error:
        raise ValueError(f"truncated or damaged NIfTI: {error}") from error


def _read(file: IO[bytes], nibabel: ModuleType, request: Request) -> Picture:
    mark = file.read(4)
    size = min(int.from_bytes(mark, "little"), int.from_bytes(mark, "big"))
    if size not in _HEADER_SIZES:
        raise ValueError("named as NIfTI, but holds no NIfTI header")
    file.seek(0)
    image = getattr(nibabel, _HEADER_SIZES[size]).from_stream(file)
    shape, data, dtype = image.shape, image.dataobj, image.get_data_dtype()
    if len(shape) < 2 or min(shape) < 1:
        raise ValueError(f"an array of shape {shape} is no image")
    request.check_size(math.prod(shape))
    if dtype.kind not in "uif":
        raise ValueError(f"samples of type {dtype} are not supported")
    values = blank(shape, dtype.newbyteorder("="))
    if request.decode:
        file.seek(data.offset)
        values = _voxels(file, shape, dtype)
        file.read(1)  # gzip checks its sum at the end
    layout, scaling = Layout(shape, "XYZTQQQ"[: len(shape)]), (float(data.slope), float(data.inter))
    return Picture(
        layout.to_pixels(values),
        "gray",
        native={request.kind: (type(image), image.header)},
        exclusive=["the NIfTI header, with the scan's position"],
        samples=Samples(scaling=None if scaling == (1, 0) else scaling),
        layout=layout,
        spacing=voxel(abs(image.header["pixdim"][3:0:-1])),
        microns=_MICRONS.get(int(image.header["xyzt_units"]) % 8),
    )


def _voxels(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Memory grows with what the file holds. nibabel would first fill all that it declares."""
    needed, data = math.prod(shape) * dtype.itemsize, bytearray()
    while len(data) < needed:
        if not (piece := file.read(min(_PIECE, needed - len(data)))):
            raise EOFError(f"its header declares {needed} bytes of voxels, and it has {len(data)}")
        data += piece
    values = np.frombuffer(data, dtype).reshape(shape, order="F")
    return values.astype(dtype.newbyteorder("="), copy=False)


def _new_image(picture: Picture, losses: list[str]) -> Any:
    """For a picture from another format, as ``(X, Y, Z, T, ...)``."""
    stack = picture.stored_layout.stack()
    array = picture.upright(picture.pixels)[..., 0]
    array, axes = array.reshape(*stack.shape, *array.shape[1:]), stack.axes
    for letter in "ZT" if len(axes) > 1 or axes == "T" else "":
        array, axes = (array, axes) if letter in axes else (array[None], letter + axes)
    order = sorted(range(len(axes)), key=lambda i: "ZT".find(axes[i]) % 3)
    array = array.transpose(-1, -2, *order)
    array = array.astype(np.float32) if array.dtype == np.float16 else array
    sized = dataclasses.replace(picture, dpi=None, aspect=None) if picture.spacing else picture
    losses += sized.descriptive("NIfTI")
    dz, dy, dx = picture.spacing or (1, 1, 1)
    sides = np.array((dy, dx, dz) if picture.orientation > 4 else (dx, dy, dz), np.float64)
    units, unit = {length: code for code, length in _MICRONS.items()}, picture.microns
    if unit is not None and unit not in units:
        sides, unit = sides * unit, 1.0
    kind = library().Nifti1Image if max(array.shape) < 1 << 15 else library().Nifti2Image
    image = kind(array, np.diag([*sides, 1]), dtype=array.dtype)
    image.header["xyzt_units"] = 0 if unit is None else units[unit]
    return image


def write(file: BinaryIO, kind: str, pages: list[Picture]) -> list[str]:
    picture, losses = pages[0], list[str]()
    if kind in picture.native:
        make, header = picture.native[kind]
        image = make(picture.stored(), None, header)
        image.set_data_dtype(picture.pixels.dtype)
    else:
        image = _new_image(as_shown(picture, losses), losses)
    image.header.set_slope_inter(*picture.samples.scaling or (1, 0))  # or nibabel would choose them
    image.to_stream(file)
    return losses
