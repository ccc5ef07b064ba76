"""How sure it is that a picture has noise, and which description of that serves best.

A few small perceptrons weigh the statistics of the white fit and of the meter. `train/evidence.py`
fits them to the error that each description leaves, on simulated and real pictures, clean ones too.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.defaults import SHIPPED
from .noise_statistics import NoiseStatistics
from .unmeasured import least_step
from .variance import WhiteNoise, flatness

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_OF_A_FIT = 47  # features
_LARGE = 128**2  # pixels, from which more are no further evidence
_LIMIT = 12.0  # on a feature, which is mostly a logarithm
_OVERSHOOT = 0.1  # of the sigmoid, so that a share can be exactly 0 or 1


def _unevenness(fit: WhiteNoise, relative: np.ndarray) -> list[float]:
    """How far the weak components differ from cell to cell, and how far the middle ones follow."""
    cells = np.unique(fit.patches.cell, return_inverse=True)[1]
    weights = flatness(relative[:, 2], relative[:, 1])
    totals = np.bincount(cells, weights)
    weak, middle = (np.bincount(cells, weights * np.log(x)) / totals for x in relative.T[:2])
    spreads = [np.cov(x, aweights=totals, bias=True) ** 0.5 for x in (weak, middle, middle - weak)]
    return [*map(float, spreads), float(np.average(middle - weak, weights=totals))]


def of_fit(fit: WhiteNoise | None, plane: Tensor) -> np.ndarray:
    """The features of a plane on about [0, 1]."""
    if fit is None:
        return np.zeros(_OF_A_FIT)
    curves, patches, values = fit.curves(), fit.patches, plane[plane.isfinite()].numpy()
    least, curve = min(curves, key=lambda x: x[0])
    level, step = fit.level(curve), least_step(values)
    expected = curve.variance(torch.from_numpy(patches.brightness)).numpy()
    relative, on_curve = (
        patches.energy / expected[:, None],
        curve.variance(torch.from_numpy(fit.brightness)),
    )
    misfit = np.log(fit.variance / on_curve.numpy())
    ratios = [
        *np.quantile(relative, _QUANTILES, axis=0).ravel(),
        *relative.mean(0),
        fit.excess(1),
        fit.excess(2),
        *(fit.energy[:, 1:] / fit.energy[:, :1]).min(0),
        min(len(values), _LARGE) / 1e4,
        level / 0.02,
        min(level / step, 30),
        patches.brightness.std() / level,
        expected.max() / expected.min(),
        min(curve.gain / step, 30) + 0.03,
        *(score - least + 0.1 for score, _ in curves),
        *(fit.level(x) / level for _, x in curves),
        *(x.variance(plane.new_tensor(values.max())).item() / level**2 for _, x in curves),
    ]
    shares = [patches.blank, np.mean(values == values.min()), np.mean(values == values.max())]
    others = [curve.power - 1, fit.mean(abs(misfit)), np.median(patches.brightness)]
    logs = np.log(np.array(ratios) + 1e-30)
    return np.array([*logs, *_unevenness(fit, relative), *np.sqrt(shares), *others])


def of_meter(statistics: NoiseStatistics, readings: Sequence[Any]) -> np.ndarray:
    """``readings`` are the meter's estimates."""
    sigmas = [x.sigma * x.curves[:, :, :1, 0].exp().mean(-1, keepdim=True) for x in readings]
    levels = (torch.cat([statistics.level, *sigmas], -1).flatten() / 0.02 + 1e-3).log()
    embeddings = (x.embedding.flatten() for x in readings)
    return torch.cat([statistics.rows[0, 0, 0], levels, *embeddings]).double().numpy()


def correlations(image: Tensor, side: int) -> Tensor:
    """Of the details of the three channels at this scale, for the three pairs."""
    means = image if side == 1 else F.avg_pool2d(image, side, ceil_mode=True)
    details = means.diff(dim=-1).flatten(1).nan_to_num(0, 0, 0)
    unit = F.normalize(details.double(), dim=1)
    return (unit * unit.roll(1, 0)).sum(1)


def of_channels(image: Tensor, fits: Sequence[np.ndarray]) -> np.ndarray:
    """For RGB: the mean and spread of the channels' features, and how alike the channels are."""
    alike = [
        correlations(image, side).sort()[0].clamp(-0.9999, 0.9999).atanh() for side in (1, 2, 6)
    ]
    return np.concatenate([np.mean(fits, 0), np.std(fits, 0), *alike])


def weigh(features: Tensor, weights: dict[str, Tensor]) -> Tensor:
    """``(perceptrons, pictures, 2 · descriptions)``, from the features of each picture."""

    def linear(x: Tensor, name: str) -> Tensor:
        return x @ weights[name] + weights[f"{name}_bias"]

    x = ((features.nan_to_num() - weights["mean"]) / weights["spread"]).clamp(-_LIMIT, _LIMIT)
    x = F.silu(linear(x, "first"))
    return linear(x + F.silu(linear(x, "second")), "last")


def scores_and_shares(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """For each description: a score, and the share of its change that is to be made."""
    scores, shares = outputs.chunk(2, -1)
    return scores, (shares.sigmoid() * (1 + 2 * _OVERSHOOT) - _OVERSHOOT).clamp(0, 1)


@functools.cache
def _shipped(name: str) -> dict[str, Tensor]:
    return safetensors.torch.load_file(SHIPPED / "evidence" / f"{name}.safetensors")


def decide(
    features: np.ndarray, name: str, possible: Sequence[bool], is_sure: bool
) -> tuple[int, float]:
    """The best of the ``possible`` descriptions, and its share, by the perceptrons of this name."""
    weights = _shipped(name)
    scores, shares = scores_and_shares(
        weigh(torch.from_numpy(features).float()[None], weights).mean((0, 1))
    )
    if is_sure:  # the scores tell little apart where the shares are small
        scores, shares = scores + (shares + 0.01).log(), torch.ones_like(shares)
    best = max(range(len(possible)), key=lambda k: scores[k].item() if possible[k] else -math.inf)
    return best, shares[best].item()
