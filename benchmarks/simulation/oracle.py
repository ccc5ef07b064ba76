"""The best that the shipped models can do for someone who knows how a draw was made."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import ndimage

import vtv_torch as vtv
from vtv_torch.arrays.rounding import stored

from .draws import Draw, Variance

# From values (frames, H, W, channels) and their σ, of the same shape.
Denoiser = Callable[[np.ndarray, np.ndarray], np.ndarray]
_layer = functools.cache(vtv.VTVSplitBregman.from_pretrained)


@torch.no_grad()
def _by(
    name: str, values: np.ndarray, sigma: np.ndarray, seen: np.ndarray | None = None
) -> np.ndarray:
    """On the range that the model knows. A real-noise model measures for itself."""
    (low, high), usual = np.quantile(values, (0.001, 0.999)), sigma.mean()
    span = np.clip(high - low, 4 * usual, 100 * usual)
    f, level = (torch.tensor(x / span).float().movedim(-1, 1) for x in (values - low, sigma))
    mask = None if seen is None else torch.from_numpy(seen)
    result = _layer(name)(f, None if name.endswith("real") else level, mask=mask, data_range=1)
    return result.movedim(1, -1).double().numpy() * span + low


def _along_time(values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    factor = sigma.mean(0) / sigma.mean()
    base = ndimage.gaussian_filter(values.mean(0), (8, 8, 0))
    return base + factor * vtv.denoise((values - base) / factor, float(sigma.mean()), axes="TYXS")


def _by_sites(denoise: Denoiser, period: int, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    result = np.empty_like(values)
    for y, x in np.ndindex(period, period):
        site = np.s_[:, y::period, x::period]
        result[site] = denoise(values[site], sigma[site])
    return result


def _by_colors(lattice: np.ndarray, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    colors = np.tile(lattice, values.shape[1:3])[: values.shape[1], : values.shape[2]]
    return np.choose(colors[..., None], [_by("gray", values, sigma, colors == c) for c in range(3)])


def _two_ways(
    denoise: Denoiser, values: np.ndarray, variance: Variance, period: int
) -> Iterator[np.ndarray]:
    """Under a map of σ, and in the transform that makes the variance even."""
    least = 1e-3 * variance.at(values).mean() + 1e-30
    rough = _by_sites(lambda x, _: ndimage.gaussian_filter(x, (0, 2, 2, 0)), period, values, values)
    yield denoise(values, (variance.at(rough) + 30 * least) ** 0.5)
    if not variance.gain.any():
        return
    even = variance._replace(factor=np.ones(1))
    grid = np.linspace(values.min(), values.max() + 1e-30, 4096)
    steady = np.empty_like(values)
    curves = np.cumsum(
        (even.at(grid[:, None]) + 0.375 * even.gain**2 * (even.power == 1) + least) ** -0.5, 0
    )
    curves *= grid[1] - grid[0]
    for c, curve in enumerate(curves.T):
        steady[..., c] = np.interp(values[..., c], grid, curve)
    result = denoise(steady, np.broadcast_to(variance.factor, values.shape))
    for c, curve in enumerate(curves.T):
        result[..., c] = np.interp(result[..., c], curve, grid)
    bias = variance.gain * variance.factor**2 / 4 * variance.power
    yield result + bias * (result - variance.black).clip(0) ** (variance.power - 1)


def _candidates(draw: Draw, values: np.ndarray, variance: Variance) -> Iterator[np.ndarray]:
    name = "color" if values.shape[-1] == 3 else "gray"
    denoisers: list[Denoiser] = [functools.partial(_by, name + x) for x in ("", "-large", "-real")]
    denoisers += [_along_time] * (len(values) > 1)
    period = 1 if draw.lattice is None else len(draw.lattice)
    if draw.lattice is not None:
        denoisers = [functools.partial(_by_sites, x, period) for x in denoisers[::3]]
        denoisers.append(functools.partial(_by_colors, draw.lattice))
    return itertools.chain(*(_two_ways(x, values, variance, period) for x in denoisers))


def oracle(draw: Draw) -> np.ndarray:
    """For each channel, the candidate with the least error. The untouched input is one."""
    _, nearest = ndimage.distance_transform_edt(~draw.inside, return_indices=True)
    values, best = draw.stored[:, *nearest].astype(float), draw.stored.astype(float)
    if draw.is_clean:
        return best
    channels, variance = values.shape[-1], draw.variance
    variance = variance._replace(read=variance.read + (draw.stored.dtype.kind == "u") / 12)
    low, high = values.min(), values.max()
    for group in [np.s_[c : c + 1] for c in range(channels)] + [np.s_[:3]] * (channels == 3):
        own = variance._replace(read=variance.read[group], gain=variance.gain[group])
        for result in _candidates(draw, values[..., group], own):
            pair = result.clip(low, high), best[..., group]
            new, old = (
                ((x - draw.truth[..., group])[:, draw.inside] ** 2).mean((0, 1)) for x in pair
            )
            best[..., group] = np.where(new < old, *pair)
    rounded = stored(best, draw.stored.dtype)  # as any result is
    errors = (((x - draw.truth)[:, draw.inside] ** 2).sum() for x in (rounded, draw.stored))
    return rounded if next(errors) < next(errors) else draw.stored
