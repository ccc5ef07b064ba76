"""The one place where λ, γ, the task and the noise level become a schedule."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import constant
from ..solver import Problem, Schedule
from . import presets
from .filters import bank_like


class Task(NamedTuple):
    """With ``level = σ / nominal σ``, λ and γ are multiplied by these powers of ``level``."""

    lam_power: float
    gamma_power: float
    strength: float  # a further factor on the default λ, which is the one for denoising
    least_level: float  # a solve needs some regularisation even without noise
    odds: float  # μ / (1 - μ) of the data term's split, in units of the mean γ
    iterations: int  # at least, unless the caller says


# Denoising is free of scale. The other values were tuned on training images.
DENOISE = Task(1.0, 0.0, 1.0, 1e-6, 1.0, 1)
INPAINT = Task(1.25, 1.25, 0.8, 1e-3, 1.0, 40)
DEBLUR = Task(1.6, 1.6, 0.42, 4e-3, 4.0, 60)


# The same for volumes, tuned on validation scans.
_OF_VOLUMES = (DENOISE, Task(1.25, 1.25, 0.8, 1e-3, 1.0, 20), Task(1.6, 1.6, 0.2, 4e-3, 4.0, 30))


def task_of(problem: Problem) -> Task:
    denoise, inpaint, deblur = (
        (DENOISE, INPAINT, DEBLUR) if problem.image.ndim == 4 else _OF_VOLUMES
    )
    return deblur if problem.kernel is not None else denoise if problem.mask is None else inpaint


class Level(NamedTuple):
    """The noise, in units of the nominal σ."""

    mean: Tensor  # of each plane: (samples or 1, channels or 1)
    spatial: Tensor | None = None  # the factor on each pixel's thresholds

    @classmethod
    def of(cls, level: Tensor, task: Task) -> "Level":
        """From ``(samples or 1, channels or 1, [D or 1,] H or 1, W or 1)``."""
        level = level.clamp_min(task.least_level)
        if level.shape[2:] == (1,) * (level.ndim - 2):
            return cls(level.flatten(1))
        mean = level.mean(tuple(range(2, level.ndim)), keepdim=True)
        return cls(mean.flatten(1), (level / mean) ** task.lam_power)


class Tables(NamedTuple):
    """A model's values at the nominal σ. Each begins with an axis of iterations."""

    iterations: int
    bank: Tensor  # (iterations, channels, m, h, w)
    lam: Tensor  # (iterations, samples, channels, m, H or 1, W or 1)
    gamma: Tensor  # (iterations, samples, channels, m)
    split: Tensor | None = None  # a factor on μ
    gate: tuple[Tensor, Tensor] | None = None
    radius: int = 0
    trust: Tensor | None = (
        None  # in what the next coarser scale found: (iterations, samples, channels)
    )

    def grouped(self, size: int) -> "Tables":
        """With one long bank cut into groups of ``size`` filters, in the place of channels."""
        return self._replace(
            bank=self.bank[:, 0].unflatten(1, (-1, size)),
            lam=self.lam[:, :, 0].unflatten(2, (-1, size)),
            gamma=self.gamma[:, :, 0].unflatten(2, (-1, size)),
        )


def default_tables(task: Task, like: Tensor) -> Tables:
    """The paper's bank and λ, with a constant γ, for as many iterations as the task needs."""
    bank = bank_like("linear", like)
    lam = constant([[[presets.default_lam(len(bank))]]], like) * task.strength
    gamma = torch.full_like(lam, presets.GAMMA)
    return Tables(task.iterations, bank[None, None], lam[..., None, None], gamma)


def make_schedule(tables: Tables, task: Task, level: Level | None = None) -> Schedule:
    """The schedule at a noise level. Without one, λ and γ stand as they are."""
    lam, gamma = tables.lam, tables.gamma
    if level is not None:
        factor = level.mean if task.lam_power == 1 else level.mean**task.lam_power
        lam = lam * factor[..., None, None, None]
        if task.gamma_power:  # otherwise all samples can share one denominator
            gamma = gamma * level.mean[..., None] ** task.gamma_power
    odds = task.odds * gamma.mean(-1)
    mu = odds / (1 + odds)
    first, second = tables.gate or (None, None)
    return Schedule(
        iterations=tables.iterations,
        bank=tables.bank,
        threshold=lam / gamma[..., None, None],
        gamma=gamma,
        mu=mu if tables.split is None else mu * tables.split,
        first=first,
        second=second,
        level=None if level is None else level.spatial,
        radius=tables.radius,
        trust=tables.trust,
    )
