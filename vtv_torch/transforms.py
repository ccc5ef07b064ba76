"""The layer as a torchvision transform. This module needs torchvision."""

from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .layer import Sigma, VTVSplitBregman


class Denoise(v2.Transform):
    """Denoise the floating-point images of a sample, and pass its labels, boxes and masks through.

    Args:
        layer: The default is the fixed layer.
        sigma: As for the layer.

    Example:
        >>> image, label = Denoise(sigma=0.1)(torch.rand(3, 16, 16), 7)
        >>> image.shape, label
        (torch.Size([3, 16, 16]), 7)
    """

    def __init__(self, layer: VTVSplitBregman | None = None, sigma: Sigma = "auto") -> None:
        super().__init__()
        self.layer, self.sigma = VTVSplitBregman() if layer is None else layer, sigma

    @torch.no_grad()
    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        pictures = tv_tensors.Image | tv_tensors.Video
        if isinstance(inpt, pictures):
            return tv_tensors.wrap(self.layer(inpt.as_subclass(Tensor), self.sigma), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self.layer(inpt, self.sigma)
