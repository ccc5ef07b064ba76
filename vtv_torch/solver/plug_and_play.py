"""ADMM with a denoiser in the place of the regulariser's proximal operator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .data import Data
from .stopping import Monitor

_INNER = 3  # steps of a data term's own split, which one alone would leave far from its proximal
# A denoiser errs alike on the same image, and less alike on its mirror images.
_FLIPS = ((), (-1,), (-2, -1), (-2,))

DataStep = Callable[[Tensor, Tensor], Tensor]  # from v and each group's μ, to the proximal point


def data_step_of(fit: Data) -> DataStep:
    """For one run: it carries the state of the term's own split from step to step."""
    has_split, state = fit.term is not None and fit.measurement is not None, None

    def step(v: Tensor, mu: Tensor) -> Tensor:
        nonlocal state
        state = state and state._replace(change=None)  # v moves too far for a warm start
        for _ in range(_INNER if has_split else 1):
            z, state = fit.prox(fit.batch.unflatten(v), mu, state)
        return fit.batch.flatten(z)

    return step


def plug_and_play(
    u: Tensor,
    data_step: DataStep,
    denoise: Callable[[Tensor, int], Tensor],
    penalties: Tensor,
    dual_steps: Tensor,
    bounds: Any = None,
    monitor: Monitor | None = None,
) -> Tensor:
    """Iterate from the guess ``u``, and end with one more data step, at the last penalty."""
    c, count = torch.zeros_like(u), dual_steps.shape[0]
    for k in range(count):
        z = data_step(u - c, penalties[k])
        flips = _FLIPS[k % len(_FLIPS)]
        u = denoise((z + c).flip(flips), k).flip(flips)
        u = u if bounds is None else torch.clamp(u, *bounds)
        c = dual_steps[k] * (c + z - u)
        if k == count - 1:
            u = data_step(u, penalties[count])
        if monitor is not None:
            monitor.has_stopped(u, None)
    return u
