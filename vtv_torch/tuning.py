"""How λ, γ and μ follow the task and the noise level."""

from typing import NamedTuple

from torch import Tensor

from .solver import Schedule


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


def task_of(kernel: Tensor | None, mask: Tensor | None) -> Task:
    return DEBLUR if kernel is not None else DENOISE if mask is None else INPAINT


def split_level(level: Tensor, task: Task) -> tuple[Tensor, Tensor | None]:
    """Each plane's mean level, and the factor on its thresholds if the level is a map."""
    level = level.clamp_min(task.least_level)
    if level.shape[-2:] == (1, 1):
        return level[..., 0, 0], None
    mean = level.mean((-2, -1), keepdim=True)
    return mean[..., 0, 0], (level / mean) ** task.lam_power


def follow(lam: Tensor, gamma: Tensor, level: Tensor, task: Task) -> tuple[Tensor, Tensor]:
    """λ and γ ``(iterations, samples, channels, m)`` at the levels ``(samples, channels)``."""
    level = level[..., None]
    if task.gamma_power:  # otherwise all samples can share one denominator
        gamma = gamma * level**task.gamma_power
    return (lam * level**task.lam_power)[..., None, None], gamma


def make_schedule(bank: Tensor, lam: Tensor, gamma: Tensor, task: Task) -> Schedule:
    """A schedule for λ ``(..., m, H or 1, W or 1)`` and γ ``(..., m)``."""
    odds = task.odds * gamma.mean(-1)
    return Schedule(bank, lam / gamma[..., None, None], gamma, odds / (1 + odds))
