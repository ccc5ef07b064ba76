"""A detector that counts photons, as in microscopes, telescopes and X-ray scanners."""

import torch
from torch import Tensor

from ..draws import bernoulli, log_uniform, uniform
from .steps import Shot, rms, smooth, to_bytes


def _spread(noise: Tensor) -> Tensor:
    """Correlate it: along the line, as a slow amplifier does, or as a sensor's filter does."""
    if bernoulli(0.4):
        return noise
    width = uniform(0.3, 1.0 if bernoulli(0.85) else 1.6)
    widths = (width, width) if bernoulli(0.55) else (0.6 * width + 0.1, uniform(0, 0.5) * width)
    spread = smooth(noise, *(widths if bernoulli(0.7) else widths[::-1]))
    spread = spread + uniform(0, 1) ** 3 * 0.3 * noise
    return spread * (rms(noise) / rms(spread))


def photon_counts(scene: Tensor) -> Shot:
    """From half a photon a pixel at white to thousands, with read noise, a gain and an offset."""
    peak = log_uniform(4, 400) if bernoulli(0.7) else log_uniform(0.5, 4000)
    expected = peak * (scene.clamp_min(0) + log_uniform(1e-3, 0.1) * bernoulli(0.6))
    counts = torch.poisson(expected)
    if bernoulli(0.5):  # a multiplier's gain varies from one photon to the next
        excess = torch.tensor(uniform(0.05, 1.0))
        counts = torch.distributions.Gamma((counts / excess).clamp_min(1e-6), 1 / excess).sample()
    read = log_uniform(0.02, 0.5) if bernoulli(0.65) else log_uniform(0.1, 1.5) * peak**0.5
    noise = _spread(counts - expected + read * torch.randn_like(counts))
    if bernoulli(0.1):
        noise = noise + uniform(0, 0.15) * rms(noise) * torch.randn(noise.shape[1], 1)
    noisy = expected + noise

    if bernoulli(0.35):  # a file of more than 8 bits, whose range is taken from its values
        low, high = noisy.flatten()[::3].quantile(torch.tensor([0.001, 0.999])).tolist()
        span = max(high - low, 1.0) * log_uniform(1, 2.5) ** bernoulli(0.5)
        return Shot((expected - low) / span, (noisy - low) / span)
    offset = uniform(0, 0.04) if bernoulli(0.7) else uniform(0, 0.45)
    top = max(expected.max().item() + 2.5 * rms(noise), 1.0)
    gain = (1 - offset) * log_uniform(0.25, 1.2) / top
    clean, noisy = offset + gain * expected, offset + gain * noisy
    return Shot(clean.clamp(0, 1), to_bytes(noisy)) if bernoulli(0.75) else Shot(clean, noisy)
