"""The energy that a solve minimises."""

import torch
from torch import Tensor

from ..backends import Parameters, reference
from ..backends.filtering import convolved
from .boundary import Frame
from .domain import Domain
from .fourier import transfer
from .problem import Options, Problem
from .solving import iterate, pose

_MARGIN_ITERATIONS = 300


def energy(
    u: Tensor, problem: Problem, schedule: Parameters, lam: Tensor, options: Options
) -> Tensor:
    """Of planes ``u`` ``(samples, channels, H, W)``, summed over all of them.

    An open boundary has a margin around ``u``, which takes the values that make the energy least.
    They are found by the solver, with ``u`` held in place.
    """
    domain = Domain(u.shape, Frame.around(u, options.boundary, problem.kernel), color=False)
    data, whole = pose(problem, domain, schedule, options)[0], domain.extend(u)
    if options.boundary == "open":
        inside = domain.frame.pad(u.new_ones(domain.frame.inner)) > 0
        low, high = (
            torch.where(inside, whole, sign * torch.inf if x is None else x)
            for x, sign in zip(data.bounds or (None, None), (-1, 1), strict=True)
        )
        with torch.no_grad():
            held = schedule.replace(iterations=_MARGIN_ITERATIONS)
            margin = iterate(whole, data._replace(bounds=(low, high)), domain, held, options).image
        whole = torch.where(inside, whole, margin)

    weights = domain.arrange(schedule.replace(threshold=lam)).threshold[0].unsqueeze(-3)
    total = (weights * reference.differences(whole, reference.fold(schedule.bank[0])).abs()).sum()
    if data.kernel is not None:
        size = domain.frame.outer
        whole = convolved(whole, transfer(data.kernel, size), size)
    if data.fit is not None:
        return total + data.fit.value(data.fit.batch.unflatten(domain.image(whole)))
    return (
        total
        + 0.5 * ((whole - data.image).square() * (1 if data.mask is None else data.mask)).sum()
    )
