"""The open boundary: solve on a larger periodic frame, then crop."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .fourier import Size, fast_size

BOUNDARIES = ("open", "periodic")
_MARGIN = 8  # at least this many pixels lie between the picture and the seam of the frame


class Frame(NamedTuple):
    """A picture of size ``inner``, centred in a frame of size ``outer``."""

    inner: Size
    outer: Size
    anchored: bool = False  # at a multiple of 8, so that it halves alike in any frame

    @classmethod
    def around(cls, image: Tensor, boundary: str, kernel: Tensor | None = None) -> "Frame":
        height, width = image.shape[-2:]
        if boundary == "periodic":
            return cls((height, width), (height, width))
        reach = (0, 0) if kernel is None else kernel.shape[-2:]
        rows, columns = (max(2 * _MARGIN, extent + _MARGIN - 1) for extent in reach)
        return cls((height, width), (fast_size(height + rows), fast_size(width + columns)))

    def _before(self, axis: int) -> int:
        spare = self.outer[axis] - self.inner[axis]
        return spare // (2 * _MARGIN) * _MARGIN if self.anchored else spare // 2

    def mirror(self, x: Tensor) -> Tensor:
        """Extend by reflection, as often as it takes."""
        if self.inner == self.outer:
            return x
        for axis in (-1, -2):
            period = 2 * self.inner[axis]
            index = (torch.arange(self.outer[axis], device=x.device) - self._before(axis)) % period
            x = x.index_select(axis, torch.minimum(index, period - 1 - index))
        return x

    def pad(self, x: Tensor) -> Tensor:
        """Extend by zeros."""
        top, left = self._before(0), self._before(1)
        bottom, right = self.outer[0] - self.inner[0] - top, self.outer[1] - self.inner[1] - left
        return F.pad(x, (left, right, top, bottom))

    def crop(self, x: Tensor) -> Tensor:
        return x.narrow(-2, self._before(0), self.inner[0]).narrow(
            -1, self._before(1), self.inner[1]
        )
