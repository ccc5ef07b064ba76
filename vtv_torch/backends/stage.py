"""What the back ends share: the parameters of one shrinkage step."""

from typing import Any, NamedTuple

from torch import Tensor

SMOOTHING = 1e-4  # under the gate's square root, which keeps its gradient finite at zero
ALIGNMENT = 16  # the fused back end pads the rows of its state to whole vectors of any CPU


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


def state_shape(u: Any, bank: Any) -> tuple[int, int, int, int]:
    """The shape of ``b`` in the fused back end: all that one image row needs lies together."""
    samples, _, height, width = u.shape
    span = (width + ALIGNMENT - 1) // ALIGNMENT * ALIGNMENT
    return samples, height, 2 * bank.shape[0] * bank.shape[1], span
