"""Set a checked problem up for the loop, and run that or its fast path."""

import contextlib
import functools

import torch
from torch import Tensor

from .. import backends
from ..backends import Parameters
from ..backends.buffers import reuse_buffers
from ..backends.loading import KernelError, give_up
from ..common.tracing import is_traced, is_transformed
from . import fast_path
from .boundary import Frame
from .domain import Domain
from .holes import fill_holes, fill_large_holes
from .loop import split_bregman
from .problem import Options, Problem, Solution
from .stopping import Monitor
from .u_step import FourierStep, Regulariser


def solve(
    problem: Problem, schedule: Parameters, options: Options, record: bool = False
) -> Solution:
    """The result has a monitor if there is a stopping rule, or if ``record`` asks for one."""
    f = problem.image
    backend = backends.select(options.backend, f.device, options.isotropic)
    if f.numel() == 0:
        return Solution(f + 0 * schedule.threshold.sum(), Monitor(f, f.shape[0], None))
    domain = Domain(f.shape, Frame.around(f, options.boundary, problem.kernel), options.color)
    data, guess = _pose(problem, domain, schedule, options)
    arranged = domain.arrange(schedule).replace(inverse_spacing=problem.inverse_spacing)
    regulariser = Regulariser.of(arranged, guess, options.update == "exact")
    monitor = Monitor(guess, f.shape[0], options.tol) if record or options.tol else None
    can_recompute = torch.is_grad_enabled() and not (is_traced() or is_transformed())
    low_memory = options.low_memory and can_recompute
    u = guess if options.start == "input" else torch.zeros_like(guess)
    try:
        with contextlib.nullcontext() if torch.compiler.is_compiling() else reuse_buffers():
            if monitor is None and not low_memory and fast_path.applies(data, backend):
                u = fast_path.denoise(data.image, u, arranged, regulariser)
            else:
                shrink = backend.shrinkage(arranged)
                u_step = FourierStep(data, arranged, regulariser, backend)
                u = split_bregman(u, shrink, u_step, schedule.iterations, monitor, low_memory)
    except KernelError as error:
        if options.backend != "auto":
            raise
        give_up(error)
        return solve(problem, schedule, options, record)  # now on the torch path
    return Solution(domain.image(u), monitor)


def _pose(
    problem: Problem, domain: Domain, schedule: Parameters, options: Options
) -> tuple[Problem, Tensor]:
    """The problem in the solver's domain, with a mask of zeros and ones; and a first guess."""
    f, kernel, mask = problem.image, problem.kernel, problem.mask
    frame, observed = domain.frame, None
    if mask is None:
        f = domain.extend(f)
    else:
        known = mask = mask.all(1, keepdim=True) if options.color else mask
        f = torch.where(mask, f, 0)
        if options.start == "input":
            coarse = functools.partial(_fill_at_half_size, problem, schedule, options)
            f, known = fill_large_holes(f, mask, coarse)
        observed, filled = (frame.mirror(domain.fold(x.to(f.dtype))) for x in (mask, known))
        f = fill_holes(domain.extend(f), filled)
    guess = f
    if kernel is not None:
        if options.color and kernel.shape[1] != 1:
            raise ValueError("kernel must be the same for all channels of a colour model")
        kernel = domain.fold(kernel)
        guess = f / kernel.sum(tuple(range(2, f.ndim)), keepdim=True)
        if options.boundary == "open":  # mirrored data would have a mirrored blur: leave it out
            inside = frame.pad(f.new_ones(frame.inner))
            observed = inside if observed is None else inside * observed
    correction = None if problem.correction is None else domain.extend(problem.correction)
    return Problem(f, kernel, observed, correction=correction), guess


def _fill_at_half_size(
    problem: Problem, schedule: Parameters, options: Options, f: Tensor, mask: Tensor
) -> Tensor:
    """The schedule's maps do not fit the smaller picture, so their means stand for them.

    The low-pass band is plain total variation, which would flatten a slope into terraces here.
    """
    threshold = schedule.threshold.mean((-2, -1), keepdim=True)
    if threshold.shape[-3] > 1:
        threshold = torch.cat([threshold[..., :1, :, :] / 4, threshold[..., 1:, :, :]], dim=-3)
    even = schedule.replace(threshold=threshold, threshold_map=None)
    return solve(Problem(f, None, mask, problem.inverse_spacing), even, options).image
