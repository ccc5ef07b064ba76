"""Find the noise from the noisy image alone."""

from typing import Any

from torch import Tensor

from .model.survey import Survey, survey
from .model.white_noise import white_level
from .solver import full_precision
from .solver.batch import Batch

__all__ = ["estimate_sigma"]

Noise = Tensor | Survey | None


def estimate_sigma(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """Estimate the standard deviation of white noise in each sample, in the image's units.

    Args:
        image: ``(..., H, W)``. The channels of a sample are taken to share one level.
        mask: True where a pixel was observed.

    Returns:
        One level per sample: ``(B,)`` for an image ``(B, C, H, W)``.

    Example:
        >>> import torch
        >>> noisy = torch.linspace(0, 1, 256) + 0.1 * torch.randn(256, 256)
        >>> round(estimate_sigma(noisy).item(), 2)
        0.1
    """
    batch = Batch(image, split_complex=True)
    with full_precision(image.device):
        return batch.report(white_level(batch.image, batch.mask(mask)))


def resolve(sigma: Any, batch: Batch, mask: Tensor | None, layer: Any, white: float = 1.0) -> Noise:
    """Check a call's ``sigma``, and measure the noise if that is what it asks of this layer.

    A level comes back as ``(samples or 1, channels or 1, H or 1, W or 1)``, in units of ``white``.
    ``None`` stays for a layer that then takes its nominal level.
    """
    metered = getattr(layer, "meter", None) is not None
    if isinstance(sigma, Survey):
        if not metered:
            raise TypeError(
                "sigma is a survey of the noise, and this layer has no meter to read it"
            )
        return sigma
    auto = isinstance(sigma, str) and sigma == "auto"
    if sigma is not None and not auto:
        return batch.sigma(sigma) / white
    if trained := getattr(getattr(layer, "settings", None), "trained_sigma", None):
        return batch.image.new_full([1] * batch.image.ndim, trained)
    if not (auto or metered):
        return None
    image = batch.image if white == 1 else batch.image / white
    with full_precision(image.device):
        if metered:
            return survey(image, mask, layer.options.color)
        return white_level(image, mask)[:, *[None] * (image.ndim - 1)]
