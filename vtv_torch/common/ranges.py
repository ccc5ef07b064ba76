"""The values of black and white, between which the solver sees [0, 1]."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

DataRange = float | Sequence[float] | None
_SPAN = 4.0  # from black to white, in standard deviations of a photograph


class Range(NamedTuple):
    """Numbers; or tensors with the axes of ``(samples, channels, ...)``, for each sample's own."""

    black: Any = 0.0
    span: Any = 1.0

    @classmethod
    def of(cls, data_range: Any) -> "Range":
        """From the value of white, or from ``(black, white)``."""
        if data_range is None or isinstance(data_range, Range):
            return data_range or cls()
        ends = data_range if isinstance(data_range, tuple | list) else (0, data_range)
        if (
            len(ends) != 2
            or not all(isinstance(x, Real) for x in ends)
            or not 0 < ends[1] - ends[0] < math.inf
        ):
            raise ValueError(
                "data_range must be a finite number above 0, or (black, white) with white above"
                f" black; got {data_range!r:.60}"
            )
        return cls(float(ends[0]), float(ends[1] - ends[0]))

    @classmethod
    def measured(cls, image: Tensor, mask: Tensor | None) -> "Range":
        """Each sample's, as its mean and variance suggest it. A constant has a span of 1."""
        axes = tuple(range(1, image.ndim))

        def mean(x: Tensor) -> Tensor:
            if mask is None:
                return x.mean(axes, keepdim=True)
            return x.sum(axes, keepdim=True) / mask.expand_as(x).sum(axes, keepdim=True).clamp_min(
                1
            )

        def read(x: Tensor) -> Tensor:
            return x if mask is None else x.where(mask, 0)

        middle = mean(read(image))
        variance = mean(read(image - middle).square())
        span = _SPAN * variance.where(variance != 0, _SPAN**-2).sqrt()
        return cls(middle - span / 2, span)

    @property
    def is_unit(self) -> bool:
        return not isinstance(self.span, Tensor) and (self.black, self.span) == (0, 1)

    def to_unit(self, x: Tensor, gain: Tensor | None = None) -> Tensor:
        """``gain`` is the sum of a kernel that blurs ``x`` into the data."""
        return x if self.is_unit else (x - self._black(gain)) / self.span

    def from_unit(self, x: Tensor, gain: Tensor | None = None) -> Tensor:
        return x if self.is_unit else x * self.span + self._black(gain)

    def _black(self, gain: Tensor | None) -> Any:
        return self.black if gain is None else self.black / gain
