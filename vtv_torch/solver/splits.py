"""Terms of the energy that the FFT cannot invert. Each gets an ADMM split of its own.

For ``p``, the split's input plus its scaled dual, each gives the new dual: ``p`` less its proximal
point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import row_at
from .color import from_opponent, to_opponent
from .data import Data
from .domain import Domain

Dual = Callable[[Tensor, Any, int], tuple[Tensor, Any]]  # from p, its own state and the iteration


class Split(NamedTuple):
    dual: Dual
    penalty: Tensor  # a table, with the solver's axes


def of_mask(f: Tensor, observed: Tensor, mu: Tensor, in_rgb: bool) -> Split:
    """``½ ‖M(y - f)‖²``, after Almeida and Figueiredo (2013). R, G and B may each have a mask."""
    mu = mu.mean(2, keepdim=True) if in_rgb else mu  # which is the same in any colour space
    shares = (1 + mu).reciprocal().unbind()

    def dual(p: Tensor, state: None, k: int) -> tuple[Tensor, None]:
        misfit = to_opponent(from_opponent(p - f) * observed) if in_rgb else (p - f) * observed
        return misfit * row_at(shares, k), None

    return Split(dual, mu)


def of_fit(fit: Data, domain: Domain, mu: Tensor) -> Split:
    """Any data term, and any operator. The margin of an open boundary is not observed."""
    batch, rows = fit.batch, mu.shape[0]
    planes = domain.shape[0] * (1 if domain.color else domain.shape[1])
    of_groups = mu.expand(-1, planes, *mu.shape[2:]).reshape(rows, len(fit.curvature), -1).mean(-1)
    mus = of_groups.unbind()

    def dual(p: Tensor, state: Any, k: int) -> tuple[Tensor, Any]:
        v = batch.unflatten(domain.image(p))
        z, state = fit.prox(v, row_at(mus, k), state)
        return domain.embed(batch.flatten(v - z)), state

    mu = of_groups.repeat_interleave(planes // len(fit.curvature), dim=1)
    return Split(dual, mu[..., *[None] * (1 + batch.dims)])


def of_bounds(low: Tensor | None, high: Tensor | None, mu: Tensor, color: bool) -> Split:
    """The bounds are on the frame, and in colour they hold for R, G and B."""

    def dual(p: Tensor, state: None, k: int) -> tuple[Tensor, None]:
        p = from_opponent(p) if color else p
        excess = p - torch.clamp(p, low, high)
        return to_opponent(excess) if color else excess, None

    return Split(dual, mu.mean(2, keepdim=True))
