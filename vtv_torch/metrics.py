"""The measure of quality that training and all reported figures use."""

from torch import Tensor


def psnr(image: Tensor, reference: Tensor) -> Tensor:
    """The PSNR in dB of each sample ``(..., C, H, W)``, for a peak of 1. It stops at 120 dB."""
    return -10 * (image - reference).square().mean((-3, -2, -1)).clamp_min(1e-12).log10()
