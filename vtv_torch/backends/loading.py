"""Import the CPU kernels at their first use, and remember if they cannot run."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..common.tracing import constant_when_compiled

_failures: list[str] = []
_listeners: list[Callable[[str], None]] = []


class KernelError(RuntimeError):
    """Numba could not import or compile a kernel."""


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """The kernels use Numba's private compiler classes, so a new version may raise anything."""
    try:
        yield
    except (KernelError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
        raise KernelError(f"the CPU kernels cannot be compiled ({cause})") from error


@functools.cache
def cpu(module: str) -> Any:
    """A module of the kernels. Importing Numba takes too long to do it with the package."""
    with compiling():
        return importlib.import_module(f".cpu.{module}", __package__)


@contextlib.contextmanager
def announcing(listener: Callable[[str], None]) -> Iterator[None]:
    """Call it with the name of each kernel that is not in the cache, before that is compiled."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce(name: str) -> None:
    for listener in _listeners:
        listener(name)


def give_up(error: KernelError) -> None:
    """From now on ``backend="auto"`` takes the torch path. The first failure warns."""
    if not _failures:
        _failures.append(str(error))
        warnings.warn(f"{error}, so the slower torch path is taken", RuntimeWarning, stacklevel=2)


def has_failed() -> bool:
    return bool(_failures)


@constant_when_compiled
def can_compile() -> bool:
    """Try the smallest kernel. A compiled graph cannot turn to the torch path once it runs."""
    if not _failures:
        try:
            with compiling():
                arrays = np.zeros((2, 1, 1, 1, 1), np.float32)
                cpu("step.strips").add_halo_contributions(arrays.dtype)(*arrays)
        except KernelError as error:
            give_up(error)
    return not _failures
