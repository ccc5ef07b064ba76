"""Make and apply blur kernels. Each is float32, sums to 1, and has its origin in the middle."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .common.checks import check_number
from .common.optics import Objective, usual_immersion
from .solver.fourier import transfer

__all__ = [
    "blur",
    "defocus_kernel",
    "gaussian_kernel",
    "microscope_psf",
    "motion_kernel",
    "path_kernel",
    "trim",
]


def _grid(radius: int) -> Tensor:
    return torch.arange(-radius, radius + 1, dtype=torch.float64)


def _normalised(kernel: Tensor) -> Tensor:
    return (kernel / kernel.sum()).float()


def gaussian_kernel(sigma: float | Sequence[float]) -> Tensor:
    """A Gaussian with a standard deviation of ``sigma`` pixels, cut off at three of them.

    Two or three values are one for each axis: ``(y, x)``, or ``(z, y, x)`` for a volume.
    """
    sigmas: list[Any] = (
        list(sigma) if isinstance(sigma, Sequence) and len(sigma) in (2, 3) else [sigma] * 2
    )
    kernel = torch.ones((), dtype=torch.float64)
    for each in sigmas:
        check_number(each, "the Gaussian's sigma")
        kernel = kernel[..., None] * torch.exp(-0.5 * (_grid(math.ceil(3 * each)) / each) ** 2)
    return _normalised(kernel)


def defocus_kernel(radius: float) -> Tensor:
    """A disc of ``radius`` pixels, with a soft edge one pixel wide."""
    check_number(radius, "the disc's radius")
    x = _grid(math.ceil(radius - 0.5))
    return _normalised((radius + 0.5 - torch.hypot(x[:, None], x)).clamp(0, 1))


def path_kernel(rows: Tensor, columns: Tensor) -> Tensor:
    """The trace of a point that spends equal times at these offsets from the origin."""

    def shares(offsets: Tensor) -> Tensor:
        grid = _grid(math.ceil(offsets.abs().max().item() - 1e-9))
        return (1 - (offsets[:, None] - grid).abs()).clamp_min(0)

    return _normalised(shares(rows.double()).T @ shares(columns.double()))


def motion_kernel(length: float, angle: float = 0.0) -> Tensor:
    """A line of ``length`` pixels, ``angle`` degrees anticlockwise from the horizontal.

    Example:
        >>> motion_kernel(5)
        tensor([[0.2000, 0.2000, 0.2000, 0.2000, 0.2000]])
    """
    check_number(length, "the motion's length")
    if not math.isfinite(angle):
        raise ValueError(f"the motion's angle must be finite; got {angle}")
    half = max(length - 1, 0) / 2
    along = torch.linspace(-half, half, math.ceil(length), dtype=torch.float64)
    turn = math.radians(angle)
    return path_kernel(-along * math.sin(turn), along * math.cos(turn))


def microscope_psf(
    na: float,
    wavelength: float,
    spacing: Sequence[float],
    *,
    immersion: float | None = None,
    confocal: bool = False,
    shape: Sequence[int] | None = None,
) -> Tensor:
    """The PSF of a microscope with no aberrations, by scalar diffraction, summed over each pixel.

    Args:
        na: The objective's numerical aperture.
        wavelength: That of the emission, in nm.
        spacing: ``(dz, dy, dx)`` in µm, or ``(dy, dx)`` for the plane in focus.
        immersion: The refractive index of the immersion medium, and of the specimen. By default
            it is air under an NA of 1 and oil from 1.33. In between, it must be given.
        confocal: The square of the wide-field PSF, as under a small pinhole.
        shape: By default, wide enough for the light that deconvolution can put back.

    Example:
        >>> microscope_psf(1.4, 520, (0.25, 0.1, 0.1), confocal=True).shape
        torch.Size([13, 15, 15])
    """
    immersion = usual_immersion(na) if immersion is None else immersion
    return _normalised(Objective(na, wavelength, immersion, confocal).psf(spacing, shape))


def blur(image: Tensor, kernel: Tensor, periodic: bool = False) -> Tensor:
    """Convolve ``(..., H, W)``. Unless ``periodic``, drop what the frame's edge reaches."""
    size = (image.shape[-2], image.shape[-1])
    blurred = torch.fft.irfft2(
        torch.fft.rfft2(image) * transfer(kernel.to(image.device), size), s=size
    )
    return blurred if periodic else trim(blurred, kernel)


def trim(image: Tensor, kernel: Tensor) -> Tensor:
    """Cut the kernel's reach off every side."""
    rows, columns = (side // 2 for side in kernel.shape[-2:])
    return image[..., rows : image.shape[-2] - rows, columns : image.shape[-1] - columns]
