"""Check what callers pass, and bring it to the shape ``(samples, channels, ...)``."""

import math
from typing import Any

import torch
from torch import Tensor

from ..common.checks import as_real, check_sign, check_spacing, require
from ..common.tracing import is_transformed

_SEE_ARRAYS = "vtv_torch.denoise takes arrays and tensors of any type, range and order of axes"


class Batch:
    """An image ``(..., H, W)`` seen as ``(samples, channels, H, W)``, in float32 or float64.

    With ``split_complex``, the real and imaginary parts of a sample become two neighbouring ones.
    With ``dims=3``, ``D, H, W`` stand wherever ``H, W`` do.
    """

    def __init__(self, image: Tensor, split_complex: bool = False, dims: int = 2) -> None:
        if not isinstance(image, Tensor):
            raise TypeError(
                f"image must be a floating-point tensor; got {type(image).__name__}. {_SEE_ARRAYS}."
            )
        self.parts = 2 if split_complex and image.is_complex() else 1
        if not image.is_floating_point() and self.parts == 1:
            raise TypeError(
                f"image must be a floating-point tensor; got {image.dtype}."
                f" For 8-bit data, pass image / 255. {_SEE_ARRAYS}."
            )
        self.dims, self.letters = dims, ", ".join("DHW"[-dims:])
        if image.ndim < dims:
            raise ValueError(
                f"image must have shape (..., {self.letters}); got {tuple(image.shape)}"
            )
        self.shape, self.dtype = image.shape, image.dtype
        self.lead, self.size = image.shape[: -dims - 1], image.shape[-dims:]
        last = image.ndim == 4 and image.shape[1] > 1 and image.stride(1) == 1 < image.stride(3)
        self.layout = (
            torch.channels_last if last and not is_transformed() else torch.contiguous_format
        )
        self.samples = math.prod(self.lead)
        self.channels = image.shape[-dims - 1] if image.ndim > dims else 1
        image = image.reshape(self.samples, self.channels, *self.size)
        if self.parts == 2:
            image = torch.stack([image.real, image.imag], dim=1).flatten(0, 1)
        self.image = image.to(torch.float64 if image.dtype == torch.float64 else torch.float32)

    def to_caller(self, image: Tensor) -> Tensor:
        """Back to the caller's shape, type and layout."""
        if self.parts == 2:
            image = torch.complex(image[0::2], image[1::2])
        return image.to(self.dtype).reshape(self.shape).contiguous(memory_format=self.layout)

    def report(self, figures: Tensor) -> Tensor:
        """``(..., samples)`` with the caller's axes of samples; the larger of two parts counts."""
        if self.parts == 2:
            figures = torch.maximum(figures[..., 0::2], figures[..., 1::2])
        return figures.reshape((*figures.shape[:-1], *self.lead))

    def align(self, x: Tensor, trailing: int, name: str, accepted: str) -> Tensor:
        """Match all but the ``trailing`` axes of ``x`` with the image's first axes."""
        split, wanted = x.ndim - trailing, self.shape[: -self.dims]
        lead, tail = x.shape[: max(split, 0)], x.shape[split:]
        fits = 0 <= split <= len(wanted)
        if not fits or any(n != 1 and n != m for n, m in zip(lead, wanted, strict=False)):
            raise self.mismatch(x, name, accepted)
        *samples, channels = (*lead, *[1] * (max(len(wanted), 1) - split))
        if all(n == 1 for n in samples):
            return x.reshape(1, channels, *tail)
        x = x.reshape(*samples, channels, *tail).expand(*self.lead, channels, *tail)
        x = x.reshape(self.samples, channels, *tail)
        return x if self.parts == 1 else x.repeat_interleave(2, dim=0)

    def mismatch(self, x: Tensor, name: str, accepted: str) -> ValueError:
        return ValueError(
            f"{name} must be {accepted}; got shape {tuple(x.shape)}"
            f" for an image of shape {tuple(self.shape)}"
        )

    def spans(self, x: Tensor) -> bool:
        """Whether the last axes of ``x`` broadcast over the image's."""
        return all(n == 1 or n == m for n, m in zip(x.shape[-self.dims :], self.size, strict=True))

    def sigma(self, value: Any) -> Tensor:
        """``(samples or 1, channels or 1, H or 1, W or 1)``."""
        accepted = "a number, one per sample, a map of the image's size, or 'auto'"
        if isinstance(value, str):
            raise ValueError(f"sigma must be {accepted}; got {value!r}")
        sigma = as_real(value, "sigma", self.image)
        check_sign(sigma, "sigma", zero=True)
        if sigma.ndim < len(self.shape) and sigma.shape[-self.dims :] != self.size:
            lead = sigma.reshape(()) if sigma.numel() == 1 else sigma
            return self.align(lead, 0, "sigma", accepted)[..., *[None] * self.dims]
        if not self.spans(sigma):
            raise self.mismatch(sigma, "sigma", accepted)
        return self.align(sigma, self.dims, "sigma", accepted)

    def kernel(self, value: Any) -> Tensor | None:
        """``(samples or 1, channels or 1, h, w)``."""
        if value is None:
            return None
        accepted = f"({self.letters.lower()}) or one per sample, and no larger than the image"
        given = as_real(value, "kernel", self.image)
        kernel = self.align(given, self.dims, "kernel", accepted)
        if any(kernel.shape[2 + i] > side for i, side in enumerate(self.size)):
            raise self.mismatch(given, "kernel", accepted)
        require(kernel.isfinite(), "kernel must be finite")
        require(
            kernel.flatten(2).sum(2).abs() > 1e-6 * kernel.abs().flatten(2).sum(2),
            "kernel sums to zero, so the image's mean is lost; a blur kernel should sum to 1",
        )
        return kernel

    def mask(self, value: Any) -> Tensor | None:
        """Boolean, ``(samples or 1, channels or 1, H, W)``."""
        if value is None:
            return None
        accepted = f"({self.letters}) or one per sample, true where a pixel was observed"
        mask = torch.as_tensor(value, device=self.image.device)
        if mask.shape[-self.dims :] != self.size:
            raise self.mismatch(mask, "mask", accepted)
        if mask.dtype != torch.bool:
            require((mask == 0) | (mask == 1), "mask must be boolean, or hold only 0 and 1")
        return self.align(mask.bool(), self.dims, "mask", accepted)

    def inverse_spacing(self, spacing: Any) -> tuple[float, ...]:
        """The factors on the differences along the axes. The largest is 1."""
        if self.dims == 2:
            if spacing is not None:
                raise ValueError("spacing is for a layer with dims=3")
            return 1.0, 1.0
        sides = (1.0, 1.0, 1.0) if spacing is None else check_spacing(spacing)
        return tuple(min(sides) / side for side in sides)
