"""The same iterations as one would write them in eager torch, with convolution layers."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vtv_torch import VTVSplitBregman, filter_bank


class Eager(nn.Module):
    """A periodic layer, with ``∇F`` as eighteen 4×4 filters and their spectra computed ahead."""

    def __init__(self, layer: VTVSplitBregman, size: tuple[int, int]) -> None:
        super().__init__()
        bank = F.pad(filter_bank().flip(-2, -1).float(), (0, 1, 0, 1))
        self.filters = torch.stack([bank.roll(1, -1) - bank, bank.roll(1, -2) - bank], 1).view(
            18, 1, 4, 4
        )
        self.power = torch.fft.rfft2(self.filters[:, 0], s=size).abs().square()
        self.lam = nn.Parameter(layer.lam.detach().repeat_interleave(2, 1)[..., None, None])
        self.gamma = nn.Parameter(layer.gamma.detach().repeat_interleave(2, 1)[..., None, None])

    def forward(self, image: Tensor) -> Tensor:
        u = f = image.reshape(-1, 1, *image.shape[-2:])
        b: Tensor | float = 0.0
        for lam, gamma in zip(self.lam, self.gamma, strict=True):
            v = F.conv2d(F.pad(u, (1, 2, 1, 2), "circular"), self.filters) + b
            b = v.clamp(-lam / gamma, lam / gamma)
            rhs = F.conv_transpose2d(
                F.pad(gamma * (v - 2 * b), (2, 1, 2, 1), "circular"), self.filters, padding=3
            )
            inverse = (1 + (gamma * self.power).sum(0)).reciprocal()
            u = torch.fft.irfft2(torch.fft.rfft2(f + rhs) * inverse, s=f.shape[-2:])
        return u.reshape(image.shape)


def pair(iterations: int, image: Tensor, learnable: bool = False) -> tuple[VTVSplitBregman, Eager]:
    """The layer and its eager twin, checked to give the same image."""
    layer = VTVSplitBregman(
        iterations=iterations, learnable=learnable, boundary="periodic", sigma=0.1
    )
    eager = Eager(layer, (image.shape[-2], image.shape[-1]))
    with torch.no_grad():
        torch.testing.assert_close(eager(image), layer(image), atol=1e-4, rtol=0)
    return layer, eager
