"""Pose a checked restoration problem to the solver: colour space, boundary and first guess."""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import backends
from .boundary import BOUNDARIES, Frame
from .color import from_opponent, to_opponent
from .fidelity import Fidelity, fill_holes
from .inputs import Batch, check_choice, check_number
from .solver import Schedule, split_bregman
from .stopping import Monitor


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

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_number(self.tol, "tol")
        check_choice(self.update, ("exact", "simplified"), "update")
        check_choice(self.boundary, BOUNDARIES, "boundary")
        check_choice(self.backend, backends.BACKENDS, "backend")
        check_choice(self.start, ("input", "zero"), "start")


def full_precision(device: torch.device) -> Any:
    """Turn autocast off: the solve divides by small numbers, and `torch.fft` refuses halves."""
    if device.type in ("meta", "lazy"):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def _fold(x: Tensor, axis: int, batch: Batch, group: int) -> Tensor:
    """Regroup the axes (samples, channels) at ``axis`` into (planes, ``group``)."""
    before, (samples, channels), after = (
        x.shape[:axis],
        x.shape[axis : axis + 2],
        x.shape[axis + 2 :],
    )
    if group > 1 or (samples == 1 and channels == 1):
        return x.expand(*before, samples, group, *after)
    return x.expand(*before, batch.samples, batch.channels, *after).reshape(*before, -1, 1, *after)


def _arrange(schedule: Schedule, batch: Batch, frame: Frame, group: int) -> Schedule:
    """Fold a schedule as the image is folded, and extend its maps as the image is extended."""

    def fold(x: Tensor, axis: int) -> Tensor:
        return _fold(x, axis, batch, group)

    def extend(x: Tensor) -> Tensor:
        flat = x.shape[-2:] == (1, 1)
        return x if flat else frame.mirror(x.expand(*x.shape[:-2], *frame.inner))

    first, second = (
        None if x is None else fold(x, 1)[:, :, 0] for x in (schedule.first, schedule.second)
    )
    return Schedule(
        bank=schedule.bank.expand(-1, group, -1, -1, -1),
        threshold=fold(extend(schedule.threshold), 1),
        gamma=fold(schedule.gamma, 1),
        mu=fold(schedule.mu, 1)[..., None, None],
        first=first,
        second=second,
        radius=schedule.radius,
        level=None if schedule.level is None else fold(extend(schedule.level), 0)[:, :, None],
    )


def restore(
    batch: Batch, f: Tensor, kernel: Tensor | None, mask: Tensor | None,
    schedule: Schedule, iterations: int, options: Options, record: bool = False,
) -> tuple[Tensor, Monitor | None]:  # fmt: skip
    """Restore ``f``. Each tensor has the (samples, channels) of ``batch``, or 1 for either."""
    step = backends.select(options.backend, f.device, options.isotropic)
    if f.numel() == 0:
        return f + 0 * schedule.threshold.sum(), Monitor(f, batch.samples, None)
    if mask is not None:
        mask = mask.all(1, keepdim=True) if options.color else mask
        f = torch.where(mask, f, 0)
    if options.color:
        if kernel is not None and kernel.shape[1] != 1:
            raise ValueError("kernel must be the same for all channels of a colour model")
        f = to_opponent(f)

    group, frame = 3 if options.color else 1, Frame.around(f, options.boundary, kernel)
    f = frame.mirror(_fold(f, 0, batch, group))
    observed = None
    if mask is not None:
        observed = frame.mirror(_fold(mask.to(f.dtype), 0, batch, group))
        f = fill_holes(f, observed)
    guess = f
    if kernel is not None:
        kernel = _fold(kernel, 0, batch, group)
        guess = f / kernel.sum((-2, -1), keepdim=True)
        if options.boundary == "open":  # mirrored data would have a mirrored blur: leave it out
            inside = frame.pad(f.new_ones(frame.inner))
            observed = inside if observed is None else inside * observed

    monitor = None
    if record or options.tol is not None:
        monitor = Monitor(guess, batch.samples, options.tol)
    u = split_bregman(
        guess if options.start == "input" else torch.zeros_like(guess),
        Fidelity(f, kernel, observed),
        _arrange(schedule, batch, frame, group),
        step,
        iterations,
        options.update == "exact",
        monitor,
    )
    u = frame.crop(u).reshape(batch.image.shape)
    return from_opponent(u) if options.color else u, monitor
