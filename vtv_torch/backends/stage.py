"""What the back ends share: the parameters of one shrinkage step."""

from typing import Any, NamedTuple

from torch import Tensor

SMOOTHING = 1e-4  # under the gate's square root, which keeps its gradient finite at zero
BLOCK = 16  # pixels that the fused back end takes together: whole vectors of any CPU


class Stage(NamedTuple):
    """One iteration's parameters, for an image ``(N, C, H, W)`` and ``m`` filters.

    The ``C`` channels are those that a gate sees together. ``N`` may be 1 in any field, and
    ``C`` may be more than the image's: see `groups`.
    """

    bank: Tensor  # (C, m, h, w)
    threshold: Tensor  # λ/γ: (N, C, m, 1, 1), or (N, C, m, H, W)
    gamma: Tensor  # (N, C, m)
    first: Tensor | None = None  # the gate's hidden layer, (N, units, 2·C·m + 1), bias last
    second: Tensor | None = None  # its output layer, (N, C·m, units + 1)
    level: Tensor | None = None  # a factor on the thresholds of all bands: (N, C, H, W)
    radius: int = 0  # of the square that the gate averages over
    slopes: tuple[float, float] = (1.0, 1.0)  # factors on the differences across and down
    learned: bool = False  # whether the bank differs between iterations, or wants a gradient


def state_shape(u: Any, bank: Any) -> tuple[int, int, int, int]:
    """The shape of ``b`` in the fused back end: all that one image row needs lies together."""
    samples, _, height, width = u.shape
    span = (width + BLOCK - 1) // BLOCK * BLOCK
    return samples, height, 2 * bank.shape[0] * bank.shape[1], span


def row_at(table: Any, k: int) -> Any:
    """That of iteration ``k``. A table's last row repeats."""
    return table[k if k < len(table) else -1]


def stages_of(tables: Stage) -> list[Stage]:
    """A stage for each row of the longest table.

    All tensors but ``level`` have a first axis of iterations here.
    """
    rows = [(None,) if x is None else x.unbind() for x in tables[:5]]
    return [
        Stage._make([*(row_at(each, k) for each in rows), *tables[5:]])
        for k in range(max(len(each) for each in rows))
    ]
