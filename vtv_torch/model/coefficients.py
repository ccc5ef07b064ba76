"""λ, γ and the filters of a layer: what it was given, and what it has learned on top."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..common.checks import as_real, check_sign

_LEARNED_LEVELS = (math.log(0.03), math.log(3.0))  # what is learned of σ stops changing outside
_GAIN_LIMIT = 20.0  # on a learned logarithm, which keeps λ and γ positive and finite in float32


def conditions(level: Tensor, embedding: Tensor | None = None) -> Tensor:
    """What the learned values are linear in: ``(samples, channels, 2 + embedding size)``.

    That is 1, the logarithm of ``level = σ / nominal σ``, and a meter's noise embedding.
    """
    known = torch.stack([torch.ones_like(level), level.log().clamp(*_LEARNED_LEVELS)], dim=-1)
    return known if embedding is None else torch.cat([known, embedding], dim=-1)


def table(
    value: Any, name: str, iterations: int, channels: int, filters: int, zero: bool
) -> Tensor:
    """Check λ or γ, and bring it to the shape ``(iterations or 1, channels or 1, filters)``."""
    given = as_real(value, name).detach().cpu().double()
    check_sign(given, name, zero=zero)
    x = given[:, None] if given.ndim == 2 else given.reshape(*[1] * (3 - given.ndim), *given.shape)
    shape = (iterations, channels, filters)
    fits = x.ndim == 3 and all(n in (1, m) for n, m in zip(x.shape, shape, strict=True))
    if not fits:
        raise ValueError(
            f"{name} must be a number, one per filter ({filters},), (iterations, filters) ="
            f" ({iterations}, {filters}) or (iterations, channels, filters) = {shape};"
            f" got shape {tuple(given.shape)}"
        )
    return x.expand(-1, -1, filters)


class Coefficient(nn.Module):
    """A given table, and optionally a learned part that starts at zero.

    The table is kept as the sum of two float32 numbers: `Module.double` then loses nothing of it,
    and the module still moves to devices that have no float64.
    """

    given: Tensor

    def __init__(self, given: Tensor, learned_shape: tuple[int, ...] | None) -> None:
        super().__init__()
        rounded = given.float()
        self._initial = torch.stack([rounded, (given - rounded).float()]).tolist()
        self.register_buffer("given", torch.empty(2, *given.shape))
        self.learned = None if learned_shape is None else nn.Parameter(torch.empty(learned_shape))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self.given.copy_(torch.tensor(self._initial, dtype=torch.float32, device="cpu"))
        if self.learned is not None:
            nn.init.zeros_(self.learned)

    def _given(self, like: Tensor) -> Tensor:
        return self.given.to(like).sum(0)


class Positive(Coefficient):
    """``given · exp(learned · conditions)``, with the product over the last axis of `learned`."""

    def forward(self, conditions: Tensor, start: float | None = None) -> Tensor:
        """``(iterations, samples, channels, filters)``. ``start`` takes the place of ``given``."""
        value = self._given(conditions)[:, None]
        value = value if start is None else torch.full_like(value[:1], start)
        if self.learned is None:
            return value
        gain = (self.learned.to(conditions)[:, None] * conditions[:, :, None]).sum(-1)
        return value * gain.clamp(-_GAIN_LIMIT, _GAIN_LIMIT).exp()


class Filters(Coefficient):
    """``given + learned``."""

    def forward(self, like: Tensor) -> Tensor:
        """``(iterations, channels, m, h, w)``."""
        bank = self._given(like)[None, None]
        return bank if self.learned is None else bank + self.learned.to(like)


class Shares(nn.Module):
    """``learned · conditions``, which starts at zero and may take either sign."""

    def __init__(self, rows: int, channels: int) -> None:
        super().__init__()
        self.learned = nn.Parameter(torch.zeros(rows, channels, 2))

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.learned)

    def forward(self, conditions: Tensor) -> Tensor:
        """``(iterations, samples, channels)``."""
        return (self.learned.to(conditions)[:, None] * conditions).sum(-1)
