"""Pictures that were enlarged, whose grain is then coarser than any that the models know."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .noise_statistics import NoiseStatistics, amplitudes
from .smoothing import smooth
from .white_noise import cosines

_FACTORS = (1.5, 2, 3, 4, 6, 8)
_FINE = 0.55  # the finest detail over the next, from which grain is fine enough; white noise has 1
_COARSE = 0.33  # and under which even the least reduction gains
_LOST = 0.2  # of the noise: the most that a reduction may lose
_FEW_LEVELS = 16  # a drawing or a bar code has no more
_LEAST_SIDE = 48


def is_new(image: Tensor, axis: int) -> Tensor:
    """For each row (-2) or column (-1) of ``(C, H, W)``, whether it is unlike the last."""
    lines = image.movedim(axis, 0).flatten(1)
    return torch.cat([lines.new_ones(1, dtype=torch.bool), (lines.diff(dim=0).abs() > 0).any(1)])


def repetition(image: Tensor) -> int:
    """How often at most the rows or columns of ``(C, H, W)`` are each repeated, if evenly."""
    found = 1
    for axis, probe in ((-2, image[..., ::7]), (-1, image[:, ::7])):
        runs = is_new(probe, axis).nonzero()[:, 0].diff()[1:].float()
        if len(runs) >= 16 and 1.2 < runs.mean() <= 16:
            usual = runs.quantile(0.9)
            found = max(found, int(usual)) if (runs >= usual - 1).float().mean() > 0.95 else found
    if found == 1 or len((once := without_repeats(image)[0].nan_to_num()).unique()) <= _FEW_LEVELS:
        return 1
    # A slow gradient repeats its rows too, and has no detail.
    return found if (once.diff(dim=-1).diff(dim=-2).abs() > 1e-6).float().mean() > 0.2 else 1


def without_repeats(image: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Each row and column once, and what repeats them again."""
    rows, columns = is_new(image, -2), is_new(image, -1)
    return (
        image[:, rows][..., columns],
        lambda x: x[:, rows.cumsum(0) - 1][..., columns.cumsum(0) - 1],
    )


def resampled(image: Tensor, size: tuple[int, ...]) -> Tensor:
    """Through the DCT, so that all frequencies that both sizes hold stay as they are."""

    def matrix(new: int, old: int) -> Tensor:
        shared = min(new, old)
        return cosines(new, image)[:shared].T @ cosines(old, image)[:shared] * (new / old) ** 0.5

    return matrix(size[0], image.shape[-2]) @ image @ matrix(size[1], image.shape[-1]).T


def reduced(image: Tensor, factor: float) -> Tensor:
    return resampled(image, tuple(max(1, round(side / factor)) for side in image.shape[-2:]))


def to_whole_pixels(image: Tensor, factor: float) -> Tensor:
    """Extended until the factor divides its sides, so that all tiles reduce to one grid."""
    rows, columns = (-side % round(2 * factor) for side in image.shape[-2:])
    return F.pad(image, (0, columns, 0, rows), "replicate")


def enlarged(small: Tensor, restored: Tensor, image: Tensor, level: float) -> Tensor:
    """``restored`` at full size. Of what the reduction lost, only what stands out returns."""
    size = tuple(image.shape[-2:])
    lost = image - resampled(small, size)
    energy = smooth(lost.square().mean(0)[None, None], 2.0)[0].clamp_min(1e-20)
    return resampled(restored, size) + lost * (1 - (2 * _LOST * level) ** 2 / energy).clamp_min(0)


def fineness(statistics: NoiseStatistics) -> float:
    found = amplitudes(statistics)
    return (found[:2].mean() / found[3:5].mean()).nan_to_num(1).item()


def find_factor(
    image: Tensor, statistics: NoiseStatistics, measure: Callable[[Tensor], NoiseStatistics]
) -> tuple[float, NoiseStatistics] | None:
    """The least reduction of ``(C, H, W)`` that gives fine grain, if it loses next to nothing."""
    if fineness(statistics) > _FINE:
        return None
    top, left = (max(0, side - 192) // 2 for side in image.shape[1:])
    part = image[:, top : top + 192, left : left + 192]

    def lost(factor: float, part: Tensor) -> float:
        return (part - resampled(reduced(part, factor), part.shape[1:])).std().item()

    # Most pictures end here: their edges have detail that no enlarged picture has.
    coarse = amplitudes(statistics)[6:8].mean().item()
    if coarse and lost(_FACTORS[0], part) > 0.2 * coarse:
        return None
    for factor in (x for x in _FACTORS if min(image.shape[1:]) >= _LEAST_SIDE * x):
        if fineness(found := measure(reduced(image, factor))) > _FINE:
            is_coarse = factor > _FACTORS[0] or fineness(statistics) < _COARSE
            is_whole = lost(factor, image) < _LOST * found.level.item()
            return (factor, found) if is_coarse and is_whole else None
    return None
