"""The default schedule of `PlugAndPlay`, and how it follows the data's noise.

The values were chosen with `gray` and `color`, on enlarging, demosaicing, MRI and deblurring of
training images and validation scans. A lower first level leaves the ghosts of regular masks.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..solver.data import Data

ITERATIONS = 20
_FIRST_LEVEL, _LAST_LEVEL = 90 / 255, 2 / 255  # of the denoiser, which fall geometrically
_PENALTY, _DUAL_STEP = 0.7, 0.8
_LAST_PENALTY = 8.4  # the denoised image is nearer the truth than its input
_NOISE_SHARE = 0.95  # of the data's noise, under which the denoiser's level does not fall
# The noise, as a share of the data's span: where none is given, and its limits.
_NEARLY_EXACT, _LEAST, _MOST = 1e-3, 1e-5, 1e3
_ON_PIXELS, _THROUGH_AN_OPERATOR = 2.0, 0.7  # factors on μ for a robust term
_WITH_OUTLIERS = 0.05  # the residual at which a robust term's own split is balanced


def default_tables(iterations: int) -> dict[str, Tensor]:
    """A short run has no time to undo strong smoothing, and so starts lower."""
    first = _FIRST_LEVEL * min(1, iterations / ITERATIONS) ** 0.75
    levels = torch.linspace(math.log(first), math.log(_LAST_LEVEL), iterations)
    return {
        "log_level": levels,
        "log_noise_share": torch.full_like(levels, math.log(_NOISE_SHARE)),
        "log_penalty": torch.tensor([_PENALTY] * iterations + [_LAST_PENALTY]).log(),
        "dual_step": torch.full_like(levels, _DUAL_STEP),
    }


def relative_noise(sigma: Tensor | None, span: Tensor) -> Tensor:
    if sigma is None:
        return torch.full_like(span, _NEARLY_EXACT)
    return torch.hypot((sigma / span).clamp_max(_MOST), span.new_full((), _LEAST))


def at_noise(tables: Any, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The denoiser's levels and the penalties μ, ``(iterations + 1, groups)``, for a square.

    The square is weighed by the data's variance against the denoiser's.
    """
    own, share, penalty = (
        x.to(noise)[:, None].exp()
        for x in (tables.log_level, tables.log_noise_share, tables.log_penalty)
    )
    level = torch.hypot(own, share * noise)
    level = torch.cat([level, level[-1:]])
    return level, penalty * (noise / level).square()


def for_any_term(
    tables: Any, data: Data, sigma: Tensor | None, span: Tensor, robust: bool
) -> tuple[Data, Tensor, Tensor]:
    """The data term, and what `at_noise` gives.

    A ``robust`` term is weighed so that it takes for an outlier what lies well beyond the
    denoiser's level.
    """
    noise = relative_noise(sigma, span)
    fit = data.fit(span * (_WITH_OUTLIERS if robust else noise))
    noise = noise / data.mean_weight().sqrt()
    level, penalty = at_noise(tables, noise)
    if robust:
        strictness = _ON_PIXELS if fit.measurement is None else _THROUGH_AN_OPERATOR
        penalty = penalty * strictness * level / (fit.curvature * span * noise.square())
    return fit, level, penalty
