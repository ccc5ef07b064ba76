"""What a sample holds, and steps that cut or shade one."""

import math

import torch
from torch import Tensor

from ..solver.boundary import MARGIN, reflect
from ..solver.fourier import laplacian
from .draws import bernoulli, integer

# "clean" and "degraded"; and where they apply, "sigma", "kernel", the wider "context" to measure
# noise on, and "noisy_target", if "clean" is a second shot. A mixture adds "white_sigma", which is
# 0 for other noise; "tolerance", the error below which a sample earns little more; and a "gain" on
# what a meter reads. A "seamless" patch is to be solved as a periodic one.
Sample = dict[str, Tensor]


def random_window(images: Tensor, side: int) -> Tensor:
    top, left = (integer(0, size - side) for size in images.shape[-2:])
    return images[..., top : top + side, left : left + side]


def with_context(pair: Tensor, side: int) -> Sample:
    """A patch of a clean and a degraded picture, with all of the degraded one."""
    clean, degraded = random_window(pair, side)
    return {"clean": clean, "degraded": degraded, "context": pair[1]}


def with_edge(sample: Sample, axis: int) -> Sample:
    """Replace one end of both pictures by a mirror image, as an open boundary extends them.

    A layer that never sees mirrored noise takes it for detail, and draws streaks along the frame.
    """
    size = sample["clean"].shape[axis]
    margin = min(MARGIN, size // 2)
    before = margin * bernoulli(0.5)
    kept = {x: sample[x].narrow(axis, before, size - margin) for x in ("clean", "degraded")}
    return sample | {name: reflect(x, axis, before, margin - before) for name, x in kept.items()}


def without_seam(sample: Sample) -> Sample:
    """Take from both pictures the smooth shading by which the clean one's opposite edges differ.

    What is left is the periodic part of Moisan (2011).
    """
    clean = sample["clean"]
    jumps, size = torch.zeros_like(clean), tuple(clean.shape[-2:])
    for axis in (-2, -1):
        jump = clean.select(axis, 0) - clean.select(axis, -1)
        jumps.select(axis, 0).add_(jump)
        jumps.select(axis, -1).sub_(jump)
    curvature = laplacian(size, clean)
    spectrum = torch.fft.rfft2(jumps) / curvature.where(curvature > 0, math.inf)
    shading = torch.fft.irfft2(spectrum, s=size)
    pair = {name: sample[name] - shading for name in ("clean", "degraded")}
    return sample | pair | {"seamless": torch.tensor(True)}
