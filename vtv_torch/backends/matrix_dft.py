"""`rfftn` and `irfftn` as products with matrices, for ONNX.

ONNX Runtime multiplies far faster than it runs its own DFT, which also fails on dynamic sides.
"""

import math

import torch
from torch import Tensor

from ..common.tracing import modulo


def _waves(size: int, count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    places, frequencies = (torch.arange(n, device=like.device) for n in (size, count))
    angles = modulo(places[:, None] * frequencies, size).to(like) / size * (2 * math.pi)
    return angles.cos(), angles.sin()


def _leading_axes(real: Tensor, imaginary: Tensor, size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The complex transform along all but the last."""
    for axis in range(-len(size), -1):
        cos, sin = _waves(size[axis], size[axis], real)
        a, b = real.transpose(axis, -2), imaginary.transpose(axis, -2)
        real, imaginary = (x.transpose(axis, -2) for x in (cos @ a + sin @ b, cos @ b - sin @ a))
    return real, imaginary


def forward(x: Tensor, size: tuple[int, ...]) -> Tensor:
    cos, sin = _waves(size[-1], size[-1] // 2 + 1, x)
    return torch.view_as_complex(torch.stack(_leading_axes(x @ cos, x @ -sin, size), -1))


def inverse(spectrum: Tensor, size: tuple[int, ...]) -> Tensor:
    real, imaginary = torch.view_as_real(spectrum).unbind(-1)
    imaginary, real = _leading_axes(imaginary, real, size)  # swapping the parts inverts it
    cos, sin = _waves(size[-1], size[-1] // 2 + 1, real)
    stands_for_two = modulo(2 * torch.arange(cos.shape[1], device=real.device), size[-1]) > 0
    weights = (1 + stands_for_two.to(real)) / math.prod(size)
    return real @ (cos * weights).T - imaginary @ (sin * weights).T
