"""What the solver takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from .. import backends
from ..common.checks import check_choice, check_number
from .boundary import BOUNDARIES
from .data import Data
from .stopping import Monitor


class Balance(NamedTuple):
    """How a call's λ and γ relate to those of white noise on [0, 1]. Each is ``(samples, 1)``."""

    factor: Tensor  # on λ, since the solver's data term has a curvature of 1
    scale: Tensor  # of the image, which the thresholds λ/γ should follow


class Problem(NamedTuple):
    """The kernel and the mask have the image's (samples, channels), or 1 for either."""

    image: Tensor  # (samples, channels, H, W), or (samples, channels, D, H, W)
    kernel: Tensor | None = None
    mask: Tensor | None = None  # true where a pixel was observed
    inverse_spacing: tuple[float, ...] = (1.0, 1.0)  # the shortest side of a voxel over each
    correction: Tensor | None = None  # what a coarser scale removed
    fit: Data | None = None  # any other data term; `image` then only gives the first guess
    balance: Balance | None = None
    bounds: tuple[Tensor | None, Tensor | None] | None = None
    initial: Tensor | None = None
    callback: Callable[[int, Tensor], object] | None = None


class Solution(NamedTuple):
    image: Tensor
    monitor: Monitor | None


class _Triple(NamedTuple):
    image: Tensor
    iterations: Tensor
    residuals: Tensor


class Result(_Triple):
    """What `VTVSplitBregman.solve` returns. It unpacks into the first three.

    Attributes:
        image: The restored image, with the input's shape, type and device.
        iterations: How many each sample ran: ``(B,)`` for an input ``(B, C, H, W)``.
        residuals: ``‖u_new - u‖ / ‖u‖`` after each iteration, ``(iterations, B)``. It is zero
            once a sample has stopped.
        converged: Whether each sample met ``tol``, with a small residual of its split too.
    """

    converged: Tensor = None  # type: ignore[assignment]  # in one that an earlier release pickled

    def __new__(
        cls, image: Tensor, iterations: Tensor, residuals: Tensor, converged: Any = None
    ) -> "Result":
        result = tuple.__new__(cls, (image, iterations, residuals))
        result.converged = converged
        return result


@dataclass(frozen=True)
class Options:
    """How to solve. `VTVSplitBregman` describes each option."""

    tol: float | None = None
    update: str = "exact"
    boundary: str = "open"
    backend: str = "auto"
    start: str = "input"
    isotropic: bool = False
    color: bool = False
    low_memory: bool = False

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_number(self.tol, "tol")
        check_choice(self.update, ("exact", "simplified"), "update")
        check_choice(self.boundary, BOUNDARIES, "boundary")
        check_choice(self.backend, backends.BACKENDS, "backend")
        check_choice(self.start, ("input", "zero"), "start")
        for name in ("isotropic", "low_memory"):
            check_choice(getattr(self, name), (False, True), name)
