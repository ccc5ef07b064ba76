"""The noise of a magnitude image, such as MRI's. It lifts the mean, most of all in the dark."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .variance import fit_white
from .white_noise import white_level


@functools.cache
def _moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Signals, and the magnitude's mean and variance at each, all for σ = 1."""
    signal = torch.linspace(0, 40, 2001, dtype=torch.float64, device="cpu")
    x = signal.square() / 4
    bessel = (1 + 2 * x) * torch.special.i0e(x) + 2 * x * torch.special.i1e(x)
    mean = math.sqrt(math.pi / 2) * bessel
    return signal.numpy(), mean.numpy(), (2 + signal.square() - mean.square()).numpy()


def rician_level(image: Tensor) -> float:
    """The σ of the real and the imaginary part behind ``(H, W)``, where NaN is not read."""
    found = fit_white(image)
    if found is None:
        return white_level(image[None, None], image.isfinite()[None, None]).item()
    _, mean, variance = _moments()
    seen = found.curve().variance(torch.from_numpy(found.brightness)).numpy()
    sigma = found.median(seen) ** 0.5
    for _ in range(20):
        sigma = found.median(seen / np.interp(found.brightness / sigma, mean, variance)) ** 0.5
    return sigma


def without_bias(means: np.ndarray, sigma: float) -> np.ndarray:
    """The signal whose magnitude has these means."""
    signal, mean, _ = _moments()
    return means - sigma * np.interp(means / sigma, mean, mean - signal, right=0).clip(
        max=means / sigma
    )
