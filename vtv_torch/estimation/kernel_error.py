"""What a kernel's own error adds to the noise."""

import math

import torch
from torch import Tensor

from .smoothing import smooth
from .spectrum import Periodogram

USUAL_ERROR = 0.07  # of the local contrast, for a kernel that was measured or computed with care
_WINDOW = 3.0  # pixels
_PATCH, _MOST_BINS, _ROUNDS = 64, 1500, 60
_CLEAR = 0.01  # the gain in log-likelihood, for each frequency, that shows a stray power


def local_variance(image: Tensor) -> Tensor:
    """That of ``(samples, channels, ...)`` around each pixel, as the mean of the channels."""
    detail = image - smooth(image, _WINDOW)
    return smooth(detail.square().mean(1, keepdim=True), _WINDOW).clamp_min(0)


def spread(kernel: Tensor) -> float:
    """The root mean square distance of ``(h, w)`` from its centre of mass."""
    total = 0.0
    for profile in (kernel.abs().sum(0), kernel.abs().sum(1)):
        shares, x = profile / profile.sum(), torch.arange(len(profile), dtype=kernel.dtype)
        total += (shares @ (x - shares @ x).square()).item()
    return math.sqrt(total)


def stray_power(plane: Tensor, kernel: Tensor) -> float:
    """How much of a scene's power reached ``(H, W)`` at frequencies that the kernel does not pass.

    The spectrum is fitted as ``c |ω|^-α (|H|² + e) + σ²``, by Whittle's likelihood, and the result
    is ``e``. A kernel that is too small does not show, and does no harm. It is 0 where the picture
    is too small to tell, or where ``e`` explains little.
    """
    side = min(max(_PATCH, 4 * max(kernel.shape)), *plane.shape) // 2 * 2
    if side < max(_PATCH // 2, 2 * max(kernel.shape)):
        return 0.0
    spectrum = Periodogram(plane, side)
    band = (spectrum.curvature > (6 * math.pi / side) ** 2) & (spectrum.power > 0)
    every = max(1, int(band.sum()) // _MOST_BINS)
    fields = spectrum.power, spectrum.passed(kernel), spectrum.curvature
    observed, passed, squares = (x[band][::every] for x in fields)
    if not len(observed):
        return 0.0
    scenes = squares ** -torch.linspace(0.5, 1.75, 6, dtype=squares.dtype)[:, None]
    parts = torch.stack([scenes * passed, torch.ones_like(scenes), scenes], dim=1)
    (misfit, shares), (without, _) = _whittle(observed, parts), _whittle(observed, parts[:, :2])
    return 0.0 if without - misfit < _CLEAR else min(1.0, (shares[2] / shares[0]).item())


def _whittle(observed: Tensor, parts: Tensor) -> tuple[float, Tensor]:
    """The best of several models ``(models, parts, bins)``: its misfit, and its parts' weights."""
    shares = 1 / (parts / observed).mean(2, keepdim=True) / parts.shape[1]
    for _ in range(_ROUNDS):
        inverse = (shares.mT @ parts).reciprocal_().mT
        shares = shares * (parts @ (observed[:, None] * inverse.square())) / (parts @ inverse)
    ratio = observed / (shares.mT @ parts)[:, 0]
    misfit, best = (ratio - ratio.log()).mean(1).min(0)
    return misfit.item(), shares[best, :, 0]
