"""Check what callers pass, and bring it to the shape ``(samples, channels, ...)``."""

import math
from typing import Any

import torch
from torch import Tensor

from ..common.checks import as_real, as_tensor, check_sign, check_spacing, require
from ..common.tracing import is_transformed

_SEE_ARRAYS = "vtv_torch.denoise takes arrays and tensors of any type, range and order of axes"


def working_precision(image: Tensor, complex_too: bool = True) -> Tensor:
    """Check that it is a tensor of floats, and bring it to at least 32 bits."""
    if not isinstance(image, Tensor):
        got = f"{type(image).__name__}."
    elif not (image.is_floating_point() or (complex_too and image.is_complex())):
        got = f"{image.dtype}. For 8-bit data, pass image / 255."
    else:
        return image.to(torch.promote_types(image.dtype, torch.float32))
    raise TypeError(f"image must be a floating-point tensor; got {got} {_SEE_ARRAYS}.")


class Batch:
    """An image ``(..., H, W)`` seen as ``(samples, channels, H, W)``, in float32 or float64.

    With ``split_complex``, the real and imaginary parts of a sample become two neighbouring ones.
    With ``dims=3``, ``D, H, W`` stand wherever ``H, W`` do. With ``planes_apart``, the first axis
    of ``(B, H, W)`` is of samples, and not of channels.
    """

    def __init__(
        self, image: Tensor, split_complex: bool = False, dims: int = 2, planes_apart: bool = False
    ) -> None:
        values = working_precision(image, split_complex)
        self.parts = 2 if image.is_complex() else 1
        self.dims, self.letters = dims, ", ".join("DHW"[-dims:])
        if image.ndim < dims:
            raise ValueError(
                f"image must have shape (..., {self.letters}); got {tuple(image.shape)}"
            )
        self.shape, self.dtype = image.shape, image.dtype
        has_channels = image.ndim > dims + planes_apart
        self.lead, self.size = image.shape[: -dims - has_channels], image.shape[-dims:]
        self.samples, self.channels = (
            math.prod(self.lead),
            image.shape[-dims - 1] if has_channels else 1,
        )
        self.groups = image.shape[0] if self.lead else 1  # those of the first axis
        last = image.ndim == 4 and image.shape[1] > 1 and image.stride(1) == 1 < image.stride(3)
        self.layout = (
            torch.channels_last if last and not is_transformed() else torch.contiguous_format
        )
        self.image = self.flatten(values)

    def flatten(self, x: Tensor) -> Tensor:
        """From the caller's shape. A mask serves both parts of a complex image."""
        x = x.reshape(self.samples, self.channels, *self.size)
        if self.parts == 1:
            return x
        return torch.stack([x.real, x.imag] if x.is_complex() else [x, x], dim=1).flatten(0, 1)

    def unflatten(self, x: Tensor) -> Tensor:
        return (x if self.parts == 1 else torch.complex(x[0::2], x[1::2])).reshape(self.shape)

    def spread(self, x: Tensor) -> Tensor:
        """What broadcasts over `image` and is the same in both parts, in the caller's shape."""
        return x.expand_as(self.image)[:: self.parts].reshape(self.shape)

    def to_caller(self, image: Tensor) -> Tensor:
        """Back to the caller's shape, type and layout."""
        return self.unflatten(image).to(self.dtype).contiguous(memory_format=self.layout)

    def by_sample(self, values: Tensor) -> Tensor:
        """From one value for each group to ``(samples, 1)``."""
        return values.repeat_interleave(self.image.shape[0] // values.shape[0])[:, None]

    def at_each_pixel(self, values: Tensor) -> Tensor:
        """The same, with all the axes of `image`."""
        return self.by_sample(values)[..., *[None] * self.dims]

    def of_groups(self, x: Tensor, groups: int) -> Tensor:
        """The means of ``(samples or 1, ...)``."""
        return x.expand(self.image.shape[0], *x.shape[1:]).reshape(groups, -1).mean(1)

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
        *samples, channels = (*lead, *[1] * (len(self.lead) + 1 - split))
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
        if len(self.lead) and sigma.shape == (self.channels, *[1] * self.dims):
            return sigma[None]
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

    def bounds(self, value: Any) -> tuple[Tensor | None, Tensor | None] | None:
        """Each is ``None`` or broadcasts over `image`. Without either, there are no bounds."""
        accepted = "(low, high), each None, a number or a tensor that broadcasts over the image"
        if value is not None and not (isinstance(value, tuple | list) and len(value) == 2):
            raise TypeError(f"bounds must be {accepted}; got {value!r:.60}")
        if value is None or value[0] is value[1] is None:
            return None
        if self.parts == 2:
            raise ValueError("bounds need a real image, and this one is complex")

        def bound(given: Any, beyond: float) -> Tensor | None:
            if given is None:
                return None
            x = as_real(given, "bounds", self.image)
            require(~x.isnan() & (x != beyond), f"bounds must not be NaN, or lie at {beyond}")
            if x.ndim > len(self.shape) or any(
                n not in (1, m) for n, m in zip(x.shape[::-1], self.shape[::-1], strict=False)
            ):
                raise self.mismatch(x, "bounds", accepted)
            return (
                x.reshape([1] * self.image.ndim)
                if x.numel() == 1
                else self.flatten(x.expand(self.shape))
            )

        low, high = bound(value[0], math.inf), bound(value[1], -math.inf)
        if low is not None and high is not None:
            require(low <= high, "bounds are crossed: low must be at most high")
        return low, high

    def initial(self, value: Any) -> Tensor | None:
        if value is None:
            return None
        guess = as_tensor(value, "initial").to(self.image.device)
        if guess.shape != self.shape or (guess.is_complex() and self.parts == 1):
            raise self.mismatch(guess, "initial", "an image of the result's shape and kind")
        require(guess.isfinite(), "initial must be finite")
        return self.flatten(guess.to(torch.promote_types(self.dtype, self.image.dtype)))

    def inverse_spacing(self, spacing: Any) -> tuple[float, ...]:
        """The factors on the differences along the axes. The largest is 1."""
        if self.dims == 2:
            if spacing is not None:
                raise ValueError("spacing is for a layer with dims=3")
            return 1.0, 1.0
        sides = (1.0, 1.0, 1.0) if spacing is None else check_spacing(spacing)
        return tuple(min(sides) / side for side in sides)
