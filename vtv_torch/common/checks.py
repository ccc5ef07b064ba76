"""Checks of arguments. Each error names the argument and says what is accepted."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .devices import constant
from .tracing import is_readable


def require(condition: Tensor, message: str) -> None:
    """Check values, except where that would wait for a device or break a trace."""
    if is_readable(condition) and not condition.all():
        raise ValueError(message)


def check_choice(value: Any, choices: Collection[Any], name: str) -> None:
    if not isinstance(value, str | Integral) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(value: Any, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")


def check_number(value: Any, name: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0; got {value!r}")


def check_sign(value: Tensor, name: str, *, zero: bool) -> None:
    """Require finite values above zero, or also at ``zero``."""
    inside = (value >= 0 if zero else value > 0) & (value < math.inf)
    require(inside, f"{name} must be finite and {'at least' if zero else 'above'} 0")


def as_real(value: Any, name: str, like: Tensor | None = None) -> Tensor:
    """A real tensor with the type and device of ``like``.

    Without that it is float64, unless it is on a device, which may not have that type.
    """
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real; got {value.dtype}")
        if like is not None:
            return value.to(like)
        return value.double() if value.is_cpu or value.dtype == torch.float64 else value.float()
    like = torch.empty(0, dtype=torch.float64, device="cpu") if like is None else like
    if isinstance(value, float):  # a compiled graph keeps this one symbolic
        return like.new_ones(()) * value
    try:
        return constant(value.tolist() if hasattr(value, "tolist") else value, like)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or a tensor; got {value!r:.60}") from None


def as_tensor(value: Any, name: str) -> Tensor:
    """A tensor as it is, or a copy of numbers in their own type."""
    try:
        return value if isinstance(value, Tensor) else torch.from_numpy(_native(np.array(value)))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a tensor or an array; got {value!r:.60}") from None


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def along_first_axis(values: Tensor, like: Tensor) -> Tensor:
    """One value, or one for each index of the first axis, shaped to broadcast over ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def looks_channels_last(shape: tuple[int, ...], dims: int = 2) -> bool:
    """Whether it ends in 3 or 4, after two far longer axes."""
    return len(shape) > dims and shape[-1] in (3, 4) and min(shape[-3:-1]) >= 16


def check_spacing(spacing: Any) -> tuple[float, ...]:
    """The sides of a voxel."""
    sides = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    three = isinstance(sides, list | tuple) and len(sides) == 3
    if not (three and all(isinstance(side, Real) and 0 < float(side) < math.inf for side in sides)):
        raise ValueError(f"spacing must be (dz, dy, dx), each finite and above 0; got {spacing!r}")
    return tuple(float(side) for side in sides)
