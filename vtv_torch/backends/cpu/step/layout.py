"""A `Parameters` as the general kernels take it."""

from typing import NamedTuple

from numpy import ndarray as Array

from ..runtime.compiling import inlined
from ..runtime.simd import BLOCK


class KernelParameters(NamedTuple):
    """Arrays with a first axis of samples or 1, but for the bank. Maps are in blocks."""

    taps: Array  # (h, w, bands), flipped
    adjoint: Array  # (bands, w, h)
    tau: Array  # the thresholds: (samples, bands, height or 1, span or 1)
    level: Array  # a factor on them: (samples, channels, height or 1, span or 1)
    gamma: Array  # (samples, channels, m)
    first: Array  # the gate's matrices, transposed, which are empty without one
    second: Array


class Sizes(NamedTuple):
    planes: int  # the channels of the image
    channels: int  # those of the bank, which has more if the first plane has several groups
    filters: int
    bands: int
    h: int
    w: int
    units: int
    radius: int
    width: int
    blocks: int
    seam: tuple[int, int]  # the lane and the block of the last column


@inlined
def sizes_of(weights: KernelParameters, radius: int, u: Array) -> Sizes:
    (_, channels, m), (h, w, bands) = weights.gamma.shape, weights.taps.shape
    (_, planes, _, width), units = u.shape, weights.first.shape[2]
    blocks = (width + BLOCK - 1) // BLOCK
    seam = divmod(width - 1, blocks)
    return Sizes(planes, channels, m, bands, h, w, units, radius, width, blocks, seam)
