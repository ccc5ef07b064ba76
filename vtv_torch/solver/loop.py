"""Algorithm 1: split Bregman, which is ADMM, for ``Σ λᵢ ‖∇Fᵢu‖₁ + ½ ‖Au - f‖²``."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from ..backends import Shrinkage
from .stopping import Monitor

# From the right-hand side, the last u, its own state and the iteration, to the next u and state.
UStep = Callable[[Tensor, Tensor, Any, int], tuple[Tensor, Any]]


class State(NamedTuple):
    u: Tensor
    b: Any = None  # the Bregman variable, or scaled dual, as the shrinkage keeps it; None is zero
    data: Any = None  # what the u-step keeps


def split_bregman(
    u: Tensor,
    shrink: Shrinkage,
    u_step: UStep,
    iterations: int,
    monitor: Monitor | None = None,
    low_memory: bool = False,
) -> Tensor:
    """Iterate from the guess ``u``. From zero, ``d = b = 0`` follows, as the paper starts."""

    def iterate(state: State, k: int) -> State:
        rhs, b = shrink(state.u, state.b, k)  # (14) and (12); rhs = Σ γᵢ Fᵢᵀ∇ᵀ(dᵢ - bᵢ)
        u, data = u_step(rhs, state.u, state.data, k)  # (13)
        return State(u, b, data)

    for state in (_recomputed if low_memory else _stored)(iterate, State(u), iterations):
        u = state.u
        if monitor is not None and monitor.has_stopped(u, state.b):
            break
    return u if monitor is None else monitor.image


_Iteration = Callable[[State, int], State]


def _stored(iterate: _Iteration, state: State, count: int) -> Iterator[State]:
    for k in range(count):
        state = iterate(state, k)
        yield state


def _recomputed(iterate: _Iteration, state: State, count: int) -> Iterator[State]:
    """The same, with only every √count-th state kept for the backward pass."""
    from torch.utils.checkpoint import checkpoint

    def segment(state: State, steps: range) -> list[State]:
        return [state := iterate(state, k) for k in steps]

    length = math.isqrt(count)
    for start in range(0, count, length):
        states = checkpoint(
            segment, state, range(start, min(start + length, count)), use_reentrant=False
        )
        while states:
            yield (state := states.pop(0))
