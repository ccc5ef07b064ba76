"""Filter banks: B-spline framelets, the identity, or any given as a tensor."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.checks import as_real, require

_SPLINE_ORDERS = {"identity": 0, "linear": 2, "quadratic": 3, "cubic": 4}


def _spline_bank(order: int, dims: int = 2) -> list[list[list[float]]]:
    """All products of two of a B-spline's filters, ``√C(n, k) (1 + z)ⁿ⁻ᵏ (1 - z)ᵏ / 2ⁿ``.

    For a signal they are those filters themselves, as rows.
    """
    rows = []
    for k in range(order + 1):
        taps = [(-1) ** (k // 2) * math.sqrt(math.comb(order, k)) / 2**order]
        for sign in [1] * (order - k) + [-1] * k:
            taps = [a + sign * b for a, b in zip([*taps, 0.0], [0.0, *taps], strict=True)]
        rows.append(taps)
    if dims == 1:
        return [[taps] for taps in rows]
    return [[[y * x for x in across] for y in down] for down in rows for across in rows]


def bank_like(filters: Any, like: Tensor, dims: int = 2) -> Tensor:
    """`filter_bank`, with the type and device of ``like``, and made there if it is named."""
    if isinstance(filters, str) and filters in _SPLINE_ORDERS:
        return as_real(_spline_bank(_SPLINE_ORDERS[filters], dims), "filters", like)
    if not isinstance(filters, str) and dims == 1:
        if (taps := as_real(filters, "filters")).ndim != 2:
            raise ValueError(f"filters for signals must be (m, w); got {tuple(taps.shape)}")
        filters = taps[:, None]
    return filter_bank(filters).to(like)


def filter_bank(filters: Any = "linear", size: int | None = None) -> Tensor:
    """Return a bank ``(m, h, w)``, with the low-pass filter first.

    Args:
        filters: ``"linear"`` (the paper's nine 3×3 filters, in its order), ``"quadratic"``
            (sixteen 4×4), ``"cubic"`` (twenty-five 5×5) or ``"identity"``, in float64. Or a tensor
            ``(m, h, w)``, which is checked and returned.
        size: Pad the filters with zeros to ``size × size``.

    Example:
        >>> filter_bank("linear")[0] * 16
        tensor([[1., 2., 1.],
                [2., 4., 2.],
                [1., 2., 1.]], dtype=torch.float64)
    """
    names = ", ".join(map(repr, _SPLINE_ORDERS))
    accepted = f"filters must be one of {names} or a tensor (m, h, w)"
    if isinstance(filters, str):
        if filters not in _SPLINE_ORDERS:
            raise ValueError(f"{accepted}; got {filters!r}")
        bank = as_real(_spline_bank(_SPLINE_ORDERS[filters]), "filters")
    else:
        bank = as_real(filters, "filters")
        if bank.ndim != 3 or bank.numel() == 0:
            raise ValueError(f"{accepted}; got shape {tuple(bank.shape)}")
        require(bank.isfinite(), "filters must be finite")
    if size is None:
        return bank
    h, w = bank.shape[1:]
    if size < max(h, w):
        raise ValueError(f"filter_size must be at least the bank's own {max(h, w)}; got {size}")
    top, left = size // 2 - h // 2, size // 2 - w // 2
    return F.pad(bank, (left, size - w - left, top, size - h - top))


def chroma_bank(bank: Tensor, count: int) -> Tensor:
    """A small bank for a colour difference: the smoothest of ``bank``, and one that passes all."""
    if len(bank) % count:
        raise ValueError(f"chroma_filters must divide the bank's {len(bank)}; got {count}")
    wide = F.pad(bank, (1, 1, 1, 1))
    slope = sum(wide.diff(dim=axis).square().sum((1, 2)) for axis in (1, 2))
    roughness = (slope / bank.square().sum((1, 2))).float().round(decimals=3)  # ties stay ties
    impulse = torch.zeros_like(bank[:1])
    impulse[0, bank.shape[1] // 2, bank.shape[2] // 2] = 0.5
    return torch.cat([bank[roughness.argsort(stable=True)[: count - 1]], impulse])
