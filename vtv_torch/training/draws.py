"""Random numbers from torch's global generator, which each sample seeds."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import torch

T = TypeVar("T")


@contextlib.contextmanager
def seeded(seed: int, index: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed((seed * 2_654_435_761 + index) % 2**32)
        yield


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def bernoulli(share: float) -> bool:
    return uniform(0, 1) < share


def integer(low: int, high: int) -> int:
    """From ``low`` to ``high``, both included."""
    return int(torch.randint(low, high + 1, ()))


def one_of(choices: Sequence[T]) -> T:
    return choices[integer(0, len(choices) - 1)]


def by_share(shares: Mapping[T, float]) -> T:
    weights = torch.tensor([*shares.values()], dtype=torch.float64)
    return [*shares][int(torch.multinomial(weights, 1))]
