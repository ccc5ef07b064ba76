"""Lay tensors out for `spectral.convolve`."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..stage import ALIGNMENT
from . import spectral
from .arrays import array, constant, room
from .fft import plan
from .recycling import recycled
from .simd import LANES
from .threads import share, threads_for


@functools.lru_cache(64)
def takes(image: torch.Size, multiplier: torch.Size) -> bool:
    """Whether both sides are whole vectors and have only small factors."""
    channels, height, width = image[-3:]
    fits = all(n > ALIGNMENT and n % ALIGNMENT == 0 and plan(n, np.dtype("f")) for n in image[-2:])
    return fits and multiplier[-3:] == (channels, height, width // 2 + 1)


def convolve(
    x: Tensor, multiplier: Tensor, keep: bool = False, others: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """Convolve ``(samples, channels, H, W)``.

    The second result is its spectra if ``keep``. If ``x`` is a gradient and ``others`` are the
    kept spectra of the forward pass, it is each plane's gradient of the multiplier.
    """
    image = array(x)
    (samples, channels, height, width), dtype = image.shape, image.dtype
    planes, threads = samples * channels, threads_for(image.size // 8)
    shape = (planes, width // 2 // LANES + 1, height, 2 * LANES)
    new = recycled if keep else room  # a graph holds on to both
    result, spectra = new(image.shape, dtype), new(shape, dtype)
    crossed = none = constant(0, (0, 1, 1, 1), dtype)
    if others is not None:
        crossed = np.empty((samples, channels, height, width // 2 + 1), dtype)
    given = image, array(multiplier), none if others is None else array(others)
    args = (
        given,
        (plan(height, dtype), plan(width, dtype)),
        (result, spectra, room(shape, dtype), crossed),
    )
    if planes % threads == 0 or planes > 8 * threads:
        share(spectral.convolve(dtype), planes, threads, (spectral.WHOLE, keep), *args)
    else:
        pairs = -(-height // (2 * LANES))
        for phase, each in enumerate((pairs, shape[1], pairs)):
            share(spectral.convolve(dtype), planes * each, threads, (phase, keep), *args)
    second = spectra if keep else None if others is None else crossed
    return torch.from_numpy(result), None if second is None else torch.from_numpy(second)
