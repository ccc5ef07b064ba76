"""Set a checked problem up for the loop, and run that or its fast path."""

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..backends import Parameters
from ..backends.buffers import reuse_buffers
from ..backends.loading import KernelError, give_up
from ..common.devices import is_surely_false
from ..common.tracing import is_traced, is_transformed
from . import fast_path, splits
from .boundary import Frame
from .color import to_opponent
from .domain import Domain
from .holes import fill_holes, fill_large_holes
from .loop import split_bregman
from .problem import Options, Problem, Solution
from .splits import Split
from .stopping import Monitor, split_residual
from .u_step import FourierStep, Regulariser


def solve(
    problem: Problem, schedule: Parameters, options: Options, record: bool = False
) -> Solution:
    """The result has a monitor if there is a stopping rule, or if ``record`` asks for one."""
    f = problem.image
    if f.numel() == 0:
        return Solution(f + 0 * schedule.threshold.sum(), Monitor(f, f.shape[0], None))
    domain = Domain(f.shape, Frame.around(f, options.boundary, problem.kernel), options.color)
    data, guess = pose(problem, domain, schedule, options)
    u, monitor = iterate(guess, data, domain, schedule, options, record)
    return Solution(domain.image(u), monitor)


def iterate(
    guess: Tensor,
    data: Problem,
    domain: Domain,
    schedule: Parameters,
    options: Options,
    record: bool = False,
) -> Solution:
    """The one place that chooses between the loop and its fast path. All is in the ``domain``."""
    backend = backends.select(options.backend, guess.device, options.isotropic, schedule.prox)
    arranged = domain.arrange(schedule).replace(inverse_spacing=data.inverse_spacing)
    regulariser = Regulariser.of(arranged, guess, options.update == "exact")
    can_recompute = torch.is_grad_enabled() and not (is_traced() or is_transformed())
    low_memory, monitor = options.low_memory and can_recompute, None
    watched = record or options.tol is not None or data.callback is not None
    u = guess if options.start == "input" or data.initial is not None else torch.zeros_like(guess)
    try:
        with contextlib.nullcontext() if torch.compiler.is_compiling() else reuse_buffers():
            if not (watched or low_memory) and fast_path.applies(data, backend):
                return Solution(fast_path.denoise(data.image, u, arranged, regulariser), None)
            shrink = backend.shrinkage(arranged)
            u_step = FourierStep(
                data, arranged, regulariser, backend, *_splits(data, domain, arranged)
            )
            if watched:
                judged, samples = record or not (is_traced() or u.is_meta), domain.shape[0]
                residual = split_residual(shrink, regulariser.apply, samples) if judged else None
                monitor = Monitor(guess, samples, options.tol, residual, data.callback)
            u = split_bregman(u, shrink, u_step, schedule.iterations, monitor, low_memory)
            return Solution(u, monitor)
    except KernelError as error:
        if options.backend != "auto":
            raise
        give_up(error)
    return iterate(guess, data, domain, schedule, options, record)  # now on the torch path


def _splits(
    data: Problem, domain: Domain, schedule: Parameters
) -> tuple[Split | None, Split | None]:
    """That of the data term, and that of the bounds."""
    mu, of_data = schedule.mu, None
    assert mu is not None
    if data.fit is not None:
        of_data = splits.of_fit(data.fit, domain, mu)
    elif data.mask is not None:
        of_data = splits.of_mask(
            data.image, data.mask, mu, domain.color and data.mask.shape[-3:-2] == (3,)
        )
    return of_data, None if data.bounds is None else splits.of_bounds(
        *data.bounds, schedule.bounds_penalty * mu, domain.color
    )


def pose(
    problem: Problem, domain: Domain, schedule: Parameters, options: Options
) -> tuple[Problem, Tensor]:
    """The problem in the solver's domain, with a mask of zeros and ones; and a first guess."""
    f, kernel, mask = problem.image, problem.kernel, problem.mask
    frame, observed, callback = domain.frame, None, problem.callback
    if mask is None:
        f = domain.extend(f)
    else:
        if options.color and mask.shape[1] > 1 and is_surely_false(mask != mask[:, :1]):
            mask = mask[:, :1]
        f, known = torch.where(mask, f, 0), mask
        if options.start == "input" and problem.initial is None:
            coarse = functools.partial(_fill_at_half_size, problem, schedule, options)
            f, known = fill_large_holes(f, mask, coarse)
        observed, filled = (domain.extend_map(x.to(f.dtype)) for x in (mask, known))
        observed = observed[:, :1] if mask.shape[1] == 1 else observed
        f = fill_holes(frame.mirror(domain.fold(f)), filled)
        f = to_opponent(f) if options.color else f
    guess = f
    if kernel is not None:
        if options.color and kernel.shape[1] != 1:
            raise ValueError("kernel must be the same for all channels of a colour model")
        kernel = domain.fold(kernel)
        guess = f / kernel.sum(tuple(range(2, f.ndim)), keepdim=True)
        if options.boundary == "open":  # mirrored data would have a mirrored blur: leave it out
            inside = frame.pad(f.new_ones(frame.inner))
            observed = inside if observed is None else inside * observed
    bounds: Any = problem.bounds and [
        x if x is None else domain.extend_map(x) for x in problem.bounds
    ]
    data = problem._replace(
        image=f,
        kernel=kernel,
        mask=observed,
        correction=None if problem.correction is None else domain.extend(problem.correction),
        bounds=bounds,
        callback=callback and (lambda k, u: callback(k, domain.image(u))),
    )
    return data, guess if problem.initial is None else domain.extend(problem.initial)


def _fill_at_half_size(
    problem: Problem, schedule: Parameters, options: Options, f: Tensor, mask: Tensor
) -> Tensor:
    """The schedule's maps do not fit the smaller picture, so their means stand for them.

    The low-pass band is plain total variation, which would flatten a slope into terraces here.
    """
    threshold = schedule.threshold.flatten(4).mean(4)[..., None, None]
    if threshold.shape[-3] > 1:
        threshold = torch.cat([threshold[..., :1, :, :] / 4, threshold[..., 1:, :, :]], dim=-3)
    even = schedule.replace(threshold=threshold, threshold_map=None)
    return solve(Problem(f, None, mask, problem.inverse_spacing), even, options).image
