"""Bring any data term and operator to the terms that λ and γ were chosen in."""

import torch
from torch import Tensor

from ..common.ranges import Range
from .call import Call
from .problem import Balance, Problem

_USUAL_NOISE = 0.1  # of the image's span, at which a robust term is weighed if there is no sigma
_LEAST_NOISE = 1e-4


def pose(
    call: Call, sigma: Tensor | None = None, default_lam: bool = False, follows: bool = False
) -> tuple[Problem, Tensor | None]:
    """The whole problem, and the σ that the schedule is to follow, if any.

    The solver divides the energy by the data term's curvature. A given λ is divided with it, so
    that the minimiser stays. The default λ is for white noise and an operator of norm 1, on [0, 1]:
    it is taken at the σ that the data amount to there. The paper's own problem needs none of
    this, unless γ ``follows`` λ.
    """
    problem, data, batch = call.problem(), call.data, call.data.batch
    if data.image.numel() == 0 or (call.is_plain and not follows):
        return problem, sigma
    if call.is_plain:
        span = data.image.new_ones(len(data.image), 1)
        if call.given.data_range is None:
            span = Range.measured(data.image, data.mask).span.reshape(-1, 1)
        return problem._replace(balance=Balance(span.new_ones(1, 1), span)), sigma
    stated, norm = data.stated_noise(), data.norm()
    # Counts may have any scale. Other images that get the default λ are on [0, 1].
    span = torch.ones_like(norm) if default_lam and stated is None else call.span()
    level = _USUAL_NOISE * span * norm if stated is None else stated
    if default_lam and sigma is not None:
        level = batch.of_groups(sigma, data.groups).clamp_min(_LEAST_NOISE * span * norm)
    elif default_lam and stated is not None:
        sigma = batch.at_each_pixel(stated)
    fit = data.fit(level)
    if default_lam:
        factor = span / data.mean_weight()
        sigma = None if sigma is None else sigma / batch.at_each_pixel(norm * span)
    else:
        factor = fit.curvature.reciprocal() / norm / norm
    balance = Balance(batch.by_sample(factor), batch.by_sample(span))
    needs_fit = data.term is not None or data.measurement is not None
    return problem._replace(fit=fit if needs_fit else None, balance=balance), sigma
