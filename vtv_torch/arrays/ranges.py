"""Which values stand for black and white, and the way to the layer's [0, 1] and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.ranges import Range  # which stored noise profiles name by this module
from ..estimation.outliers import find_outliers
from ..estimation.residual import lost_flux
from ..estimation.tone import Knee, Windows
from ..estimation.unmeasured import grown, padding
from .image import Pixels, either
from .rounding import stored

_WHITES = (1.0, 255.0, 4095.0, 65535.0)  # of floats, and of 8, 12 and 16 bits
# A thin run of the padding's value amid values this near to it, as a share of the range, is noise
# that was clipped. It is restored, while other thin runs are a part of the padding.
_NEAR = 0.1


def _sample(values: np.ndarray, missing: np.ndarray | None, most: float) -> np.ndarray:
    """About so many of ``(..., H, W, channels)`` that are finite and not missing."""
    stride = max(1, int((values.size / most) ** 0.5))
    some: Any = np.s_[..., ::stride, ::stride, :] if values.ndim > 2 else np.s_[...]
    sample = values[some]
    sample = (
        sample.ravel() if missing is None else sample[np.broadcast_to(~missing[some], sample.shape)]
    )
    return sample[np.isfinite(sample)] if values.dtype.kind == "f" else sample


def bulk(values: np.ndarray, missing: np.ndarray | None = None) -> tuple[float, float]:
    """The least and the greatest of the values, but for a few."""
    if (sample := _sample(values, missing, 4e6)).size == 0:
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


def byte_range(values: np.ndarray, missing: np.ndarray | None) -> Range | None:
    """The range of a picture that had 8 bits, whatever type it has been brought to since."""
    if values.dtype == np.uint8:
        return Range(0.0, 255.0)
    sample = _sample(values, missing, 1e5).astype(np.float64)
    for white in (1.0, 255.0, 65535.0)[values.dtype.kind != "f" :]:
        levels = sample * (255 / white)
        if np.allclose(levels, levels.round().clip(0, 255), rtol=1e-5, atol=0):
            return Range(0.0, white)
    return None


def nominal_range(values: np.ndarray) -> Range:
    """The smallest usual range that holds the values, so that a dark picture stays dark."""
    if values.dtype == np.uint8:
        return Range(0.0, 255.0)
    low, high = bulk(values)
    for white in _WHITES[values.dtype.kind != "f" :]:
        if -0.5 * white < low and 1e-2 * white < high < 1.5 * white:
            return Range(0.0, white)
    return value_range(values)


def to_tensor(values: np.ndarray, scale: Range) -> Tensor:
    """``(..., C)`` as ``(C, ...)`` on about [0, 1]."""
    return as_double(values).sub_(scale.black).div_(scale.span).float()


def as_double(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(np.moveaxis(values, -1, 0), np.float64, order="C"))


def limits_of(image: Pixels) -> tuple[float, float]:
    """The least and the greatest of the values that are data."""
    values, nodata = image.source, image.nodata
    valid: Any = np.isfinite(values) if values.dtype.kind == "f" else True
    valid = valid if nodata is None else np.broadcast_to(valid & ~nodata, values.shape)
    if np.all(valid):
        return float(values.min()), float(values.max())
    first = values.flat[np.argmax(valid)]
    low, high = (f(where=valid, initial=first) for f in (values.min, values.max))
    return float(low), float(high)


class Scale(NamedTuple):
    """Between a picture's values ``(..., C)`` and the layer's ``(C, ...)`` on about [0, 1]."""

    range: Range
    tone: Windows | Knee | None = None  # takes the place of the range
    padding: float | None = None  # areas of this value are not measured, and stay as they are
    limits: tuple[float, float] = (-np.inf, np.inf)  # of the result
    outliers: bool = False  # whether hot and dead pixels are holes

    @property
    def span(self) -> float:
        return (self.tone or self.range).span

    def within(self, image: Pixels) -> "Scale":
        """With the limits of its values. Only deblurring has cause to leave them."""
        return self._replace(limits=limits_of(image))

    def holes(self, image: Pixels) -> np.ndarray | None:
        """Those that were given, pixels that are not finite, and outliers."""
        given = image.holes
        given = given[..., :1] if given is not None and given.strides[-1] == 0 else given
        found = self._outliers(image.source) if self.outliers else None
        return either(given, image.not_finite(), found)

    def _outliers(self, values: np.ndarray) -> np.ndarray:
        if values.ndim > 3:
            return np.stack([self._outliers(plane) for plane in values])
        colors = (to_tensor(x, self.range)[0] for x in np.split(values, values.shape[-1], -1))
        return np.stack([find_outliers(x.numpy()) for x in colors], axis=-1)

    def padded(self, values: np.ndarray) -> np.ndarray | None:
        return None if self.padding is None else padding(values, self.padding)

    def kept(self, values: np.ndarray) -> np.ndarray | None:
        """The padding, with its thin parts. Noise that was clipped to its value is none."""
        if (level := self.padding) is None:
            return None
        equal, reach = (values == level).all(-1), _NEAR * self.span
        near = ((values > level - reach) & (values < level + reach)).all(-1) & ~equal
        return padding(values, level) | (equal & ~grown(near, 2))[..., None]

    def to_tensor(self, values: np.ndarray) -> Tensor:
        if self.tone is None:
            image = to_tensor(values, self.range)
        else:
            image = self.tone.apply(as_double(values)).float()
        if self.padding is None:
            return image
        # Its value may lie far out, and an edge that high would spread.
        is_data = torch.from_numpy(values != self.padding).movedim(-1, 0)
        return image.where(is_data, image.clamp(0, 1))

    def write(
        self,
        part: Pixels,
        before: Tensor,
        after: Tensor,
        kept: np.ndarray | None,
        with_flux: tuple[Any, ...] | None = None,
    ) -> None:
        """What is nodata, is `kept`, or was left alone by the layer stays exact in any type.

        With a window ``with_flux``, local sums are restored, and only that window is written.
        """
        values, holes, nodata = part.source, part.holes, either(part.nodata)
        if self.tone is None:
            restored = after.double().mul_(self.span).add_(self.range.black)
        else:
            known = as_double(values if holes is None else np.where(holes, np.nan, values))
            restored = self.tone.undo(known, before.double(), after.double())
        keep = (before == after).movedim(0, -1).numpy()
        keep = keep if nodata is None else keep | nodata
        keep = keep if kept is None else keep | (kept if holes is None else kept & ~holes)
        restored.clamp_(*self.limits)
        if with_flux:
            skipped = either(holes, nodata, kept)
            source = as_double(values if skipped is None else np.where(skipped, np.nan, values))
            pair = (x.sub(self.limits[0]).div_(self.span).float() for x in (source, restored))
            restored.add_(lost_flux(*pair), alpha=self.span).clamp_(*self.limits)
        floats = restored.movedim(0, -1).numpy()
        result = stored(floats, part.target.dtype, values, keep, dark=self.limits[0])
        if nodata is not None:  # no pixel may turn into the mark of no data
            mark = values.flat[np.argmax(np.broadcast_to(nodata, values.shape))]
            if not ((values == mark) & ~nodata).any():  # what lies under a mask may be no mark
                np.copyto(result, values, "unsafe", result == mark)
        part.target[with_flux or ...] = result[with_flux or ...]
