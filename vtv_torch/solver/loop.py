"""Algorithm 1: split Bregman for ``Σ λᵢ ‖∇Fᵢu‖₁ + ½ ‖Au - f‖²``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Stage, Step
from .fidelity import Fidelity
from .fourier import bank_response, laplacian
from .stopping import Monitor


class Schedule(NamedTuple):
    """The fields of `Stage`. The tables have a first axis of iterations, whose last row repeats."""

    iterations: int
    bank: Tensor
    threshold: Tensor
    gamma: Tensor
    mu: Tensor  # the penalty of the data term's split
    first: Tensor | None = None
    second: Tensor | None = None
    level: Tensor | None = None  # one map for all iterations
    radius: int = 0

    def stage(self, k: int) -> Stage:
        first, second = (None if x is None else _row(x, k) for x in (self.first, self.second))
        bank, threshold, gamma = (_row(x, k) for x in (self.bank, self.threshold, self.gamma))
        return Stage(bank, threshold, gamma, first, second, self.level, self.radius)

    def starting_at(self, k: int) -> "Schedule":
        """The schedule whose first iteration is row ``k`` of this one."""

        def rows(x: Tensor | None) -> Any:
            return x if x is None or x.shape[0] == 1 else x[k : k + self.iterations]

        tables = (self.bank, self.threshold, self.gamma, self.mu, self.first, self.second)
        bank, threshold, gamma, mu, first, second = (rows(x) for x in tables)
        return self._replace(
            bank=bank, threshold=threshold, gamma=gamma, mu=mu, first=first, second=second
        )


class Method(NamedTuple):
    step: Step
    exact: bool  # the update (13), or else (17)
    monitor: Monitor | None


def _row(rows: Tensor, k: int) -> Tensor:
    return rows[min(k, rows.shape[0] - 1)]


def split_bregman(u: Tensor, data: Fidelity, schedule: Schedule, method: Method) -> Tensor:
    """Iterate from the guess ``u`` ``(N, C, H, W)``.

    An iteration shrinks and then solves. From ``u = 0`` the first shrinkage gives ``d = b = 0``,
    which is the paper's start.
    """
    step, exact, monitor = method
    curvature = laplacian(data.size, u)
    if exact:
        left, right = bank_response(schedule.bank[:, None], schedule.gamma, data.size)
    else:  # (17): as if every band of a tight frame had γ₂
        left, right = schedule.gamma[..., :2][..., -1, None, None], u.new_ones(1, 1)

    b = spectrum = None
    for k in range(schedule.iterations):
        pull, b = step(u, b, schedule.stage(k))  # (14) and (12)
        numerator, gain = data.terms(pull, u, spectrum, _row(schedule.mu, k))
        if k < max(left.shape[0], schedule.mu.shape[0]):
            inverse = torch.addcmul(gain, curvature, _row(left, k) @ right).reciprocal()
        spectrum = numerator.mul_(inverse)  # (13)
        u = torch.fft.irfft2(spectrum, s=data.size)
        if monitor is not None and monitor.converged(u):
            break
    return u if monitor is None else monitor.image
