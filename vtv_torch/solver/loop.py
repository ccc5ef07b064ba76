"""Algorithm 1: split Bregman for ``Σ λᵢ ‖∇Fᵢu‖₁ + ½ ‖Au - f‖²``."""

import math
from collections.abc import Callable, Iterator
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
    low_memory: bool


class _State(NamedTuple):
    u: Tensor
    b: Tensor | None = None
    spectrum: Tensor | None = None  # of u
    c: Tensor | None = None  # the Bregman variable of the data term's split


def _row(rows: Tensor, k: int) -> Tensor:
    return rows[min(k, rows.shape[0] - 1)]


def split_bregman(u: Tensor, data: Fidelity, schedule: Schedule, method: Method) -> Tensor:
    """Iterate from the guess ``u`` ``(N, C, H, W)``.

    An iteration shrinks and then solves. From ``u = 0`` the first shrinkage gives ``d = b = 0``,
    which is the paper's start.
    """
    curvature, count = laplacian(data.size, u), schedule.iterations
    if method.exact:
        left, right = bank_response(schedule.bank[:, None], schedule.gamma, data.size)
    else:  # (17): as if every band of a tight frame had γ₂
        left, right = schedule.gamma[..., :2][..., -1, None, None], u.new_ones(1, 1)

    def inverse(k: int) -> Tensor:
        gain = data.gain(_row(schedule.mu, k))
        return torch.addcmul(gain, curvature, _row(left, k) @ right).reciprocal()

    settled = max(left.shape[0], schedule.mu.shape[0]) - 1  # from here on, the rows repeat
    last = inverse(settled) if settled < count - 1 else None

    def iterate(state: _State, k: int) -> _State:
        pull, b = method.step(state.u, state.b, schedule.stage(k))  # (14) and (12)
        numerator, c = data.numerator(pull, state.u, state.spectrum, state.c, _row(schedule.mu, k))
        spectrum = numerator.mul_(inverse(k) if last is None or k < settled else last)  # (13)
        return _State(torch.fft.irfft2(spectrum, s=data.size), b, spectrum, c)

    monitor, iterates = method.monitor, _recomputed if method.low_memory else _stored
    for image in iterates(iterate, _State(u), count):
        u = image
        if monitor is not None and monitor.converged(u):
            break
    return u if monitor is None else monitor.image


_Iteration = Callable[[_State, int], _State]


def _stored(iterate: _Iteration, state: _State, count: int) -> Iterator[Tensor]:
    for k in range(count):
        state = iterate(state, k)
        yield state.u


def _recomputed(iterate: _Iteration, state: _State, count: int) -> Iterator[Tensor]:
    """The same, with only every √count-th state kept for the backward pass."""
    from torch.utils.checkpoint import checkpoint

    def segment(state: _State, steps: range) -> tuple[_State, list[Tensor]]:
        images = []
        for k in steps:
            state = iterate(state, k)
            images.append(state.u)
        return state, images

    length = math.isqrt(count)
    for start in range(0, count, length):
        steps = range(start, min(start + length, count))
        state, images = checkpoint(segment, state, steps, use_reentrant=False)
        yield from images
