"""Algorithm 1: split Bregman for ``Σ λᵢ ‖∇Fᵢu‖₁ + ½ ‖Au - f‖²``."""

from typing import NamedTuple

import torch
from torch import Tensor

from .backends import Stage, Step
from .fidelity import Fidelity
from .fourier import bank_response, laplacian
from .stopping import Monitor


class Schedule(NamedTuple):
    """The fields of `Stage`, each with a first axis of iterations whose last row repeats."""

    bank: Tensor
    threshold: Tensor
    gamma: Tensor
    mu: Tensor  # the penalty of the data term's split
    first: Tensor | None = None
    second: Tensor | None = None
    radius: int = 0
    level: Tensor | None = None  # a map that scales every iteration's thresholds

    def stage(self, k: int) -> Stage:
        threshold = _row(self.threshold, k)
        if self.level is not None:
            threshold = threshold * self.level
        first, second = (None if x is None else _row(x, k) for x in (self.first, self.second))
        return Stage(_row(self.bank, k), threshold, _row(self.gamma, k), first, second, self.radius)


def _row(rows: Tensor, k: int) -> Tensor:
    return rows[min(k, rows.shape[0] - 1)]


def split_bregman(
    u: Tensor, data: Fidelity, schedule: Schedule, step: Step,
    iterations: int, exact: bool, monitor: Monitor | None,
) -> Tensor:  # fmt: skip
    """Iterate from the guess ``u`` ``(N, C, H, W)``.

    An iteration shrinks and then solves. From ``u = 0`` the first shrinkage gives ``d = b = 0``,
    which is the paper's start.
    """
    curvature = laplacian(data.size, u)
    if exact:
        left, right = bank_response(schedule.bank[:, None], schedule.gamma, data.size)
    else:  # (17): as if every band of a tight frame had γ₂
        left, right = schedule.gamma[..., :2][..., -1, None, None], u.new_ones(1, 1)

    b = spectrum = None
    for k in range(iterations):
        pull, b = step(u, b, schedule.stage(k))  # (14) and (12)
        numerator, gain = data.terms(pull, u, spectrum, _row(schedule.mu, k))
        if k < max(left.shape[0], schedule.mu.shape[0]):
            inverse = torch.addcmul(gain, curvature, _row(left, k) @ right).reciprocal()
        spectrum = numerator.mul_(inverse)  # (13)
        u = torch.fft.irfft2(spectrum, s=data.size)
        if monitor is not None and monitor.converged(u):
            break
    return u if monitor is None else monitor.image
