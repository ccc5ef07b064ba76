"""From an array of any kind to an `Image`, and from its result back to that kind."""

import importlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.devices import CPU, check_device
from .axes import Arrangement, check_axes, guess_axes
from .image import Image, Pixels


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


def device_for(image: Any, device: Any) -> torch.device:
    """The one that is named, or else a tensor's own."""
    if device is not None:
        return check_device(device)
    return image.device if isinstance(image, Tensor) else CPU


def named(image: Any, axes: str | None) -> tuple[Any, str]:
    """Its values, on the CPU or still lazy, and a letter for each axis."""
    array = _checked(image)
    axes = guess_axes(array, isinstance(image, Tensor)) if axes is None else axes
    return array, check_axes(axes, array.shape)


class Wrapped(NamedTuple):
    image: Image
    axes: str  # the letters before its Y
    result: Any  # what is written into, with the caller's axes; or the graph that does that

    @classmethod
    def of(
        cls,
        given: Any,
        array: Any,
        axes: str,
        holes: Any = None,
        alpha: bool = False,
        copies: bool = True,
    ) -> "Wrapped":
        """From what was ``given`` and what `named` makes of it.

        With ``alpha``, what is transparent is nodata. Unless it ``copies``, it is only to be read.
        """
        arrangement, is_stored = (
            Arrangement.of(axes, array.shape),
            not isinstance(array, np.ndarray),
        )
        if holes is not None:
            holes = _spread(
                lazy().as_dask(holes) if is_stored else as_array(holes), array.shape, axes
            )
        if is_stored:
            graph = lazy().Graph(array, holes, arrangement, alpha)
            return cls(lazy().LazyImage.of(graph), arrangement.leading, graph)
        source = array * np.uint8(255) if array.dtype == bool else array
        nodata = np.ma.getmaskarray(given) if isinstance(given, np.ma.MaskedArray) else None
        pixels = Pixels(source, np.array(source) if copies else source, holes, nodata)
        return cls(arrangement.pixels(pixels, alpha), arrangement.leading, pixels.target)

    def like(self, given: Any) -> Any:
        """The result, as the kind of object that was given."""
        if self.image.is_lazy:
            return self.result.array()
        result = self.result > 127 if str(given.dtype).endswith("bool") else self.result
        if isinstance(given, Tensor):
            return torch.from_numpy(result).to(given.device, given.dtype)
        if isinstance(given, np.ma.MaskedArray):
            mask = np.ma.getmaskarray(given).copy()
            return np.ma.MaskedArray(result, mask, fill_value=given.fill_value)
        return result
