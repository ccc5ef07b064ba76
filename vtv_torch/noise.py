"""Find the noise from the noisy image alone."""

from torch import Tensor

from .common.devices import full_precision
from .estimation.white_noise import white_level
from .solver.batch import Batch

__all__ = ["estimate_sigma"]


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
