"""Whether an operator is linear, and its adjoint is its adjoint."""

import contextlib
import weakref
from typing import Any

import torch
from torch import Tensor

from .conjugate_gradients import Map, dot

_TOLERANCE = 0.01  # twenty times what TF32 rounds by
_SHARP = 3e-4
_passed: "weakref.WeakKeyDictionary[Any, set[Any]]" = weakref.WeakKeyDictionary()


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """Fixed white noise on [-1, 1]. It is a hash of each index, and so moves no generator."""
    if like.is_complex():
        return torch.complex(probe(like.real, seed), probe(like.real, seed + 100))
    x = torch.arange(like.numel(), device=like.device) + seed * 7_654_321
    for factor in (0x1E3779B1, 0x2C1B3C6D, 0x297A2D39):
        x = (x ^ x >> 15) * factor & 0x7FFFFFFF
    return (x.to(like.dtype) / 2**30 - 1).reshape(like.shape)


@torch.no_grad()
def check_operator(operator: Any, forward: Map, adjoint: Map, image: Tensor) -> None:
    """It is tested once for each shape and type of image."""
    key, passed = (image.shape, image.dtype), set[Any]()
    with contextlib.suppress(TypeError):  # an operator that cannot be a key is tested every time
        passed = _passed.setdefault(operator, passed)
    if key in passed:
        return
    x, other = probe(image), probe(image, 1)
    y = forward(x)
    size = y.abs().max()
    if not 0 < size < torch.inf:
        raise ValueError("operator gives only zeros, or values that are not finite")
    # A factor of -32 changes no bit of a mantissa, so that test is sharp even where TF32 rounds.
    scaled, summed = forward(-32 * x) / -32 - y, forward(x + other) - forward(other) - y
    if not (scaled.abs().max() < _SHARP * size and summed.abs().max() < _TOLERANCE * size):
        raise ValueError("operator is not linear: A(ax + bz) differs from a·A(x) + b·A(z)")
    y = y / size
    for data in (y, probe(y, 2), probe(y, 3)):
        left, right = dot(y, data, 1).item(), dot(x, adjoint(data) / size, 1).item()
        by_chance = (dot(y, y, 1) * dot(data, data, 1) / y.numel()).sqrt().item()
        if not abs(left - right) < _TOLERANCE * max(abs(left), by_chance):
            raise ValueError(
                f"operator's adjoint fails the dot-product test: ⟨Ax, y⟩ is {left:.4g} where"
                f" ⟨x, Aᵀy⟩ is {right:.4g}. operators.Linear finds an exact one by autograd."
            )
    passed.add(key)
