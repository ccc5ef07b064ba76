"""Denoise a volume with a model for planes: take a DCT across a few neighbouring slices.

The transform is orthogonal, so noise keeps its kind, while what the slices share gathers in the
first few planes. Those of one frequency are then restored as pictures.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ....estimation.white_noise import cosines

THICKNESS = 6
STEP = THICKNESS // 2  # from slab to slab
# Values that the model takes at a time, if the planes are smaller
_BATCH, _BATCH_ON_A_DEVICE = 1 << 18, 1 << 20

# From planes ``(slabs, C, H, W)`` of one frequency, and the slices ``(slabs, thickness)`` of each.
PlaneFilter = Callable[[Tensor, int, Tensor], Tensor]


def slabs_of(depth: int, step: int = STEP) -> Tensor:
    """The slices of each slab."""
    size = min(THICKNESS, depth)
    starts = sorted({*range(0, depth - size, step), depth - size})
    return torch.tensor(starts)[:, None] + torch.arange(size)


def transform(slabs: Tensor) -> Tensor:
    """``(slabs, thickness, ...)`` as ``(frequencies, slabs, ...)``. The first is the mean."""
    size = slabs.shape[1]
    return torch.tensordot(cosines(size, slabs) / size**0.5, slabs, ([1], [1]))


def filter_slabs(volume: Tensor, denoise: PlaneFilter, step: int = STEP) -> Tensor:
    """``(D, C, H, W)``, restored in slabs along ``D``. A slab counts most in its middle."""
    places, result = slabs_of(len(volume), step), torch.zeros_like(volume)
    batch = _BATCH if volume.is_cpu else _BATCH_ON_A_DEVICE
    size = places.shape[1]
    window = torch.minimum(torch.arange(size), torch.arange(size).flip(0)).to(volume.dtype) + 1
    total = window.new_zeros(len(volume))
    total.index_add_(0, places.flatten(), window.repeat(len(places)))
    inverse = cosines(size, volume).T * size**0.5
    for part in places.split(max(1, batch // volume[0].numel())):
        frequencies = enumerate(transform(volume[part]))
        planes = torch.stack([denoise(x, k, part) for k, x in frequencies], 1)
        for slab, slices in zip(planes, part, strict=True):
            shares = inverse * (window / total[slices])[:, None].to(inverse)
            result[slices[0] : slices[-1] + 1] += torch.tensordot(shares, slab, 1)
    return result


def turned(x: Tensor, axis: int) -> Tensor:
    """``(D, C, H, W)`` with one of its three spatial axes first. It is its own inverse."""
    return x.transpose(0, axis + 1) if axis else x


def in_slabs(factors: Tensor, slices: Tensor) -> Tensor:
    """Their root mean square over each slab."""
    return factors if len(factors) == 1 else factors[slices].square().mean(1).sqrt()
