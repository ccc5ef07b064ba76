"""The image that a function is given, of any kind, and the result in the same kind."""

import importlib
import logging
import warnings
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..common.devices import CPU, check_device
from .axes import arrange, check_axes, guess_axes
from .job import Job, Model, Notes, reference
from .splitting import Planes, process_array, with_transparent
from .volumes.third_axis import depth_for

Image = TypeVar("Image")  # a NumPy array or a tensor; or a Dask or Zarr array


class Caller(Notes):
    """A guess that could be wrong is a warning, and any other decision is logged."""

    def tell(self, depth: int = 4) -> None:
        for note in self.notes:
            if note.doubtful:
                warnings.warn(note.message, stacklevel=depth)
            else:
                logging.getLogger("vtv_torch").info(note.message)


def is_lazy(value: Any) -> bool:
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    return bool(libraries & {"dask", "zarr"}) and hasattr(value, "shape")


def lazy() -> Any:
    try:
        return importlib.import_module(".lazy", __package__)
    except ModuleNotFoundError as error:
        needs = f"a Dask or Zarr array needs {error.name}, which comes with vtv-torch[zarr]"
        raise ModuleNotFoundError(needs, name=error.name) from None


def as_array(value: Any) -> np.ndarray:
    if not isinstance(value, Tensor):
        return np.asarray(value)
    unknown_to_numpy = value.is_floating_point() and value.dtype != torch.float64
    return (value.float() if unknown_to_numpy else value).numpy(force=True)


def _checked(image: Any) -> np.ndarray:
    accepted = "image must be a NumPy array or a tensor of real numbers"
    if not isinstance(image, np.ndarray | Tensor) and not is_lazy(image):
        raise TypeError(f"{accepted}, or a Dask or Zarr array; got {type(image).__name__}")
    array = image if is_lazy(image) else as_array(image)
    if np.isnan(array.shape).any():
        raise ValueError("image has chunks of unknown sizes; call its compute_chunk_sizes() first")
    if is_lazy(image):
        lazy().check_size(array.shape)
    if array.dtype.kind not in "buif":
        hint = ". VTVSplitBregman takes complex tensors." * (array.dtype.kind == "c")
        raise TypeError(f"{accepted}; got the type {array.dtype}{hint}")
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"image must have two or more axes, none empty; got shape {array.shape}")
    return array


def _spread(holes: Any, shape: tuple[int, ...], axes: str) -> np.ndarray:
    """The holes as booleans with the image's axes, of which some may have a length of 1."""
    marks = holes if is_lazy(holes) else as_array(holes)
    kind = marks.dtype.kind
    if kind not in "buif" or (
        kind == "f" and not is_lazy(marks) and not np.isin(marks, (0, 1)).all()
    ):
        raise TypeError(f"holes must be booleans, integers, or only 0 and 1; got {marks.dtype}")
    marks, sizes = marks if kind == "b" else marks != 0, dict(zip(axes, shape, strict=True))
    for letters in (axes, axes.replace("S", ""), "YX"):
        if marks.shape == tuple(n for n, a in zip(shape, axes, strict=True) if a in letters):
            break
    else:
        letters = axes
        shared = [1 if axis in "SC" else n for n, axis in zip(shape, axes, strict=True)]
        if [*marks.shape] != shared:
            raise ValueError(
                f"holes must have the shape (H, W) = {sizes['Y'], sizes['X']}, or the image's"
                f" {shape}; got {marks.shape}"
            )
    return marks[tuple(slice(None) if axis in letters else None for axis in axes)]


class Given(NamedTuple, Generic[Image]):
    image: Image
    array: np.ndarray  # its values on the CPU
    axes: str


def take(image: Image, axes: str | None, caller: Caller) -> Given[Image]:
    array = _checked(image)
    if axes is None:
        axes = guess_axes(array, isinstance(image, Tensor), caller)
    return Given(image, array, check_axes(axes, array.shape))


def device_for(image: Any, device: Any) -> torch.device:
    """The one that is named, or else a tensor's own."""
    if device is not None:
        return check_device(device)
    return image.device if isinstance(image, Tensor) else CPU


def planes_of(
    given: Given[Image], result: np.ndarray, holes: Any, transparency: bool
) -> tuple[Planes, str]:
    """Views of the image, of the result and of what is missing, and their leading axes."""
    image, array, axes = given
    source = array * np.uint8(255) if array.dtype == bool else array
    marks = None
    if holes is not None:
        marks = np.broadcast_to(_spread(as_array(holes), array.shape, axes), array.shape)
    nodata = np.ma.getmaskarray(image) if isinstance(image, np.ma.MaskedArray) else None
    if transparency and "S" in axes and array.shape[axes.index("S")] == 4:
        nodata = with_transparent(nodata, array.take([3], axes.index("S")), array.shape)
    views: list[Any] = [
        x if x is None else arrange(x, axes)[0] for x in (source, result, marks, nodata)
    ]
    return Planes(*views), arrange(source, axes)[1]


def lazy_source(
    image: Any, axes: str, holes: Any, job: Job, plane_by_plane: bool = False
) -> tuple[Any, str]:
    """A `lazy.Source`, and its leading axes."""
    view, leading = arrange(np.broadcast_to(False, image.shape), axes)
    is_flat = plane_by_plane or (job.operation == "deblur" and job.kernel is None)
    depth = None if is_flat else depth_for(leading, view.shape, job)
    marks = None if holes is None else _spread(lazy().as_dask(holes), image.shape, axes)
    if isinstance(marks, np.ndarray):  # without the copies that it was broadcast to
        marks = marks[tuple(slice(None if stride else 1) for stride in marks.strides)]
    layout = lazy().Layout(axes, depth, job.models_the_data, lazy().marks_of(image))
    return lazy().Source(*lazy().values_and_mask(image), marks, layout), leading


def run(given: Given[Image], job: Job, holes: Any, caller: Caller, model: Model) -> Any:
    """``model`` is what the job's was loaded from."""
    image, array, axes = given
    if is_lazy(image):
        source, leading = lazy_source(image, axes, holes, job)
        restored = lazy().restore(source, leading, job, reference(model), caller).array()
        caller.tell()
        return lazy().in_kind(restored, image)
    result = array * np.uint8(255) if array.dtype == bool else np.array(array)
    process_array(*planes_of(given, result, holes, job.models_the_data), job, caller)
    caller.tell()
    result = result > 127 if array.dtype == bool else result
    if isinstance(image, Tensor):
        return torch.from_numpy(result).to(image.device, image.dtype)
    if isinstance(image, np.ma.MaskedArray):
        return np.ma.MaskedArray(
            result, np.ma.getmaskarray(image).copy(), fill_value=image.fill_value
        )
    return result
