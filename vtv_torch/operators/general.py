"""Operators from a matrix, or from a function."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_count
from .base import Operator, adjoint_by_autograd, check_last_axes, matching


def _checked_shape(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or len(shape) < 2:
        raise ValueError(f"shape must be the image's, such as (H, W) or (C, H, W); got {shape!r}")
    for side in shape:
        check_count(side, "each side of shape")
    return tuple(map(int, shape))


class _ThroughNumPy(torch.autograd.Function):
    """Rows of ``x`` under a SciPy or PyLops operator, or under its adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Any, adjoint: bool) -> Tensor:
        ctx.rest, apply = (matrix, not adjoint), matrix.rmatvec if adjoint else matrix.matvec
        rows = np.stack([np.ravel(apply(row)) for row in x.numpy(force=True)])
        return matching(torch.from_numpy(rows), x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _ThroughNumPy.apply(grad, *ctx.rest), None, None


class Matrix(Operator):
    """From ``(..., *shape)`` to ``(..., rows)``, by a matrix on the flattened image.

    Args:
        matrix: ``(rows, pixels)``: dense or sparse, from torch, NumPy or SciPy; or a SciPy or
            PyLops ``LinearOperator``. If it is complex, so is the image.
        shape: The image's, such as ``(H, W)`` or ``(C, H, W)``. It is flattened row by row.

    Example:
        >>> Matrix(torch.randn(20, 6 * 8), (6, 8))(torch.rand(2, 6, 8)).shape
        torch.Size([2, 20])
    """

    matrix: Tensor | None

    def __init__(self, matrix: Any, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape, self.foreign = _checked_shape(shape), None
        self._compressed: dict[Any, Tensor] = {}
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            places = torch.from_numpy(np.stack([entries.row, entries.col]))
            matrix = torch.sparse_coo_tensor(
                places, entries.data, entries.shape, check_invariants=True
            )
        elif hasattr(matrix, "rmatvec"):
            self.foreign, matrix = matrix, None
        self._keep("matrix", matrix)
        given: Any = self.foreign if self.matrix is None else self.matrix
        if len(given.shape) != 2 or given.shape[1] != math.prod(self.shape):
            raise ValueError(
                f"matrix must have {math.prod(self.shape)} columns for the shape {self.shape};"
                f" got {tuple(given.shape)}"
            )
        self.rows, self.is_complex = int(given.shape[0]), "complex" in str(given.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_compressed": {}}

    def _sparse(self, matrix: Tensor, x: Tensor, adjoint: bool) -> Tensor:
        """In compressed rows, which multiply far faster, unless it wants a gradient."""
        key = adjoint, x.dtype, x.device, id(matrix)
        if key in self._compressed:
            return self._compressed[key]
        entries = matching(matrix.to_sparse_coo(), x)
        entries = entries.t().conj_physical() if adjoint else entries
        if matrix.requires_grad:
            return entries
        with warnings.catch_warnings(action="ignore"), torch.inference_mode(False):  # "in beta"
            self._compressed[key] = entries.coalesce().to_sparse_csr()
        return self._compressed[key]

    def _times(self, x: Tensor, adjoint: bool) -> Tensor:
        """On each row of ``x``."""
        if x.is_complex() and not self.is_complex:
            return torch.complex(self._times(x.real, adjoint), self._times(x.imag, adjoint))
        x = x.to(torch.promote_types(x.dtype, torch.cfloat)) if self.is_complex else x
        if self.matrix is None:
            return _ThroughNumPy.apply(x, self.foreign, adjoint)
        if self.matrix.layout != torch.strided:
            return torch.sparse.mm(self._sparse(self.matrix, x, adjoint), x.T.contiguous()).T
        matrix = matching(self.matrix, x)
        return x @ (matrix.conj() if adjoint else matrix.T)

    def forward(self, x: Tensor) -> Tensor:
        check_last_axes(x, self.shape, "the image")
        y = self._times(x.reshape(-1, math.prod(self.shape)), adjoint=False)
        return y.reshape(*x.shape[: -len(self.shape)], self.rows)

    def adjoint(self, y: Tensor) -> Tensor:
        check_last_axes(y, (self.rows,), "the data")
        return self._times(y.reshape(-1, self.rows), True).reshape(*y.shape[:-1], *self.shape)


class Linear(Operator):
    """Whatever a linear function does to a batch ``(B, *shape)``. Its result begins with ``B``.

    Args:
        forward: The function, or a module.
        shape: One image's, such as ``(1, H, W)``.
        adjoint: Its adjoint. Autograd supplies a missing one.
        real: For that case, whether the image is real.

    Example:
        >>> A = Linear(lambda x: x.cumsum(-1), (1, 4, 4))
        >>> A.adjoint(torch.ones(1, 1, 4, 4))[0, 0, 0]
        tensor([4., 3., 2., 1.])
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        real: bool = True,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("forward and adjoint must be functions of a tensor")
        self.function, self.given_adjoint = forward, adjoint
        self.shape, self.real = _checked_shape(shape), real

    def forward(self, x: Tensor) -> Tensor:
        check_last_axes(x, self.shape, "the image")
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.given_adjoint is not None:
            return self.given_adjoint(y)
        dtype = y.real.dtype if self.real else torch.promote_types(y.dtype, torch.cfloat)
        return adjoint_by_autograd(self, lambda: y.new_zeros(len(y), *self.shape, dtype=dtype), y)
