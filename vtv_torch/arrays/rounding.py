"""From restored floats to the type that is stored."""

import numpy as np
from numpy.typing import DTypeLike

# The share of the flux that rounding to the nearest may move. It moves about 0.001% of a
# photograph's, and all of that of counts whose mean is under one half.
_TOLERANCE = 0.002
_FOR_PHOTOGRAPHS = 0.01  # in 8-bit colour, where a dark scene has a mean of only a few levels


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Floats as ``dtype``: clipped to what that holds, and rounded where it is an integer type."""
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max) if dtype.itemsize < 8 else np.inf
        return values.clip(-largest, largest).astype(dtype)
    info = np.iinfo(dtype)
    top = float(info.max) if dtype.itemsize < 8 else np.nextafter(float(info.max), 0)
    whole = np.asarray(np.clip(values, float(info.min), top))
    np.copyto(whole, 0, where=np.isnan(whole))
    return np.rint(whole, out=whole).astype(dtype)


def copy_as(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A copy in another type. What is finite stays so, as a mark of no data must."""
    dtype = np.dtype(dtype)
    if values.dtype.kind != "f" or values.dtype.itemsize <= dtype.itemsize:
        return values.astype(dtype)
    with np.errstate(over="ignore"):
        return np.where(np.isfinite(values), cast(values, dtype), values.astype(dtype))


def _hilbert_order(height: int, width: int) -> np.ndarray:
    """The flat indices of a plane's pixels, along a curve that fills one square after another."""
    y, x = np.indices((height, width), np.int32).reshape(2, -1)
    distance = np.zeros(len(x), np.int64)
    for bit in reversed(range((max(height, width) - 1).bit_length())):
        right, lower = x >> bit & 1, y >> bit & 1
        distance = 4 * distance + (3 * right ^ lower)
        x, y = np.where(lower, (x, y), np.where(right, (~y, ~x), (y, x)))
    return distance.argsort()


def _carried(errors: np.ndarray) -> np.ndarray:
    """The whole counts that the errors of ``(..., H, W, colours)`` add up to, where they do.

    Along rows they would form fringes, and the sum over an aperture would hold less well.
    """
    order = _hilbert_order(*errors.shape[-3:-1])
    planes = errors.reshape(-1, len(order), errors.shape[-1])
    sums = planes[:, order].reshape(-1, errors.shape[-1]).cumsum(0, np.float64)
    counts = np.empty_like(planes)
    counts[:, order] = np.diff(np.floor(sums + 0.5), axis=0, prepend=0).reshape(planes.shape)
    return counts.reshape(errors.shape)


def _by_color(values: np.ndarray) -> np.ndarray:
    return np.array([x.sum(dtype=np.float64) for x in np.moveaxis(values, -1, 0)])


def stored(
    values: np.ndarray,
    dtype: np.dtype,
    source: np.ndarray | None = None,
    kept: np.ndarray | None = None,
    dark: float | None = None,
) -> np.ndarray:
    """A restored ``(..., H, W, colours)`` as ``dtype``, rounded so that its sum holds.

    Values go to the nearest integer, unless that moves a colour's flux above ``dark``, which is by
    default the least of them. Then each rounding error is carried on to the next pixel of its
    colour. Where ``kept`` is true, the result is ``source``.
    """
    result = cast(values, dtype)
    if dtype.kind != "f":
        errors = np.subtract(
            values, result, out=np.empty_like(values, np.float32), casting="unsafe"
        )
        counted = abs(errors) <= 0.5  # which leaves out NaN, and what was clipped
        if kept is not None:
            counted &= ~kept
        np.copyto(errors, 0, where=~counted)
        if dark is None:
            dark = result.min(where=counted, initial=np.iinfo(dtype).max)
        error, total, count = (_by_color(x) for x in (errors, result * counted, counted))
        is_photograph = dtype == np.uint8 and values.shape[-1] == 3
        tolerance = _FOR_PHOTOGRAPHS if is_photograph else _TOLERANCE
        if (moved := abs(error) > tolerance * abs(total - float(dark) * count)).any():
            result = cast(result + _carried(errors * moved).astype(np.float64), dtype)
    if source is None or kept is None:
        return result
    return np.where(kept, source if source.dtype == dtype else copy_as(source, dtype), result)
