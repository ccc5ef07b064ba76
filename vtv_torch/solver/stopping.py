"""The paper's stopping rule, for each sample by itself."""

import torch
from torch import Tensor

from ..common.tracing import is_traced


class Monitor:
    """Records ``‖u_new - u‖ / ‖u‖``, and holds each sample's image once that reaches ``tol``."""

    def __init__(self, start: Tensor, samples: int, tol: float | None) -> None:
        self.image, self.samples, self.tol = start, samples, tol
        self.running = torch.ones(samples, dtype=torch.bool, device=start.device)
        self.iterations = torch.zeros(samples, dtype=torch.long, device=start.device)
        self.residuals: list[Tensor] = []

    def has_stopped(self, u: Tensor) -> bool:
        """Take the next iterate, and say whether every sample has stopped."""
        old, new = self.image.reshape(self.samples, -1), u.reshape(self.samples, -1)
        change, size = (torch.linalg.vector_norm(x.detach(), dim=1) for x in (new - old, old))
        residual = change / size.clamp_min(torch.finfo(u.dtype).tiny)
        self.residuals.append(torch.where(self.running, residual, 0))
        self.iterations = self.iterations + self.running
        if self.tol is None:
            self.image = u
            return False
        self.image = torch.where(self.running[:, None], new, old).reshape(u.shape)
        self.running = self.running & (residual > self.tol)
        return not (is_traced() or u.is_meta or self.running.any())

    def history(self) -> Tensor:
        """The residuals, ``(iterations, samples)``."""
        return torch.stack(self.residuals or [self.image.new_zeros(self.samples)])
