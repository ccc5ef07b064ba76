"""The one place where λ, γ, the kind of problem and the noise level become a schedule."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import constant
from ..solver import Options, Parameters, Problem, solve
from ..solver.problem import Balance
from . import presets
from .filters import bank_like


class Scaling(NamedTuple):
    """With ``level = σ / nominal σ``, λ and γ are multiplied by these powers of ``level``."""

    lam_power: float
    gamma_power: float
    strength: float  # a further factor on the default λ, which is the one for denoising
    least_level: float  # a solve needs some regularisation even without noise
    odds: float  # μ / (1 - μ) of the data term's split, in units of the mean γ
    iterations: int  # at least, unless the caller says


# Denoising is free of scale. The other values were tuned on training images, and for volumes on
# validation scans.
DENOISE = Scaling(1.0, 0.0, 1.0, 1e-6, 1.0, 1)
INPAINT = {2: Scaling(1.25, 1.25, 0.8, 1e-3, 1.0, 40), 3: Scaling(1.25, 1.25, 0.8, 1e-3, 1.0, 20)}
DEBLUR = {2: Scaling(1.6, 1.6, 0.42, 4e-3, 4.0, 60), 3: Scaling(1.6, 1.6, 0.2, 4e-3, 4.0, 30)}
DENOISE_WITH_SPLITS = DENOISE._replace(iterations=40)
INVERT = Scaling(1.6, 1.6, 0.42, 4e-3, 1.0, 60)
_THRESHOLD = 0.035  # λ/γ as a share of the image's span, as it is for the default λ and γ


def scaling_for(problem: Problem) -> Scaling:
    if problem.fit is not None and problem.fit.measurement is not None:
        return INVERT
    if problem.kernel is None and problem.mask is None:
        return DENOISE if problem.fit is None and problem.bounds is None else DENOISE_WITH_SPLITS
    return (INPAINT if problem.kernel is None else DEBLUR)[problem.image.ndim - 2]


class RelativeNoise(NamedTuple):
    """The noise, in units of the nominal σ."""

    mean: Tensor  # of each plane: (samples or 1, channels or 1)
    threshold_map: Tensor | None = None

    @classmethod
    def of(cls, level: Tensor, scaling: Scaling) -> "RelativeNoise":
        """From ``(samples or 1, channels or 1, [D or 1,] H or 1, W or 1)``."""
        level = level.clamp_min(scaling.least_level)
        if level.shape[2:] == (1,) * (level.ndim - 2):
            return cls(level.flatten(1))
        mean = level.mean(tuple(range(2, level.ndim)), keepdim=True)
        return cls(mean.flatten(1), (level / mean) ** scaling.lam_power)


def balanced(
    lam: Tensor, gamma: Tensor, balance: Balance, follows: Tensor | float | None
) -> tuple[Tensor, Tensor]:
    """λ and γ for any data term, operator and bounds.

    A default γ ``follows`` a given λ, whose mean this is, ``(samples or 1, channels or 1)``; or 0
    for the default λ. Otherwise the solve would take thousands of iterations where λ or the image
    is small.
    """
    lam = lam * balance.factor[..., *[None] * (lam.ndim - 3)]
    if follows is None:
        return lam, gamma
    share = balance.factor / balance.scale
    if isinstance(follows, Tensor):
        share = (share * follows / (_THRESHOLD * presets.GAMMA)).clamp_min(1e-7)
    return lam, gamma * share[..., None]


def make_schedule(
    bank: Tensor, lam: Tensor, gamma: Tensor, scaling: Scaling, noise: RelativeNoise | None = None
) -> Parameters:
    """The schedule at a noise level. Without one, λ and γ stand as they are.

    Args:
        bank: ``(iterations, channels, m, h, w)``.
        lam: ``(iterations, samples, channels, m, H or 1, W or 1)``; a volume's map has ``D``.
        gamma: ``(iterations, samples, channels, m)``.
    """
    if noise is not None:
        factor = noise.mean if scaling.lam_power == 1 else noise.mean**scaling.lam_power
        lam = lam * factor[..., None, None, None]
        if scaling.gamma_power:  # otherwise all samples can share one denominator
            gamma = gamma * noise.mean[..., None] ** scaling.gamma_power
    odds, factors = scaling.odds * gamma.mean(-1), None if noise is None else noise.threshold_map
    threshold, mu = lam / gamma[..., *[None] * (lam.ndim - gamma.ndim)], odds / (1 + odds)
    return Parameters(
        bank, threshold, gamma, threshold_map=factors, mu=mu, iterations=scaling.iterations
    )


def without_blur_or_holes(problem: Problem, sigma: Tensor, options: Options) -> Problem:
    """Let the paper's bank and λ undo them, on the boundary and back end of ``options``."""
    kept = {name: getattr(problem, name) for name in ("initial", "callback", "balance")}
    rest = Problem(problem.image, **kept)
    if problem.kernel is None and problem.mask is None:
        return rest
    scaling, bank = scaling_for(problem), bank_like("linear", sigma)[None, None]
    lam = constant([[[presets.default_lam(bank.shape[2])]]], sigma) * scaling.strength
    noise = RelativeNoise.of(sigma / presets.NOMINAL_SIGMA, scaling)
    gamma = torch.full_like(lam, presets.GAMMA)
    schedule = make_schedule(bank, lam[..., None, None], gamma, scaling, noise)
    same = {name: getattr(options, name) for name in ("boundary", "backend", "low_memory")}
    u = solve(problem._replace(callback=None), schedule, Options(**same)).image
    if problem.kernel is None and problem.mask is not None:
        u = torch.where(problem.mask, problem.image, u)
    return rest._replace(image=u, initial=None)
