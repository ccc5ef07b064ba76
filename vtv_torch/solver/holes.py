"""A first guess at missing pixels. The iterations only carry values a few pixels inwards."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.filtering import from_spectrum, to_spectrum
from ..common.devices import is_surely_false
from .fourier import laplacian

_CELL, _CELLS = 4, 5  # a hole is large if it holds a square of so many cells of so many pixels


def fill_holes(f: Tensor, observed: Tensor) -> Tensor:
    """A mean of observed pixels, from as near as there are any.

    ``f`` is zero where ``observed``, which holds zeros and ones, is.
    """
    size, axes = tuple(f.shape[2:]), tuple(range(2, f.ndim))
    observed = observed.contiguous()  # the FFT of older versions of torch refuses a stride of 0
    curvature, spectra = laplacian(size, f), (to_spectrum(f, size), to_spectrum(observed, size))
    guess = f.sum(axes, keepdim=True) / observed.sum(axes, keepdim=True).clamp_min(1)
    for reach in (32.0, 8.0, 2.0, 0.5):
        smooth = (1 + reach**2 * curvature).reciprocal()
        total, weight = (from_spectrum(spectrum * smooth, size) for spectrum in spectra)
        guess = (total + 1e-3 * guess) / (weight + 1e-3)
    return f + (1 - observed) * guess


def _enlarged(x: Tensor, factor: int, like: Tensor, mode: str) -> Tensor:
    x = F.interpolate(x, scale_factor=float(factor), mode=mode)
    for axis in range(2, x.ndim):
        x = x.narrow(axis, 0, like.shape[axis])
    return x


def fill_large_holes(
    f: Tensor, mask: Tensor, solve: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """``f`` and ``mask``, with large holes taken from what ``solve`` makes of both at half size."""
    if min(f.shape[2:]) < _CELL * _CELLS:
        return f, mask
    flat = f.ndim == 4
    most, mean = (F.max_pool2d, F.avg_pool2d) if flat else (F.max_pool3d, F.avg_pool3d)
    seen = mask.to(f.dtype)
    cells = most(seen, _CELL, ceil_mode=True)
    cores = 1 - most(F.pad(cells, [_CELLS // 2] * 2 * (f.ndim - 2), value=1), _CELLS, 1)
    if is_surely_false(cores > 0):
        return f, mask
    reach = _CELLS + 2  # as far as the rim of a round hole
    large = _enlarged(most(cores, 2 * reach + 1, 1, reach), _CELL, f, "nearest") * (1 - seen)
    total, share, touched = (mean(x, 2, ceil_mode=True) for x in (f, seen, large))
    coarse = solve(total / share.clamp_min(0.25), (share > 0) & (touched == 0))
    fine = _enlarged(coarse, 2, f, "bicubic" if flat else "trilinear")
    return torch.where(large > 0, fine, f), mask | (large > 0)


def filled(image: Tensor) -> tuple[Tensor, Tensor | None]:
    """With a first guess in the place of NaN; and ones where it was finite, unless that is all."""
    if (finite := image.isfinite()).all():
        return image, None
    weights = finite.to(image.dtype)
    return fill_holes(image.where(finite, 0), weights), weights
