"""Algorithm 1: split Bregman for ``Σ λᵢ ‖∇Fᵢu‖₁ + ½ ‖Au - f‖²``."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend, Stage, groups, row_at, stages_of, volume
from ..common.tracing import is_traced
from .fidelity import Fidelity
from .fourier import bank_response, laplacian
from .stopping import Monitor

# Denominators of up to so many values in all are made before the loop. A CPU minds its cache, and
# any other device the number of launches.
_AT_ONCE_ON_CPU, _AT_ONCE = 1 << 19, 1 << 26


class Schedule(NamedTuple):
    """The fields of `Stage`. The tables have a first axis of iterations, whose last row repeats.

    They may have more groups of filters than the image has channels: see `groups`.
    """

    iterations: int
    bank: Tensor
    threshold: Tensor
    gamma: Tensor
    mu: Tensor  # the penalty of the data term's split
    first: Tensor | None = None
    second: Tensor | None = None
    level: Tensor | None = None  # one map for all iterations
    radius: int = 0
    slopes: tuple[float, ...] | None = None  # for a volume: factors on its three differences
    trust: Tensor | None = None  # how much of `hint` each iteration adds to the data
    hint: Tensor | None = None  # one picture for all iterations

    def tables(self) -> Stage:
        """As `stages_of` takes them."""
        learned = self.bank.shape[0] > 1 or self.bank.requires_grad
        weights = self.bank, self.threshold, self.gamma, self.first, self.second
        return Stage(*weights, self.level, self.radius, learned=learned)

    def starting_at(self, k: int) -> "Schedule":
        """The schedule whose first iteration is row ``k`` of this one."""

        def rows(x: Tensor | None) -> Any:
            return x if x is None or x.shape[0] == 1 else x[k : k + self.iterations]

        tables = ("bank", "threshold", "gamma", "mu", "first", "second", "trust")
        return self._replace(**{name: rows(getattr(self, name)) for name in tables})


class Method(NamedTuple):
    backend: Backend
    exact: bool  # the update (13), or else (17)
    monitor: Monitor | None
    low_memory: bool


class _State(NamedTuple):
    u: Tensor
    spectrum: Tensor | None = None  # of u
    c: Tensor | None = None  # the Bregman variable of the data term's split
    b: Any = None  # as the step keeps it


def _denominators(data: Fidelity, schedule: Schedule, exact: bool) -> tuple[Tensor, ...]:
    """That of (13) is the data's gain plus ``curvature · (left @ right)``."""
    if exact:
        left, right = bank_response(schedule.bank[:, None], schedule.gamma, data.size)
        left = groups.merge(left, data.f.shape[1], axis=2)
    else:  # (17): as if every band of a tight frame had γ₂
        left = schedule.gamma[..., :2][..., -1, *[None] * len(data.size)]
        right = left.new_ones(1, 1)
    return laplacian(data.size, data.f, schedule.slopes), left, right


def _inverses(
    data: Fidelity, mu: Tensor, denominators: tuple[Tensor, ...]
) -> Callable[[int], Tensor]:
    """For each iteration, one over its denominator."""
    curvature, left, right = denominators

    def inverse(left: Tensor, mu: Tensor) -> Tensor:
        return torch.addcmul(data.gain(mu), curvature, left @ right).reciprocal_()

    rows, most = max(left.shape[0], mu.shape[0]), _AT_ONCE_ON_CPU if mu.is_cpu else _AT_ONCE
    small = not is_traced() and rows * math.prod(left.shape[1:3]) * curvature.numel() <= most
    if rows == 1 or small:
        return functools.partial(row_at, inverse(left, mu).unbind())
    lefts, mus = left.unbind(), mu.unbind()
    return lambda k: inverse(row_at(lefts, k), row_at(mus, k))


def split_bregman(u: Tensor, data: Fidelity, schedule: Schedule, method: Method) -> Tensor:
    """Iterate from the guess ``u`` ``(N, C, H, W)``, or ``(N, 1, D, H, W)``.

    An iteration shrinks and then solves. From ``u = 0`` the first shrinkage gives ``d = b = 0``,
    which is the paper's start.
    """
    denominators, count = _denominators(data, schedule, method.exact), schedule.iterations
    step, prepare, _, denoise = method.backend
    plain = data.is_plain and schedule.slopes is None and schedule.hint is None
    if denoise is not None and plain and count and method.monitor is None and not method.low_memory:
        result = denoise(data.f, u, schedule.tables(), denominators, count)
        if result is not None:  # the same as what follows
            return result
    if schedule.slopes is None:
        schedule = schedule._replace(bank=prepare(schedule.bank, (1.0, 1.0)))
    else:
        step = volume.stepper(step, prepare, schedule.bank[0, 0], schedule.slopes)
    stages, splits = stages_of(schedule.tables()), data.splits(schedule.mu)
    inverse = _inverses(data, schedule.mu, denominators)
    trusts = () if schedule.trust is None or schedule.hint is None else schedule.trust.unbind()

    def iterate(state: _State, k: int) -> _State:
        pull, b = step(state.u, state.b, row_at(stages, k))  # (14) and (12)
        if schedule.hint is not None:
            pull = torch.addcmul(pull, trusts[k], schedule.hint)
        return _State(*data.solve(pull, inverse(k), state[:3], row_at(splits, k)), b)  # (13)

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
