"""From the caller's pictures on [0, 1] to single planes on 0-255, and back."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...common.checks import require


@torch.no_grad()
def by_plane(restore: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    if not isinstance(image, Tensor) or not image.is_floating_point() or image.ndim < 2:
        raise TypeError("image must be a floating-point tensor (..., H, W) on [0, 1]")
    require(image.isfinite(), "image must be finite")
    planes = 255 * image.flatten(0, -3) if image.ndim > 2 else 255 * image[None]
    planes = planes.to(torch.promote_types(image.dtype, torch.float32))
    if not planes.numel():
        return image.clone()
    return (torch.stack([restore(x).to(image) for x in planes]) / 255).reshape(image.shape)
