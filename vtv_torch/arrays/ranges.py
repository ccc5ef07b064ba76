"""Which values stand for black and white, and the way to the layer's [0, 1] and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_WHITES = (1.0, 255.0, 4095.0, 65535.0)


class Range(NamedTuple):
    black: float
    span: float  # from there to white


def bulk(values: np.ndarray, missing: np.ndarray | None = None) -> tuple[float, float]:
    """The least and greatest of ``(..., H, W, channels)``, but for a few, and the ``missing``."""
    stride = max(1, int((values.size / 4e6) ** 0.5))
    some: Any = np.s_[..., ::stride, ::stride, :] if values.ndim > 2 else np.s_[...]
    sample = values[some].ravel() if missing is None else values[some][~missing[some]]
    sample = sample[np.isfinite(sample)] if values.dtype.kind == "f" else sample
    if sample.size == 0:
        return 0.0, 0.0
    # Sorting is far quicker than `np.quantile`, and in the values' own type it is exact.
    sample = np.sort(sample.astype(sample.dtype.newbyteorder("="), copy=False))
    at = np.array([0.001, 0.999]) * (sample.size - 1)
    below, above = (sample[index.astype(int)].astype(np.float64) for index in (at, np.ceil(at)))
    low, high = (below + (above - below) * (at % 1)).tolist()
    return (low, high) if high > low else (float(sample[0]), float(sample[-1]))


def value_range(
    values: np.ndarray, missing: np.ndarray | None = None, most_offset: float = 1.5
) -> Range:
    """The range to restore a picture in.

    Only 8 bits and floats on about [0, 1] fix it. Otherwise the data decide: 12-bit values in a
    16-bit file span 4095, and neither an offset nor a few hot pixels count. Values that begin above
    ``most_offset`` of a usual white get their own range.
    """
    if values.dtype == np.uint8:
        return Range(0.0, 255.0)
    low, high = bulk(values, missing)
    for white in _WHITES:
        if (
            -0.5 * white < low < most_offset * white
            and high < 1.5 * white
            and high - low > 0.4 * white
        ):
            return Range(0.0, white)
    return Range(low, (high - low) or 1.0)


def nominal_range(values: np.ndarray) -> Range:
    """The smallest usual range that holds the values, so that a dark picture stays dark."""
    if values.dtype == np.uint8:
        return Range(0.0, 255.0)
    low, high = bulk(values)
    for white in _WHITES[values.dtype.kind != "f" :]:
        if -0.5 * white < low and 1e-2 * white < high < 1.5 * white:
            return Range(0.0, white)
    return value_range(values)


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Floats as ``dtype``: clipped to what that holds, and rounded where it is an integer type."""
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max) if dtype.itemsize < 8 else np.inf
        return values.clip(-largest, largest).astype(dtype)
    info = np.iinfo(dtype)
    top = float(info.max) if dtype.itemsize < 8 else np.nextafter(float(info.max), 0)
    return np.clip(np.rint(np.nan_to_num(values)), info.min, top).astype(dtype)


class Scale:
    """Between a picture's values ``(..., C)`` and the layer's ``(C, ...)`` on about [0, 1]."""

    def __init__(
        self, values: np.ndarray, scale: Range, nodata: np.ndarray | None, sharpens: bool
    ) -> None:
        self.black, self.span = scale
        valid: Any = np.isfinite(values) if values.dtype.kind == "f" else True
        valid = valid if nodata is None else valid & ~nodata
        if np.all(valid):
            low, high = values.min(), values.max()
        else:
            first = values.flat[np.argmax(valid)]
            low = values.min(where=valid, initial=first)
            high = values.max(where=valid, initial=first)
        # Only deblurring has cause to leave the range of the data, and 12 bits stay 12 bits.
        ceiling = self.span if values.dtype.kind == "u" and high <= self.span == 4095 else np.inf
        self.limits = (-np.inf, ceiling) if sharpens else (float(low), float(high))

    def to_tensor(self, values: np.ndarray) -> Tensor:
        scaled = np.array(np.moveaxis(values, -1, 0), np.float64, order="C")
        return torch.from_numpy(scaled).sub_(self.black).div_(self.span).float()

    def from_tensor(
        self, values: np.ndarray, before: Tensor, after: Tensor, nodata: np.ndarray | None
    ) -> np.ndarray:
        """``values`` that are nodata, or that the layer left alone, stay exact in any precision."""
        restored = after.double().mul_(self.span).add_(self.black).clamp_(*self.limits)
        result = cast(restored.movedim(0, -1).numpy(), values.dtype)
        keep = (before == after).movedim(0, -1).numpy()
        if nodata is not None and nodata.any():  # and no pixel may turn into the mark of no data
            keep = keep | nodata | (result == values.flat[np.argmax(nodata)])
        return np.where(keep, values, result)
