"""Preconditioned conjugate gradients, for each index of the first axis by itself."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..common.checks import along_first_axis
from ..common.tracing import is_readable

_TOLERANCE = 1e-4  # of the residual, beside the right-hand side
Map = Callable[[Tensor], Tensor]


def dot(x: Tensor, y: Tensor, groups: int) -> Tensor:
    """The real inner product, ``(groups,)``."""
    return (x.conj() * y).real.reshape(groups, -1).sum(1)


def conjugate_gradients(
    matrix: Map, rhs: Tensor, groups: int, steps: int, preconditioner: Map | None = None
) -> Tensor:
    """Towards the solution of ``matrix(x) = rhs``, from zero. Autograd follows each step.

    Rounding can grow by orders of magnitude in a few steps, which would ruin the gradient. So each
    direction is made conjugate to all earlier ones, and callers take few steps. A group stops at a
    small residual: further steps would amplify rounding in the null space.
    """
    info = torch.finfo(rhs.real.dtype)
    size = rhs.detach().abs().reshape(groups, -1).amax(1).clamp_min(info.tiny**0.5)
    size = along_first_axis(size, rhs)  # which keeps squares in range, and changes no result
    x, residual = torch.zeros_like(rhs), rhs / size
    enough = _TOLERANCE**2 * dot(residual, residual, groups).detach()
    earlier: list[tuple[Tensor, Tensor]] = []  # each direction, and its image over its curvature
    for _ in range(steps):
        running = ~(dot(residual.detach(), residual.detach(), groups) <= enough)
        if is_readable(running) and not running.any():
            break
        direction = residual if preconditioner is None else preconditioner(residual)
        for other, dual in earlier:
            direction = direction - along_first_axis(dot(dual, direction, groups), x) * other
        image = matrix(direction)
        curvature = dot(direction, image, groups)
        if is_readable(running) and not (curvature[running] > 0).all():
            raise RuntimeError(
                "conjugate gradients broke down: the operator gave values that are not finite,"
                " or its adjoint is wrong"
            )
        inverse = along_first_axis(running / curvature.where(running, 1), x)
        length = along_first_axis(dot(direction, residual, groups), x) * inverse
        x, residual = x + length * direction, residual - length * image
        earlier.append((direction, image * inverse))
    return x * size
