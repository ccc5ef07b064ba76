"""The open boundary: solve on a larger periodic frame, then crop."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.tracing import is_eager, is_onnx_export, is_traced, modulo
from .fourier import Size, fast_size

BOUNDARIES = ("open", "periodic")
MARGIN = 8  # at least this many pixels lie between the picture and the seam of the frame
_VOLUME_MARGIN = 4  # a wider one would often double the voxels


def reflect(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend one axis by its mirror image, in which the last element comes twice."""
    while before or after:
        size = x.shape[axis]
        head, tail = min(before, size), min(after, size)
        if size <= 2 * (head + tail):  # fewer operators, where a copy costs less than they do
            x = torch.cat([flipped := x.flip(axis), x, flipped], axis)
            x = x.narrow(axis, size - head, head + size + tail)
        else:
            ends = x.narrow(axis, 0, head), x.narrow(axis, size - tail, tail)
            x = torch.cat([ends[0].flip(axis), x, ends[1].flip(axis)], axis)
        before, after = before - head, after - tail
    return x


class Frame(NamedTuple):
    """A picture of size ``inner``, centred in a frame of size ``outer``."""

    inner: Size
    outer: Size
    anchored: bool = False  # at a multiple of 8, so that it halves alike in any frame

    @classmethod
    def around(cls, image: Tensor, boundary: str, kernel: Tensor | None = None) -> "Frame":
        """For ``(N, C, H, W)`` or ``(N, C, D, H, W)``."""
        inner = tuple(image.shape[2:])
        if boundary == "periodic":
            return cls(inner, inner)
        margin = MARGIN if len(inner) == 2 else _VOLUME_MARGIN
        reach = [0] * len(inner) if kernel is None else kernel.shape[2:]
        spare = [max(2 * margin, extent + margin - 1) for extent in reach]
        outer = tuple(fast_size(n + spare[i], 2 * margin) for i, n in enumerate(inner))
        is_row = isinstance(inner[0], int) and inner[:-1] == (1,)  # which is its own mirror image
        return cls(inner, (1, outer[1]) if is_row else outer)

    def _axes(self) -> range:
        return range(-1, -1 - len(self.inner), -1)

    def _before(self, axis: int) -> int:
        spare = self.outer[axis] - self.inner[axis]
        return spare // (2 * MARGIN) * MARGIN if self.anchored else spare // 2

    def mirror(self, x: Tensor) -> Tensor:
        """Extend by reflection, as often as it takes."""
        if self.inner is self.outer if is_onnx_export() else self.inner == self.outer:
            return x
        if is_eager(x) and x.is_cpu and not x.requires_grad and self._is_thin():
            return self._mirror_in_place(x)
        for axis in self._axes():
            size, before = self.inner[axis], self._before(axis)
            if is_traced():  # one graph for every size
                index = modulo(torch.arange(self.outer[axis], device=x.device) - before, 2 * size)
                x = x.index_select(axis, torch.minimum(index, 2 * size - 1 - index))
            else:
                x = reflect(x, axis, before, self.outer[axis] - size - before)
        return x

    def _is_thin(self) -> bool:
        return all(self.outer[axis] < 1.5 * self.inner[axis] for axis in self._axes())

    def _mirror_in_place(self, x: Tensor) -> Tensor:
        """One copy of the picture, where `reflect` makes one for each axis."""
        out = x.new_empty(*x.shape[: -len(self.outer)], *self.outer)
        self.crop(out).copy_(x)
        for axis in self._axes():  # a later axis overwrites the corners
            start = self._before(axis)
            stop = start + self.inner[axis]
            after = self.outer[axis] - stop
            out.narrow(axis, 0, start).copy_(out.narrow(axis, start, start).flip(axis))
            out.narrow(axis, stop, after).copy_(out.narrow(axis, stop - after, after).flip(axis))
        return out

    def pad(self, x: Tensor) -> Tensor:
        """Extend by zeros."""
        ends = [(self._before(i), self.outer[i] - self.inner[i]) for i in self._axes()]
        return F.pad(x, [n for before, spare in ends for n in (before, spare - before)])

    def crop(self, x: Tensor) -> Tensor:
        for axis in self._axes():
            if is_onnx_export():  # which cannot prove that the picture lies inside
                x = x.index_select(axis, torch.arange(self.inner[axis]) + self._before(axis))
            else:
                x = x.narrow(axis, self._before(axis), self.inner[axis])
        return x
