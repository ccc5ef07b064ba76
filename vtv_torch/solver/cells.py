"""The data term of an image that is known by its mean over each cell of a coarser grid."""

import torch
from torch import Tensor

from .batch import Batch


class CellFit:
    """``½ Σ w n (mean(u) - y)²`` over the cells, each of ``n`` pixels. It stands in for `Data`."""

    measurement = None

    def __init__(self, like: Tensor, y: Tensor, weights: Tensor | float) -> None:
        self.batch, self.y, self.weights = Batch(like), y, weights
        self.curvature = like.new_ones(len(like))
        # The cell that each row, and each column, has its middle in
        self.cells = [
            (2 * torch.arange(fine, device=y.device) + 1) * coarse // (2 * fine)
            for fine, coarse in zip(like.shape[2:], y.shape[2:], strict=True)
        ]
        self.counts = self._sums(torch.ones_like(like[:1, :1]))

    def _sums(self, x: Tensor) -> Tensor:
        for axis, cells in enumerate(self.cells, 2):
            shape = *x.shape[:axis], self.y.shape[axis], *x.shape[axis + 1 :]
            x = x.new_zeros(shape).index_add(axis, cells, x)
        return x

    def prox(self, v: Tensor, mu: Tensor, state: None = None) -> tuple[Tensor, None]:
        """All pixels of a cell move alike."""
        share = self.weights / (self.weights + mu.reshape(-1, 1, 1, 1))
        change = (self.y - self._sums(v) / self.counts) * share
        return v + change.index_select(3, self.cells[1]).index_select(2, self.cells[0]), None
