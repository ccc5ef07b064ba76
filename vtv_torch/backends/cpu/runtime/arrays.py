"""Tensors as the arrays that kernels take."""

import functools

import numpy as np
from numpy import ndarray as Array
from torch import Tensor


def array(tensor: Tensor) -> Array:
    """Autograd is off wherever a kernel runs, so this needs no `detach`."""
    return (tensor.resolve_neg() if tensor.is_neg() else tensor).contiguous().numpy()


@functools.lru_cache(64)
def constant(value: float, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array that no kernel writes to."""
    return np.full(shape, value, dtype)
