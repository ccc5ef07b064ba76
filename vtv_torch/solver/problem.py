"""What the solver takes and gives."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .. import backends
from ..common.checks import check_choice, check_number
from .boundary import BOUNDARIES
from .stopping import Monitor


class Problem(NamedTuple):
    """The kernel and the mask have the image's (samples, channels), or 1 for either."""

    image: Tensor  # (samples, channels, H, W), or (samples, channels, D, H, W)
    kernel: Tensor | None = None
    mask: Tensor | None = None  # true where a pixel was observed
    inverse_spacing: tuple[float, ...] = (1.0, 1.0)  # the shortest side of a voxel over each
    correction: Tensor | None = None  # what a coarser scale removed


class Solution(NamedTuple):
    image: Tensor
    monitor: Monitor | None


class Result(NamedTuple):
    """What `VTVSplitBregman.solve` returns.

    Attributes:
        image: The restored image, with the input's shape, type and device.
        iterations: How many each sample ran: ``(B,)`` for an input ``(B, C, H, W)``.
        residuals: ``‖u_new - u‖ / ‖u‖`` after each iteration, ``(iterations, B)``. It is zero
            once a sample has stopped.
    """

    image: Tensor
    iterations: Tensor
    residuals: Tensor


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
