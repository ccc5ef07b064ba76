"""The paper's stopping rule, for each sample by itself, and whether a stop was convergence."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..backends import Shrinkage
from ..common.tracing import is_traced

# From u, b, the last change in u and the iteration, to the residual of each sample's split.
SplitResidual = Callable[[Tensor, Any, Tensor, int], Tensor]


def _norms(x: Tensor, samples: int) -> Tensor:
    return torch.linalg.vector_norm(x.detach().reshape(samples, -1), dim=1)


def split_residual(
    shrink: Shrinkage, regularise: Callable[[Tensor, int], Tensor], samples: int
) -> SplitResidual:
    """The larger of ADMM's primal and dual residuals, relative to the regulariser's subgradient.

    All three are taken in the image's space, under ``G = Σ γ Fᵀ∇ᵀ``, so that no layout of ``b``
    matters: the shrinkage of a zero image returns ``-Gb``.
    """

    def copy(b: Any) -> Any:
        return tuple(x.clone() for x in b) if isinstance(b, tuple) else b.clone()

    @torch.no_grad()
    def residual(u: Tensor, b: Any, change: Tensor, k: int) -> Tensor:
        zero, following = torch.zeros_like(u), shrink(u, copy(b), k)[1]
        before, after = shrink(zero, copy(b), k)[0], shrink(zero, following, k)[0]
        primal, dual = _norms(after - before, samples), _norms(regularise(change, k), samples)
        rounding = 100 * torch.finfo(u.dtype).eps * _norms(u, samples) + torch.finfo(u.dtype).tiny
        return torch.maximum(primal, dual) / (_norms(after, samples) + rounding)

    return residual


class Monitor:
    """Records ``‖u_new - u‖ / ‖u‖``, and holds each sample's image once that reaches ``tol``.

    The rule is also met where a poor γ makes the iterates creep. So a sample has only
    ``converged`` if its split's residual is small too.
    """

    def __init__(
        self,
        start: Tensor,
        samples: int,
        tol: float | None,
        split: SplitResidual | None = None,
        callback: Callable[[int, Tensor], object] | None = None,
    ) -> None:
        self.image, self.samples, self.tol = start, samples, tol
        self.split, self.callback = split, callback
        self.running = torch.ones(samples, dtype=torch.bool, device=start.device)
        self.converged = ~self.running
        self.iterations = torch.zeros(samples, dtype=torch.long, device=start.device)
        self.residuals: list[Tensor] = []

    def has_stopped(self, u: Tensor, b: Any) -> bool:
        """Take the next iterate, and say whether every sample has stopped."""
        k, last, was_running = len(self.residuals), self.image, self.running
        residual = _norms(u - last, self.samples) / _norms(last, self.samples).clamp_min(
            torch.finfo(u.dtype).tiny
        )
        self.residuals.append(torch.where(was_running, residual, 0))
        self.iterations, self.image = self.iterations + was_running, u
        can_look = not (is_traced() or u.is_meta)
        if self.tol is not None:
            new, old = u.reshape(self.samples, -1), last.reshape(self.samples, -1)
            self.image = torch.where(was_running[:, None], new, old).reshape(u.shape)
            self.running = was_running & (residual > self.tol)
            stops = was_running & ~self.running
            if self.split is not None and (not can_look or stops.any()):
                small = self.split(u, b, u - last, k) <= min(0.4, 20 * self.tol**0.5)
                self.converged = self.converged | (stops & small)
        if self.callback is not None:
            self.callback(k, self.image)
        return self.tol is not None and can_look and not self.running.any()

    def history(self) -> Tensor:
        """The residuals, ``(iterations, samples)``."""
        return torch.stack(self.residuals or [self.image.new_zeros(self.samples)])
