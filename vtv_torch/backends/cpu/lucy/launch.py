"""Run the iterations on one volume. A plane is a volume of one slice."""

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from ...buffers import empty
from ..runtime.arrays import array
from ..runtime.simd import WIDEST
from ..runtime.threads import share, threads_for
from ..spectral.fft import plan
from ..spectral.launch import VolumeFilter
from ..spectral.solve_3d import Span
from .pointwise import ADVANCE, MOMENTUM, PENALTIES, RESIDUAL, UPDATE, pointwise


def takes(size: tuple[int, ...]) -> bool:
    has_vectors = size[-2] >= WIDEST and size[-1] > WIDEST and size[-1] % WIDEST == 0
    return has_vectors and all(plan(n, np.dtype("f")) for n in size)


def iterate(
    start: tuple[Tensor, Tensor],
    terms: list[Tensor],
    inner: Span,
    constants: list[float],
    momenta: list[float],
) -> None:
    """Overwrite the scene and its transform, which are ``start``.

    Args:
        start: Each ``(D, H, W)``.
        terms: The fields of the solver's `_Terms`. A bound may have a single value.
        inner: The slices that hold data.
        constants: In the order that `pointwise` names.
        momenta: One for each iteration but the last.
    """
    u, g = map(array, start)
    blur, values = VolumeFilter(terms[0], u.shape), np.array(constants, u.dtype)
    f, weights, least, reach, floor = (array(x.expand(-1, -1, u.shape[2])) for x in terms[1:])
    work, slopes, bends = (empty(u.shape, u.dtype) for _ in range(3))
    seen = [x[slice(*inner)] if len(x) > 1 else x for x in (work, f, weights, least)]

    def run(phase: int, *volumes: Array) -> None:
        tasks, threads = len(volumes[0]), threads_for(volumes[0].size // 8)
        share(pointwise(u.dtype), tasks, threads, phase, (volumes * 2)[:5], values)

    for momentum in [*momenta, None]:
        blur(u, work, inner, adjoint=False)
        run(RESIDUAL, *seen)
        blur(work, work, inner, adjoint=True)
        run(UPDATE, work, u, reach, floor)
        if momentum is not None:
            values[MOMENTUM] = momentum
            run(PENALTIES, work, slopes, bends)
            run(ADVANCE, work, slopes, bends, g, u)
