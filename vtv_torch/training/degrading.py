"""From a clean picture, or a pair, to a sample."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..estimation.jpeg import level_of_quality
from ..estimation.kernel_error import USUAL_ERROR, local_variance
from ..kernels import blur, trim
from .degradations import random_kernel, random_sigma, slightly_wrong
from .draws import bernoulli, integer, uniform
from .parts import Degradation
from .samples import Sample
from .simulator.steps import Shot, jpeg, to_bytes


@dataclass(frozen=True)
class Degrader:
    """Takes an image ``(1, C, [D,] H, W)``, or a pair ``(2, ...)`` with the clean one first."""

    settings: Degradation
    operator: Any = None
    factor: int = 1  # by which the degraded picture of a pair has been enlarged, to match

    def __call__(self, images: Tensor) -> Sample:
        if len(images) == 2:
            return {"clean": images[0], "degraded": images[1, ..., :: self.factor, :: self.factor]}
        clean, settings = images[0], self.settings
        sigma = torch.tensor((uniform if settings.even_sigma else random_sigma)(*settings.levels))
        unit = sigma if self.operator is None else sigma.clamp_min(1 / 255)
        sample = {"tolerance": settings.tolerance * unit} if settings.tolerance else {}
        degraded = clean if self.operator is None else self.measured(clean)
        if settings.blurs:
            sample["kernel"] = kernel = random_kernel(settings.blurs, settings.kernel_size)
            degraded = blur(clean, kernel, settings.periodic)
            clean = clean if settings.periodic else trim(clean, kernel)
        degraded = degraded + sigma * torch.randn(degraded.shape, dtype=degraded.dtype)
        if torch.rand(()) < settings.clipped:
            degraded = to_bytes(degraded)
        if settings.jpeg and bernoulli(settings.jpeg):
            quality = integer(75, 98)
            degraded = jpeg(Shot(clean[:1], degraded), quality).noisy
            sigma = (0.8 * sigma).clamp_min(level_of_quality(quality))
        if settings.wrong_kernels:
            if bernoulli(settings.wrong_kernels):
                sample["kernel"] = slightly_wrong(kernel)
            sigma = (sigma.square() + USUAL_ERROR**2 * local_variance(degraded[None])[0]).sqrt()
        sample |= {"sigma": sigma} if settings.sigma[1] or settings.jpeg else {}
        return sample | {"clean": clean, "degraded": degraded}

    @torch.no_grad()
    def measured(self, clean: Tensor) -> Tensor:
        try:  # a deepinv physics adds its own noise when it is called
            return getattr(self.operator, "A", self.operator)(clean[None])[0]
        except (ValueError, RuntimeError, AssertionError) as error:
            raise ValueError(
                f"a patch of shape {tuple(clean.shape)} does not fit the operator, so change"
                f" patch_size or channels: {error}"
            ) from error
