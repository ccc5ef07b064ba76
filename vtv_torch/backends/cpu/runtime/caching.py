"""Compile the entry points, and keep them on disk. No fault of the cache stops the work."""

import contextlib
import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, config, serialize

from ....common.atomic import write_bytes
from ...loading import announce, compiling
from .compiling import jit
from .simd import LANES

_CHECKSUM = hashlib.sha256().digest_size
_in_use: dict[Path, None] = {}


@functools.cache
def _sources_digest() -> str:
    folder = Path(__file__).parent.parent
    paths = [*sorted(folder.rglob("*.py")), folder.parent / "parameters.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def _folders() -> list[Path]:
    """Each is read, and the first that takes a file is written."""
    first = Path(__file__).parent / "__pycache__"
    if config.CACHE_DIR:
        first = Path(config.CACHE_DIR) / "vtv_torch"
    user = caching.AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [first, Path(user) / "vtv_torch"]


def folders_in_use() -> list[Path]:
    return [*_in_use]


class _Cache(caching.NullCache):
    """One file for each signature, CPU and version, which begins with its own checksum.

    Numba's cache numbers its files in a shared index, where two machines that write at once can
    pair one's entry with the other's code. It also checks no file, and reads no read-only folder.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        triple, cpu, features = codegen.magic_tuple()
        versions = numba.__version__, np.__version__, sys.implementation.cache_tag
        options = config.OPT, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT
        key = hashlib.sha256(repr((signature, triple, features, versions, options)).encode())
        return [folder / f"{self.name}-{cpu}-{key.hexdigest()[:16]}.nbc" for folder in _folders()]

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self._load(signature, context)) is None:
            announce(self.name)  # which may wait for another process that compiles it
        return found or self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            context.refresh()
            for path in self._paths(signature, context.codegen()):
                with contextlib.suppress(OSError):
                    data = path.read_bytes()
                    if hashlib.sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
                        parts = pickle.loads(data[_CHECKSUM:])
                        _in_use[path.parent] = None
                        return compiler.CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            data = serialize.dumps(result._reduce())
            for path in self._paths(signature, result.codegen):
                with contextlib.suppress(OSError):
                    write_bytes(path, hashlib.sha256(data).digest() + data, overwrite=True)
                    _in_use[path.parent] = None
                    return


def kernel(function: Any) -> Callable[[np.dtype], Any]:
    """Give, for a type of float, the function as one that releases the GIL."""

    @functools.cache
    def compiled(dtype: np.dtype) -> Any:
        copy = types.FunctionType(function.__code__, function.__globals__)
        copy.__qualname__ = f"{function.__name__}_{dtype.name}x{LANES}_{_sources_digest()}"
        with compiling():
            dispatcher = jit(copy, nogil=True)
        dispatcher._cache = _Cache(copy.__qualname__)
        return dispatcher

    return compiled
