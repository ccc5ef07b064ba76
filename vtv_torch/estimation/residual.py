"""Check what was removed, and give back what noise cannot have been.

Noise has no local mean and no peak in its spectrum. Each function takes ``(C, H, W)``.
"""

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .smoothing import box, smooth

_CELL, _WIDTH = 8, 2.0  # pixels, and cells: so wide a mean holds next to none of the noise
_BLOCK = 32  # pixels, whose spectrum is taken
_PEAK = 8.0  # times the mean power. White noise has that at one frequency in 3000.
_AT_ONCE = 1 << 18  # values of blocks, which stay in a cache
_EVENT = 4.0  # times the usual energy of a local mean, from which it is given back


def _enlarged(small: Tensor, factor: int, like: Tensor) -> Tensor:
    large = F.interpolate(small[None], scale_factor=float(factor), mode="bilinear")
    return large[0, :, : like.shape[1], : like.shape[2]]


def lost_flux(before: Tensor, after: Tensor) -> Tensor:
    """What gives ``after`` the local sums of ``before``, in which NaN marks what does not count.

    Both are at least 0. Near that the change is a factor, so that a black background stays black.
    """
    removed = (before - after).nan_to_num_(0, 0, 0)
    if not 0 < (usual := removed.norm().item() / removed.numel() ** 0.5) < math.inf:
        return torch.zeros_like(removed)
    room = (after / usual).clamp_(1e-3, 1).masked_fill_(before.isnan(), 0)
    sums = (F.avg_pool2d(x, _CELL, ceil_mode=True, divisor_override=1) for x in (removed, room))
    lost, spread = smooth(torch.stack([*sums]), _WIDTH)
    return room.mul_(_enlarged(lost / spread.clamp_min(0.01), _CELL, removed))


def spectral_peaks(removed: Tensor) -> Tensor:
    """What stands out of the spectra of overlapping blocks, where the noise is white and even."""
    half, (height, width) = _BLOCK // 2, removed.shape[1:]
    padded = F.pad(
        removed, (half, _BLOCK - 1 - (width - 1) % half, half, _BLOCK - 1 - (height - 1) % half)
    )
    taper = torch.hann_window(_BLOCK, device=removed.device).sqrt().to(removed)
    window = taper[:, None] * taper
    blocks, peaks = padded.unfold(1, _BLOCK, half).unfold(2, _BLOCK, half), torch.zeros_like(padded)
    quarters = peaks.unfold(1, half, half).unfold(2, half, half)
    rows = _AT_ONCE // blocks[:, 0].numel() + 1
    for top in range(0, blocks.shape[1], rows):
        spectra = torch.fft.rfft2(blocks[:, top : top + rows] * window)
        power = spectra.real.square().addcmul_(spectra.imag, spectra.imag)
        least = _PEAK * power.mean((-2, -1), keepdim=True)
        c, y, x = found = torch.where(power.amax((-2, -1)) > least[..., 0, 0])  # a sixth, in noise
        if len(c):
            kept = (1 - least[found] / (power[found] + 1e-30)).clamp_min_(0)
            parts = (torch.fft.irfft2(spectra[found] * kept) * window).view(-1, 2, half, 2, half)
            for i, j in itertools.product(range(2), repeat=2):
                quarters[c, top + y + i, x + j] += parts[:, i, :, j]
    return peaks[:, half : half + height, half : half + width]


def events(removed: Tensor) -> Tensor:
    """The local mean where it stands out: what one frame shows, and its neighbours took away."""
    means = F.avg_pool2d(removed, 2, ceil_mode=True)
    local = box(means, 3)
    excess = box((local.square() / (box(means.square(), 15) + 1e-30)).mean(0, keepdim=True), 3)
    kept = (1 - _EVENT * excess.median() / (excess + 1e-30)).clamp_(0, 0.5) * 2
    return _enlarged(local * kept, 2, removed)
