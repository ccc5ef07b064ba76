"""ADMM with a denoiser in the place of the regulariser's proximal operator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .fit import Fit
from .stopping import Monitor

_INNER = 3  # steps of a data term's own split, which one alone would leave far from its proximal
# A factor on the last μ: the denoised image is nearer the truth than its input.
_LAST_PENALTY = 12.0
# A denoiser errs alike on the same image, and less alike on its mirror images.
_FLIPS = ((), (-1,), (-2, -1), (-2,))


def plug_and_play(
    u: Tensor,
    fit: Fit,
    denoise: Callable[[Tensor, int], Tensor],
    penalties: Tensor,
    dual_steps: Tensor,
    bounds: Any = None,
    monitor: Monitor | None = None,
) -> Tensor:
    """Iterate from the guess ``u``, and end with one more step on the data term."""
    has_split = fit.term is not None and fit.measurement is not None

    def data_step(v: Tensor, mu: Tensor, state: Any) -> tuple[Tensor, Any]:
        state = state and state._replace(change=None)  # v moves too far for a warm start
        for _ in range(_INNER if has_split else 1):
            z, state = fit.prox(fit.batch.unflatten(v), mu, state)
        return fit.batch.flatten(z), state

    c, state, count = torch.zeros_like(u), None, dual_steps.shape[0]
    for k in range(count):
        z, state = data_step(u - c, penalties[k], state)
        flips = _FLIPS[k % len(_FLIPS)]
        u = denoise((z + c).flip(flips), k).flip(flips)
        u = u if bounds is None else torch.clamp(u, *bounds)
        c = dual_steps[k] * (c + z - u)
        if k == count - 1:
            u = data_step(u, _LAST_PENALTY * penalties[k], state)[0]
        if monitor is not None:
            monitor.has_stopped(u, None)
    return u
