"""The parameters of an iteration, which the solver and both back ends share."""

import dataclasses
from typing import Any

from torch import Tensor

SMOOTHING = 1e-4  # under the gate's square root, which keeps its gradient finite at zero
# The fields that the shrinkage reads, in the order that torch's operators take them.
TENSORS = ("bank", "threshold", "gamma", "gate_hidden", "gate_output", "threshold_map")
CONSTANTS = ("gate_radius", "inverse_spacing", "learned")
_TABLES = ("bank", "threshold", "gamma", "gate_hidden", "gate_output", "mu", "correction_weight")


@dataclasses.dataclass(frozen=True)
class Parameters:
    """Of one iteration, for an image ``(N, C, H, W)`` and ``m`` filters; or a schedule of several.

    In a schedule, each tensor but the map has a first axis of iterations, whose last row repeats.
    ``N`` may be 1 in any field. The ``C`` channels are those that a gate sees together, and may be
    more than the image's: see `groups`.
    """

    bank: Tensor  # (C, m, h, w)
    threshold: Tensor  # λ/γ: (N, C, m, 1, 1), or (N, C, m, H, W)
    gamma: Tensor  # (N, C, m)
    gate_hidden: Tensor | None = None  # (N, units, 2·C·m + 1), with the bias last
    gate_output: Tensor | None = None  # (N, C·m, units + 1)
    threshold_map: Tensor | None = None  # a factor on the thresholds of all bands: (N, C, H, W)
    gate_radius: int = 0  # of the square that the gate averages over
    inverse_spacing: tuple[float, ...] = (1.0, 1.0)  # factors on the differences: x, y; or z, y, x
    learned: bool = False  # whether the bank differs between iterations, or wants a gradient
    mu: Tensor | None = None  # the ADMM penalty of the data term's split: (N, C)
    correction_weight: Tensor | None = None  # of a coarser scale's correction: (N, C)
    iterations: int = 1
    bounds_penalty: float = 1.0  # of their split, in units of μ
    prox: Any = None  # ``prox(v, threshold)``, in place of soft-thresholding

    def replace(self, **changes: Any) -> "Parameters":
        """Without `vars`, which torch 2.11 cannot compile."""
        return Parameters(**{name: changes.get(name, getattr(self, name)) for name in _FIELDS})

    def tensors(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in TENSORS}

    def arguments(self) -> list[Any]:
        """As torch's operators take them. ``Parameters(*arguments)`` is the inverse."""
        return [getattr(self, name) for name in (*TENSORS, *CONSTANTS)]

    def _tables(self) -> dict[str, Tensor]:
        return {name: x for name in _TABLES if (x := getattr(self, name)) is not None}

    def rows(self) -> list["Parameters"]:
        """A schedule's iterations, as far as they differ."""
        tables = {name: x.unbind() for name, x in self._tables().items()}
        return [
            self.replace(**{name: row_at(rows, k) for name, rows in tables.items()})
            for k in range(max(len(rows) for rows in tables.values()))
        ]

    def section(self, start: int, iterations: int) -> "Parameters":
        """The schedule of so many iterations, from row ``start`` of this one."""
        tables = self._tables().items()
        parts = {name: x[min(start, x.shape[0] - 1) : start + iterations] for name, x in tables}
        return self.replace(**parts, iterations=iterations)


_FIELDS = tuple(field.name for field in dataclasses.fields(Parameters))


def row_at(table: Any, k: int) -> Any:
    """That of iteration ``k``. A table's last row repeats."""
    return table[k if k < len(table) else -1]
