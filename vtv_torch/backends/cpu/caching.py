"""Compile the entry points, and keep them on disk."""

import functools
import hashlib
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .compiling import jit
from .simd import LANES


@functools.cache
def _sources_digest() -> str:
    folder = Path(__file__).parent
    paths = [*sorted(folder.glob("*.py")), folder.parent / "stage.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def kernel(function: Any) -> Callable[[np.dtype], Any]:
    """Give, for a type of float, the function as one that releases the GIL.

    Numba names a cache file after the function, and checks only that function's own source. So the
    name takes a digest of all the sources. It takes the type too: processes that compile different
    signatures of one name at once can each overwrite the other's file.
    """

    @functools.cache
    def compiled(dtype: np.dtype) -> Any:
        copy = types.FunctionType(function.__code__, function.__globals__)
        copy.__qualname__ = f"{function.__name__}_{dtype.name}x{LANES}_{_sources_digest()}"
        try:
            return jit(copy, nogil=True, cache=True)
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return jit(copy, nogil=True)

    return compiled
