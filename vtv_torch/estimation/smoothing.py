"""Local means and maxima."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.filtering import plain
from ..solver.boundary import Frame
from ..solver.fourier import laplacian


def smooth(image: Tensor, width: float) -> Tensor:
    """``(samples, channels, ...)`` under a Gaussian of ``width`` pixels, mirrored at the frame."""
    frame = Frame.around(image, "open")
    gaussian = (laplacian(frame.outer, image) * (-(width**2) / 2)).clamp_min(-30).exp()
    return frame.crop(plain(frame.mirror(image), gaussian))


def box(x: Tensor, side: int) -> Tensor:
    """The mean over a square, for ``(N, H, W)``."""
    padded = F.pad(x, [side // 2] * 4, "replicate")
    rows = functools.reduce(torch.add, padded.unfold(1, x.shape[1], 1).mT.unbind(1))
    return functools.reduce(torch.add, rows.unfold(2, x.shape[2], 1).unbind(2)) / side**2


def dilated(image: Tensor, reach: int) -> Tensor:
    """The greatest value of ``(..., H, W)`` within ``reach`` pixels along both axes."""
    side, planes = 2 * reach + 1, image.reshape(-1, *image.shape[-2:])
    rows = F.max_pool2d(planes, (1, side), 1, (0, reach))
    return F.max_pool2d(rows, (side, 1), 1, (reach, 0)).reshape(image.shape)
