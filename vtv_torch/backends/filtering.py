"""The solve of equation (13) without a blur: a convolution given by its multiplier."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.tracing import is_eager, is_onnx_export
from . import matrix_dft
from .loading import cpu


def to_spectrum(x: Tensor, size: tuple[int, ...]) -> Tensor:
    """The half spectrum over the last axes, which are a plane or a volume of this ``size``."""
    if is_onnx_export():
        return matrix_dft.forward(x, size)
    return torch.fft.rfftn(x, dim=tuple(range(-len(size), 0)))


def from_spectrum(spectrum: Tensor, size: tuple[int, ...]) -> Tensor:
    if is_onnx_export():
        return matrix_dft.inverse(spectrum, size)
    return torch.fft.irfftn(spectrum, s=size, dim=tuple(range(-len(size), 0)))


def plain(x: Tensor, multiplier: Tensor) -> Tensor:
    """``x`` under the convolution that has this real, even multiplier on the half spectrum."""
    return from_spectrum(to_spectrum(x, x.shape[2:]).mul_(multiplier), x.shape[2:])


def convolved(x: Tensor, multiplier: Tensor, size: tuple[int, ...]) -> Tensor:
    """A real or complex ``(..., *size)`` under a real kernel, given as its half spectrum."""
    if x.is_complex():
        return torch.complex(*(convolved(part, multiplier, size) for part in (x.real, x.imag)))
    return from_spectrum(to_spectrum(x, size) * multiplier, size)


def is_fusable(x: Tensor) -> bool:
    """Whether these are planes of a size that the kernel takes. An open boundary has one."""
    return x.ndim == 4 and is_eager(x) and cpu("spectral.launch").takes(x.shape[2:])


def fused(x: Tensor, multiplier: Tensor) -> Tensor:
    """`plain`, in one kernel where it can be."""
    if not is_fusable(x) or multiplier.shape[1:] != (*x.shape[1:3], x.shape[3] // 2 + 1):
        return plain(x, multiplier)
    if torch.is_grad_enabled() and (x.requires_grad or multiplier.requires_grad):
        return _Filtered.apply(x, multiplier)
    return cpu("spectral.launch").convolve(x, multiplier)[0]


class _Filtered(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, multiplier: Tensor) -> Tensor:
        _, keep = ctx.needs_input_grad
        result, spectra = cpu("spectral.launch").convolve(x, multiplier, keep)
        ctx.save_for_backward(multiplier, None if spectra is None else x, spectra)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        multiplier, x, spectra = ctx.saved_tensors
        if not torch.is_grad_enabled() and is_eager(grad):  # the convolution is its own adjoint
            return cpu("spectral.launch").convolve(grad, multiplier, others=spectra)
        crossed = None
        if spectra is not None:
            crossed = (torch.fft.rfft2(grad) * torch.fft.rfft2(x, norm="forward").conj()).real
            crossed = crossed + F.pad(crossed[..., 1:-1], (1, 1))  # inner columns stand for two
        return plain(grad, multiplier), crossed
