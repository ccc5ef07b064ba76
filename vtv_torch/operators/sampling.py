"""Operators that keep some samples of an image or of its spectrum."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.checks import along_first_axis, check_choice, check_count, looks_channels_last
from ..common.tracing import shape_constant
from ..kernels import blur
from ..solver.boundary import reflect
from .base import Operator, adjoint_by_autograd, check_last_axes, matching

_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


@shape_constant
def _bicubic(like: Tensor, size: int, factor: int) -> Tensor:
    """The matrix ``(size / factor, size)`` that torch applies along one axis."""
    identity = torch.eye(size, dtype=like.dtype, device=like.device)[None, None]
    return F.interpolate(identity, (size // factor, size), mode="bicubic", antialias=True)[0, 0]


@shape_constant
def _bicubic_modes(like: Tensor, size: int, factor: int) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of that matrix times its transpose."""
    matrix = _bicubic(like, size, factor)
    return torch.linalg.eigh(matrix @ matrix.T)


class Downsample(Operator):
    """From ``(..., H, W)`` to ``(..., H / factor, W / factor)``, for enlarging.

    Args:
        factor: An integer that divides both sides.
        kernel: The blur ``(h, w)`` before every ``factor``-th row and column is kept, from the
            first on. It is a true convolution, on a mirrored border. With none, the operator is
            torch's antialiased bicubic interpolation.

    Example:
        >>> Downsample(3)(torch.rand(3, 12, 18)).shape
        torch.Size([3, 4, 6])
    """

    kernel: Tensor | None

    def __init__(self, factor: int, kernel: Any = None) -> None:
        super().__init__()
        check_count(factor, "factor")
        self.factor = int(factor)
        self._keep("kernel", kernel)
        if self.kernel is not None and (self.kernel.ndim != 2 or self.kernel.is_complex()):
            raise ValueError(f"kernel must be real and (h, w); got {tuple(self.kernel.shape)}")

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.shape[-2] % self.factor or x.shape[-1] % self.factor:
            raise ValueError(f"factor {self.factor} must divide H and W; got {tuple(x.shape)}")
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        if self.kernel is None:
            rows, columns = (_bicubic(x, side, self.factor) for side in x.shape[-2:])
            return rows @ x @ columns.T
        for axis in (-2, -1):
            x = reflect(x, axis, self.kernel.shape[axis] // 2, self.kernel.shape[axis] // 2)
        return blur(x, matching(self.kernel, x))[..., :: self.factor, :: self.factor]

    def adjoint(self, y: Tensor) -> Tensor:
        if looks_channels_last(y.shape):
            raise ValueError("they look channels-last, and Downsample takes (..., C, H, W)")
        size = [side * self.factor for side in y.shape[-2:]]
        if self.kernel is not None:
            return adjoint_by_autograd(self, lambda: y.new_zeros(*y.shape[:-2], *size), y)
        rows, columns = (_bicubic(y.real, side, self.factor).to(y.dtype) for side in size)
        return rows.T @ y @ columns

    @property
    def tikhonov(self) -> Any:
        """Bicubic interpolation is separable, and so has a closed form."""
        return self._tikhonov if self.kernel is None else None

    def _tikhonov(self, y: Tensor, mu: Tensor) -> Tensor:
        modes = (_bicubic_modes(y.real, side * self.factor, self.factor) for side in y.shape[-2:])
        (down, rows), (across, columns) = ((gains, x.to(y.dtype)) for gains, x in modes)
        weights = rows.T @ y @ columns / (down[:, None] * across + along_first_axis(mu, y))
        return self.adjoint(rows @ weights @ columns.T)


class Bayer(Operator):
    """From RGB ``(..., 3, H, W)`` to its colour mosaic ``(..., 1, H, W)``, for demosaicing.

    Args:
        pattern: The colours of the top left 2×2 pixels, row by row.

    Example:
        >>> Bayer("GRBG")(torch.arange(3.0)[:, None, None].expand(3, 2, 2))
        tensor([[[1., 0.],
                 [2., 1.]]])
    """

    def __init__(self, pattern: str = "RGGB") -> None:
        super().__init__()
        check_choice(pattern, _PATTERNS, "pattern")
        self.pattern = pattern

    def _sites(self, like: Tensor) -> Tensor:
        sites = like.real.new_zeros(3, *like.shape[-2:])
        for place, letter in enumerate(self.pattern):
            sites["RGB".index(letter), place // 2 :: 2, place % 2 :: 2] = 1
        return sites

    def forward(self, x: Tensor) -> Tensor:
        check_last_axes(x, (3, *x.shape[-2:]), "the image")
        return (x * self._sites(x)).sum(-3, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        check_last_axes(y, (1, *y.shape[-2:]), "the mosaic")
        return y * self._sites(y)

    def tikhonov(self, y: Tensor, mu: Tensor) -> Tensor:
        return self.adjoint(y / (1 + along_first_axis(mu, y)))


class Fourier(Operator):
    """An image's centred, orthonormal DFT, times a mask: Cartesian MRI.

    Args:
        mask: ``(H, W)``, or with leading axes that broadcast over the image's. The zero frequency
            is at ``[H // 2, W // 2]``.
        coils: The sensitivities ``(coils, H, W)``. The data are then ``(..., coils, H, W)``.
        real: Whether the image is known to be real.
        dims: 3 transforms volumes, with ``D, H, W`` wherever ``H, W`` stand here.

    Example:
        >>> A = Fourier(torch.rand(8, 8) < 0.5, coils=torch.rand(4, 8, 8))
        >>> A(torch.rand(2, 1, 8, 8)).shape
        torch.Size([2, 1, 4, 8, 8])
    """

    mask: Tensor
    coils: Tensor | None

    def __init__(self, mask: Any, coils: Any = None, real: bool = False, *, dims: int = 2) -> None:
        super().__init__()
        check_choice(dims, (2, 3), "dims")
        self._keep("mask", mask)
        self._keep("coils", coils)
        self.real, self.axes = real, tuple(range(-dims, 0))
        if self.mask.ndim < dims:
            raise ValueError(f"mask must have {dims} or more axes; got {tuple(self.mask.shape)}")
        if self.coils is not None and self.coils.ndim <= dims:
            raise ValueError(f"coils must be (coils, H, W); got {tuple(self.coils.shape)}")

    def _centred(self, transform: Any, x: Tensor) -> Tensor:
        x = transform(torch.fft.ifftshift(x, self.axes), dim=self.axes, norm="ortho")
        return torch.fft.fftshift(x, self.axes)

    def _mask(self, like: Tensor) -> Tensor:
        sides = (self.mask.shape[i] if self.mask.shape[i] > 1 else like.shape[i] for i in self.axes)
        check_last_axes(like, [*sides], "for this mask, the image and the data")
        mask = matching(self.mask, like)
        return mask if self.coils is None else mask.unsqueeze(self.axes[0] - 1)

    def forward(self, x: Tensor) -> Tensor:
        mask = self._mask(x)
        if self.coils is not None:
            x = x.unsqueeze(self.axes[0] - 1) * matching(self.coils, x)
        return self._centred(torch.fft.fftn, x) * mask

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._centred(torch.fft.ifftn, y * self._mask(y).conj())
        if self.coils is not None:
            check_last_axes(y, self.coils.shape[self.axes[0] - 1 :], "for these coils, the data")
            x = (x * matching(self.coils, x).conj()).sum(self.axes[0] - 1)
        return x.real if self.real else x

    @property
    def tikhonov(self) -> Any:
        """With one coil, ``AᵀA`` is a convolution."""
        return self._tikhonov if self.coils is None else None

    def _tikhonov(self, y: Tensor, mu: Tensor) -> Tensor:
        mask = self._mask(y)
        gain = (mask * mask.conj()).real
        if self.real:  # a frequency then says as much of its opposite
            gain = (
                gain + gain.flip(self.axes).roll([1 - y.shape[i] % 2 for i in self.axes], self.axes)
            ) / 2
        x = self._centred(torch.fft.ifftn, y * mask.conj() / (gain + along_first_axis(mu, y)))
        return x.real if self.real else x
