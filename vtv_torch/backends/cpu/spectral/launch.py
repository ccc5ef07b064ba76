"""Lay tensors out for the convolutions of planes and of volumes."""

import functools
import math

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...buffers import empty
from ..runtime.arrays import array, constant
from ..runtime.simd import LANES, WIDEST
from ..runtime.threads import share, threads_for
from .fft import plan
from .solve_2d import WHOLE
from .solve_2d import convolve as fused_convolve
from .solve_3d import Span, convolve_volume


@functools.lru_cache(64)
def takes(size: tuple[int, ...]) -> bool:
    """Whether both sides are whole vectors and have only small factors."""
    return all(n > WIDEST and n % WIDEST == 0 and plan(n, np.dtype("f")) for n in size)


def filter_planes(
    image: Array,
    multiplier: tuple[Array, ...],
    keep: bool = False,
    others: Array | None = None,
    plus: Array | None = None,
    alone: bool = False,
) -> tuple[Array, Array | None]:
    """Convolve ``(samples, channels, H, W)``; or its sum with ``plus``, which overwrites it.

    The multiplier is its values, or the three arrays that the kernel makes them from. The second
    result is the spectra if ``keep``. If the image is a gradient and ``others`` are the kept
    spectra of the forward pass, it is each plane's gradient of the multiplier. If ``alone``, it
    runs on the calling thread only.
    """
    (samples, channels, height, width), dtype = image.shape, image.dtype
    if len(multiplier) == 1:
        multiplier += constant(0, (1, 1, 0, 0), dtype), constant(0, (0, 0), dtype)
    planes, threads = samples * channels, 1 if alone else threads_for(image.size // 8)
    shape = (planes, width // 2 // LANES + 1, height, 2 * LANES)
    result = image if plus is not None else empty(image.shape, dtype)
    crossed = none = constant(0, (0, 1, 1, 1), dtype)
    spectra = empty(shape, dtype) if keep else none
    if others is not None:
        crossed = np.empty((samples, channels, height, width // 2 + 1), dtype)
    args = (
        (image, none if plus is None else plus, multiplier, none if others is None else others),
        (plan(height, dtype), plan(width, dtype)),
        (result, spectra, empty(shape, dtype), crossed),
    )
    if planes % threads == 0 or planes > 8 * threads:
        share(fused_convolve(dtype), planes, threads, WHOLE, *args)
    else:
        pairs = -(-height // (2 * LANES))
        for phase, each in enumerate((pairs, shape[1], pairs)):
            share(fused_convolve(dtype), planes * each, threads, phase, *args)
    return result, spectra if keep else None if others is None else crossed


def convolve(
    x: Tensor, multiplier: Tensor, keep: bool = False, others: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """`filter_planes` on tensors."""
    earlier = None if others is None else array(others)
    result, second = filter_planes(array(x), (array(multiplier),), keep, earlier)
    return torch.from_numpy(result), None if second is None else torch.from_numpy(second)


class VolumeFilter:
    """The convolution of ``(D, H, W)`` with a real kernel, given as its half spectrum."""

    def __init__(self, multiplier: Tensor, size: tuple[int, ...]) -> None:
        half = multiplier.shape[-1]
        starts = torch.arange(0, half, LANES, device="cpu").clamp_max(half - LANES)
        columns = starts[:, None] + torch.arange(LANES, device="cpu")
        blocks = torch.view_as_real(multiplier[..., columns]).permute(2, 1, 0, 4, 3)
        self.multiplier = array(blocks.flatten(-2).mul_(0.5 / math.prod(size)))
        dtype, spare = self.multiplier.dtype, 6 * LANES  # or the slices would share cache sets
        self.buffer = empty((size[0], self.multiplier[:, :, 0].size + spare), dtype)
        self.plans = tuple(plan(n, dtype) for n in size)

    def __call__(self, volume: Array, out: Array, inner: Span, adjoint: bool) -> None:
        """Only the ``inner`` slices are written, or by the adjoint read, with zeros around them."""
        spans = (inner, (0, len(volume))) if adjoint else ((0, len(volume)), inner)
        given, (read, written) = (volume, self.multiplier, -1.0 if adjoint else 1.0, spans), spans
        counts = read[1] - read[0], len(self.multiplier), written[1] - written[0]
        for phase, tasks in enumerate(counts):
            args = phase, given, self.plans, (out, self.buffer)
            share(convolve_volume(volume.dtype), tasks, threads_for(volume.size // 8), *args)
