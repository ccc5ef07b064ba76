"""Check what callers pass, and bring it to the shape ``(samples, channels, ...)``."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .backends import is_traced, is_transformed


def require(condition: Tensor, message: str) -> None:
    """Check values, except where that would wait for a device or break a trace."""
    readable = not is_traced() and condition.is_cpu and type(condition) is Tensor
    if readable and not condition.all():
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
    """A real tensor with the type and device of ``like``, or else float64 on the CPU."""
    if isinstance(value, Tensor) and value.is_complex():
        raise TypeError(f"{name} must be real; got {value.dtype}")
    dtype, device = (torch.float64, "cpu") if like is None else (like.dtype, like.device)
    if isinstance(value, Tensor):
        return value.to(dtype=dtype, device=value.device if like is None else device)
    if isinstance(value, float):  # a compiled graph keeps this one symbolic
        return torch.ones((), dtype=dtype, device=device) * value
    try:
        return torch.tensor(
            value.tolist() if hasattr(value, "tolist") else value, dtype=dtype, device=device
        )
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or a tensor; got {value!r:.60}") from None


class Batch:
    """An image ``(..., H, W)`` seen as ``(samples, channels, H, W)``, in float32 or float64."""

    def __init__(self, image: Tensor) -> None:
        if not isinstance(image, Tensor):
            raise TypeError(f"image must be a floating-point tensor; got {type(image).__name__}")
        if not image.is_floating_point():
            raise TypeError(
                f"image must be a floating-point tensor; got {image.dtype}."
                " For 8-bit data, pass image / 255."
            )
        if image.ndim < 2:
            raise ValueError(f"image must have shape (..., H, W); got {tuple(image.shape)}")
        self.shape, self.dtype = image.shape, image.dtype
        last = image.ndim == 4 and image.shape[1] > 1 and image.stride(1) == 1 < image.stride(3)
        self.layout = (
            torch.channels_last if last and not is_transformed() else torch.contiguous_format
        )
        self.samples = math.prod(image.shape[:-3])
        self.channels = image.shape[-3] if image.ndim > 2 else 1
        self.image = image.reshape(self.samples, self.channels, *image.shape[-2:]).to(
            torch.float64 if image.dtype == torch.float64 else torch.float32
        )

    def restore(self, image: Tensor) -> Tensor:
        """Back to the caller's shape, type and layout."""
        return image.to(self.dtype).reshape(self.shape).contiguous(memory_format=self.layout)

    def align(self, x: Tensor, trailing: int, name: str, accepted: str) -> Tensor:
        """Match all but the ``trailing`` axes of ``x`` with the image's first axes."""
        split, wanted = x.ndim - trailing, self.shape[:-2]
        lead, tail = x.shape[: max(split, 0)], x.shape[split:]
        fits = 0 <= split <= len(wanted)
        if not fits or any(n != 1 and n != m for n, m in zip(lead, wanted, strict=False)):
            raise self.mismatch(x, name, accepted)
        *samples, channels = (*lead, *[1] * (max(len(wanted), 1) - split))
        if all(n == 1 for n in samples):
            return x.reshape(1, channels, *tail)
        x = x.reshape(*samples, channels, *tail).expand(*self.shape[:-3], channels, *tail)
        return x.reshape(self.samples, channels, *tail)

    def mismatch(self, x: Tensor, name: str, accepted: str) -> ValueError:
        return ValueError(
            f"{name} must be {accepted}; got shape {tuple(x.shape)}"
            f" for an image of shape {tuple(self.shape)}"
        )

    def spans(self, x: Tensor) -> bool:
        """Whether the last two axes of ``x`` broadcast over the image's."""
        return all(n == 1 or n == m for n, m in zip(x.shape[-2:], self.shape[-2:], strict=True))

    def sigma(self, value: Any) -> Tensor:
        """``(samples or 1, channels or 1, H or 1, W or 1)``."""
        accepted = "a number, one per sample, a map of the image's size, or 'auto'"
        if isinstance(value, str):
            raise ValueError(f"sigma must be {accepted}; got {value!r}")
        sigma = as_real(value, "sigma", self.image)
        check_sign(sigma, "sigma", zero=True)
        if sigma.ndim < len(self.shape) and sigma.shape[-2:] != self.shape[-2:]:
            lead = sigma.reshape(()) if sigma.numel() == 1 else sigma
            return self.align(lead, 0, "sigma", accepted)[..., None, None]
        if not self.spans(sigma):
            raise self.mismatch(sigma, "sigma", accepted)
        return self.align(sigma, 2, "sigma", accepted)

    def kernel(self, value: Any) -> Tensor | None:
        """``(samples or 1, channels or 1, h, w)``."""
        if value is None:
            return None
        accepted = "(h, w) or one per sample, and no larger than the image"
        given = as_real(value, "kernel", self.image)
        kernel = self.align(given, 2, "kernel", accepted)
        if kernel.shape[-2] > self.shape[-2] or kernel.shape[-1] > self.shape[-1]:
            raise self.mismatch(given, "kernel", accepted)
        require(kernel.isfinite(), "kernel must be finite")
        require(
            kernel.sum((-2, -1)).abs() > 1e-6 * kernel.abs().sum((-2, -1)),
            "kernel sums to zero, so the image's mean is lost; a blur kernel should sum to 1",
        )
        return kernel

    def mask(self, value: Any) -> Tensor | None:
        """Boolean, ``(samples or 1, channels or 1, H, W)``."""
        if value is None:
            return None
        accepted = "(H, W) or one per sample, true where a pixel was observed"
        mask = torch.as_tensor(value, device=self.image.device)
        if mask.shape[-2:] != self.shape[-2:]:
            raise self.mismatch(mask, "mask", accepted)
        if mask.dtype != torch.bool:
            require((mask == 0) | (mask == 1), "mask must be boolean, or hold only 0 and 1")
        return self.align(mask.bool(), 2, "mask", accepted)
