"""Which values stand for black and white."""

from typing import NamedTuple

import numpy as np

_WHITES = (1.0, 255.0, 4095.0, 65535.0)


class Range(NamedTuple):
    black: float
    span: float  # from there to white


def bulk(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value, but for a few hot pixels and those that are not finite."""
    if values.ndim == 4:  # (planes, H, W, channels)
        stride = max(1, int((values.size / 4e6) ** 0.5))
        values = values[:, ::stride, ::stride]
    sample = values[np.isfinite(values)] if values.dtype.kind == "f" else values.ravel()
    if sample.size == 0:
        return 0.0, 0.0
    # Sorting is far quicker than `np.quantile`, and in the values' own type it is exact.
    sample = np.sort(sample.astype(sample.dtype.newbyteorder("="), copy=False))
    at = np.array([0.001, 0.999]) * (sample.size - 1)
    below, above = (sample[index.astype(int)].astype(np.float64) for index in (at, np.ceil(at)))
    low, high = (below + (above - below) * (at % 1)).tolist()
    return (low, high) if high > low else (float(sample[0]), float(sample[-1]))


def value_range(values: np.ndarray) -> Range:
    """The range to restore a picture in.

    Only 8 bits and floats on about [0, 1] fix it. Otherwise the data decide: 12-bit values in a
    16-bit file span 4095, and neither an offset nor a few hot pixels count.
    """
    if values.dtype == np.uint8:
        return Range(0.0, 255.0)
    low, high = bulk(values)
    for white in _WHITES:
        if -0.5 * white < low and high < 1.5 * white and high - low > 0.4 * white:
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
