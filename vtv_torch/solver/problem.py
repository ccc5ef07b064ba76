"""Pose a checked restoration problem to the solver: colour space, boundary and first guess."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import backends
from ..backends.buffers import reuse_buffers
from ..backends.loading import KernelError, give_up
from ..common.checks import check_choice, check_number
from ..common.tracing import is_traced, is_transformed
from .boundary import BOUNDARIES, Frame
from .color import from_opponent, to_opponent
from .fidelity import Fidelity
from .holes import fill_holes, fill_large_holes
from .loop import Method, Schedule, split_bregman
from .stopping import Monitor


class Problem(NamedTuple):
    """The kernel and the mask have the image's (samples, channels), or 1 for either."""

    image: Tensor  # (samples, channels, H, W), or (samples, channels, D, H, W)
    kernel: Tensor | None = None
    mask: Tensor | None = None  # true where a pixel was observed
    slopes: tuple[float, ...] | None = None  # for a volume: the shortest side of a voxel over each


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


def _fold(x: Tensor, axis: int, shape: torch.Size, group: int) -> Tensor:
    """Regroup the axes (samples, channels) at ``axis`` into (planes, ``group``)."""
    before, after = x.shape[:axis], x.shape[axis + 2 :]
    samples, channels = x.shape[axis : axis + 2]
    if group > 1 or (samples == 1 and channels == 1):
        return x.expand(*before, samples, group, *after)
    return x.expand(*before, *shape[:2], *after).reshape(*before, -1, 1, *after)


def _arrange(schedule: Schedule, shape: torch.Size, frame: Frame, group: int) -> Schedule:
    """Fold a schedule as the image is folded, and extend its maps as the image is extended."""
    groups = max(group, schedule.bank.shape[1])

    def fold(x: Tensor, axis: int) -> Tensor:
        return _fold(x, axis, shape, groups)

    def extend(x: Tensor) -> Tensor:
        return frame.mirror(x.expand(*x.shape[: -len(frame.inner)], *frame.inner))

    first, second = (
        None if x is None else fold(x, 1)[:, :, 0] for x in (schedule.first, schedule.second)
    )
    if schedule.trust is not None and schedule.hint is not None:
        hint = to_opponent(schedule.hint) if group > 1 else schedule.hint
        schedule = schedule._replace(
            trust=_fold(schedule.trust, 1, shape, group)[..., None, None],
            hint=_fold(extend(hint), 0, shape, group),
        )
    threshold = schedule.threshold
    return schedule._replace(
        bank=schedule.bank.expand(-1, groups, -1, -1, -1),
        threshold=fold(threshold if threshold.shape[-2:] == (1, 1) else extend(threshold), 1),
        gamma=fold(schedule.gamma, 1),
        mu=fold(schedule.mu, 1)[..., *[None] * len(frame.inner)],
        first=first,
        second=second,
        level=None if schedule.level is None else fold(extend(schedule.level), 0),
    )


def _coarse(schedule: Schedule, options: Options, f: Tensor, mask: Tensor) -> Tensor:
    """Fill the holes of a smaller copy of the picture, which the schedule's maps do not fit.

    The low-pass band is plain total variation, which would flatten a slope into terraces here.
    """
    threshold = schedule.threshold.mean((-2, -1), keepdim=True)
    if threshold.shape[-3] > 1:
        threshold = torch.cat([threshold[..., :1, :, :] / 4, threshold[..., 1:, :, :]], dim=-3)
    even = schedule._replace(threshold=threshold, level=None)
    return restore(Problem(f, None, mask, schedule.slopes), even, options)[0]


def restore(
    problem: Problem, schedule: Schedule, options: Options, record: bool = False
) -> tuple[Tensor, Monitor | None]:
    """The restored image, and its monitor if there is a stopping rule or ``record`` asks."""
    if torch.compiler.is_compiling():
        return _restore(problem, schedule, options, record)
    try:
        with reuse_buffers():
            return _restore(problem, schedule, options, record)
    except KernelError as error:
        if options.backend != "auto":
            raise
        give_up(error)
    return _restore(problem, schedule, options, record)


def _restore(
    problem: Problem, schedule: Schedule, options: Options, record: bool
) -> tuple[Tensor, Monitor | None]:
    f, kernel, mask, slopes = problem
    schedule = schedule._replace(slopes=slopes)
    shape, backend = f.shape, backends.select(options.backend, f.device, options.isotropic)
    if f.numel() == 0:
        return f + 0 * schedule.threshold.sum(), Monitor(f, shape[0], None)
    known = mask
    if mask is not None:
        known = mask = mask.all(1, keepdim=True) if options.color else mask
        f = torch.where(mask, f, 0)
        if options.start == "input":
            f, known = fill_large_holes(f, mask, functools.partial(_coarse, schedule, options))
    if options.color:
        if kernel is not None and kernel.shape[1] != 1:
            raise ValueError("kernel must be the same for all channels of a colour model")
        f = to_opponent(f)

    group, frame = 3 if options.color else 1, Frame.around(f, options.boundary, kernel)
    f = frame.mirror(_fold(f, 0, shape, group))
    observed = None
    if mask is not None and known is not None:
        observed, filled = (
            frame.mirror(_fold(x.to(f.dtype), 0, shape, group)) for x in (mask, known)
        )
        f = fill_holes(f, filled)
    guess = f
    if kernel is not None:
        kernel = _fold(kernel, 0, shape, group)
        guess = f / kernel.sum(tuple(range(2, f.ndim)), keepdim=True)
        if options.boundary == "open":  # mirrored data would have a mirrored blur: leave it out
            inside = frame.pad(f.new_ones(frame.inner))
            observed = inside if observed is None else inside * observed

    recompute = (
        options.low_memory and torch.is_grad_enabled() and not (is_traced() or is_transformed())
    )
    monitor = None
    if record or options.tol is not None:
        monitor = Monitor(guess, shape[0], options.tol)
    u = split_bregman(
        guess if options.start == "input" else torch.zeros_like(guess),
        Fidelity(f, kernel, observed, backend),
        _arrange(schedule, shape, frame, group),
        Method(backend, options.update == "exact", monitor, recompute),
    )
    u = frame.crop(u).reshape(shape)
    return from_opponent(u) if options.color else u, monitor
