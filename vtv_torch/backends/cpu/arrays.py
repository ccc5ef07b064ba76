"""Tensors as the arrays that kernels take, and room for their results."""

import ctypes
import functools
import math

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

_SMALL = 1 << 18  # bytes under which aligning memory takes longer than it saves


def array(tensor: Tensor) -> Array:
    """Autograd is off wherever a kernel runs, so this needs no `detach`."""
    return (tensor.resolve_neg() if tensor.is_neg() else tensor).contiguous().numpy()


@functools.lru_cache(64)
def constant(value: float, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """An array that no kernel writes to."""
    return np.full(shape, value, dtype)


def room(shape: tuple[int, ...], dtype: np.dtype, zeroed: bool = False) -> Array:
    """NumPy asks Linux for huge pages and torch does not; small ones cost an iteration to map."""
    size, allocate = math.prod(shape) * dtype.itemsize, np.zeros if zeroed else np.empty
    if size < _SMALL:
        return allocate(shape, dtype)
    memory = allocate(size + 64, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # `memory.ctypes` is slow
    return np.ndarray(shape, dtype, memory.data, -address % 64)
