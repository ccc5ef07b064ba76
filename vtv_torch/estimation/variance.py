"""The white part of a plane's noise, and how its variance follows the brightness.

A scene fills few of the principal components of its patches, whatever its texture or its mosaic,
while white noise fills all alike. So the weakest components measure the noise.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .noise_curve import NoiseCurve

_SIDE = 6  # of a patch, at least
_MOST_PATCHES, _LEAST_PATCHES = 12_000, 24
_CELL = 24  # pixels: a chessboard's squares. Each colour is measured in the other's components.
_PRIOR = 0.01  # the weight of a smooth scene among the patches, as a share of one
_SELECTIVITY = 4  # the power by which a patch's weight falls with its strong components
_CLIP = 4.0  # variances, beyond which a patch's weak components hold an edge or an outlier
_SIMPLER = 0.3  # the cost of a line, for each factor e by which it rises
_WHITE = 1.35, 4.0  # the most by which the middle and the strong components exceed the weak


class Patches(NamedTuple):
    brightness: np.ndarray
    energy: np.ndarray  # (patches, 3): of a component in the weak, middle and strong third
    cell: np.ndarray  # a number for the part of the plane that each lies in
    blank: float  # the share of all patches that were constant, and are left out


class WhiteNoise(NamedTuple):
    """Each field but the last has an entry for each range of brightness, the darkest first."""

    brightness: np.ndarray
    counts: np.ndarray  # of patches
    energy: np.ndarray  # (..., 3): as for `Patches`, in the flattest of them
    patches: Patches

    @property
    def variance(self) -> np.ndarray:
        return self.energy[:, 0]

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.counts))

    def median(self, values: np.ndarray) -> float:
        return float(np.median(values.repeat(self.counts)))

    def level(self, curve: NoiseCurve) -> float:
        """The root mean square of this noise over the picture."""
        return self.mean(curve.variance(torch.from_numpy(self.brightness)).numpy()) ** 0.5

    def excess(self, band: int) -> float:
        """Of the middle (1) or the strong (2) components over the weak. White noise has none."""
        return self.median(self.energy[:, band] / self.variance)

    def is_white(self) -> bool:
        return self.excess(1) < _WHITE[0] and self.excess(2) < _WHITE[1]

    def curve(self) -> NoiseCurve:
        return min(self.curves(), key=lambda x: x[0])[1]

    def curves(self) -> list[tuple[float, NoiseCurve]]:
        """A constant, a line as for photons, and a parabola as for speckle, each with its misfit.

        Each fits where there is only noise, and lies under all the rest.
        """
        # Noise scatters the brightness of black, so the rise may begin at either end of that.
        is_black = self.brightness <= self.brightness[0] + self.variance[0] ** 0.5
        darks = {self.brightness[0], self.brightness[is_black][-1]}
        shapes = (1, 1.0), (1, 1e-5), (2, 1e-5)
        return [min(self._fitted(*shape, dark) for dark in darks) for shape in shapes]

    def _fitted(self, power: int, lowest: float, dark: float) -> tuple[float, NoiseCurve]:
        """``lowest`` is the least that its line may be at ``dark``, beside the brightest range."""
        steepness = np.log(self.energy[:, 1] / self.variance)
        purity = np.exp(-4 * (steepness - max(0, np.log(self.excess(1)))).clip(0) ** 2)
        weights, extent = np.sqrt(self.counts), float(self.brightness[-1] - dark) + 1e-30
        at_dark = np.geomspace(1, lowest, 60)
        lines = at_dark[:, None] + np.outer(1 - at_dark, (self.brightness - dark).clip(0) / extent)
        lines /= lines[:, -1:]
        tops = np.log(self.variance) - power * np.log(lines)  # for a curve through each point
        excess = tops[:, None] - tops[..., None]
        losses = np.where(excess < 0, excess**2, np.minimum(excess**2, 1) * purity)
        score = losses @ weights - _SIMPLER * power * (power + 1) / 2 * np.log(lines[:, :1])
        line, point = np.unravel_index(score.argmin(), score.shape)
        near = weights * purity * np.exp(-8 * excess[line, point] ** 2) + 1e-30
        top = math.exp(np.average(tops[line], weights=near) / power)
        gain, read = float(top * (1 - lines[line, 0]) / extent), float(top * lines[line, 0])
        if not gain:
            return float(score.min()), NoiseCurve(0.0, read**power, float(self.brightness[0]))
        # The line goes on under the darkest range, for pixels that are darker than its mean.
        below = min(0.8 * read / gain, 0.2 * extent) if dark == self.brightness[0] else 0.0
        return float(score.min()), NoiseCurve(gain, read - gain * below, float(dark) - below, power)


def _components(details: Tensor, side: int) -> Tensor:
    """The weakest first. A smooth prior orders those that few patches span."""
    energy = details.square().sum(1, keepdim=True)
    unit = details / (energy + energy.mean()).pow(0.25)  # so that no few edges decide
    unit = unit / unit.square().sum(1).mean().sqrt()
    places = torch.cartesian_prod(*[torch.arange(side, device="cpu")] * 2).to(details)
    prior = (-torch.cdist(places, places) / side).exp() * _PRIOR
    mean = torch.full_like(prior, len(details))  # which makes the constant the last component
    return torch.linalg.eigh((unit.T @ unit + prior + mean).double())[1][:, :-1].to(details)


def _patches(plane: Tensor, light: Tensor, period: int) -> Patches | None:
    side = period * -(-_SIDE // period)
    step = period * math.ceil((plane.numel() / _MOST_PATCHES) ** 0.5 / period)
    if min(plane.shape) < 2 * side:
        return None
    values, lit = (x.unfold(0, side, step).unfold(1, side, step).flatten(2) for x in (plane, light))
    rows, columns = (torch.arange(n, device="cpu") * step for n in values.shape[:2])
    cell = min(_CELL, *(n // 2 for n in plane.shape))
    is_dark = (rows[:, None] // cell + columns // cell) % 2 == 0
    cell = max(cell, max(plane.shape) // 8)
    cells = rows[:, None] // cell * plane.shape[1] + columns // cell
    low, high = values.aminmax(dim=-1)
    known, varied = high.isfinite() & low.isfinite(), high > low
    if not (usable := known & varied).any():
        return None
    intact = usable & ((values == high[usable].max()).sum(-1) < 2)  # highlights lose their noise
    usable = intact if 4 * intact.sum() > usable.sum() else usable
    details = (values - values.mean(-1, keepdim=True))[usable]
    if len(details) < _LEAST_PATCHES or (is_dark := is_dark[usable]).all() or not is_dark.any():
        return None
    energy, brightness = details.new_empty(len(details), 3), details.new_empty(len(details))
    for own in (is_dark, ~is_dark):  # a half's own components would follow its noise
        axes = _components(details[~own], side)
        thirds = (details[own] @ axes).square().tensor_split(3, dim=1)
        energy[own] = torch.stack([x.mean(1) for x in thirds], 1)
        brightness[own] = lit[usable][own] @ axes[:, : thirds[0].shape[1]].square().mean(1)
    blank = 1 - ((known & varied).sum() / known.sum()).item()
    floor = 1e-12 * energy.mean().item() + 1e-36  # what float32 leaves of a formula
    return Patches(
        brightness.double().numpy(), energy.double().numpy() + floor, cells[usable].numpy(), blank
    )


def _by_brightness(brightness: np.ndarray) -> list[np.ndarray]:
    """The indices in each range that has enough, the darkest first."""
    # Half of the edges follow the patches and half the range, for a few bright things on black.
    shares = np.linspace(0, 1, 7)[1:-1]
    low, high = np.quantile(brightness, (0, 0.998))
    edges = np.union1d(np.quantile(brightness, shares), low + (high - low) * shares**2)
    top = np.sort(brightness)[-_LEAST_PATCHES - 1 :][0]  # so that no curve rises unchecked
    bins = np.searchsorted([*edges[edges < top], top], brightness)
    groups = (np.flatnonzero(bins == k) for k in range(bins.max() + 1))
    return [x for x in groups if len(x) >= _LEAST_PATCHES] or [np.arange(len(brightness))]


def flatness(strong: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """A weight for each patch. Under white noise it says nothing of its other components."""
    weights = (1 + strong / variance) ** -float(_SELECTIVITY)
    return weights / max(weights.max(), 1e-300) + 1e-300


def fit_white(plane: Tensor, period: int = 1, light: Tensor | None = None) -> WhiteNoise | None:
    """Of ``(H, W)``, where NaN marks what is missing. ``None`` if too few patches vary.

    ``period`` is that of a mosaic, and ``light`` the brightness if the plane is a difference.
    """
    if (patches := _patches(plane, plane if light is None else light, period)) is None:
        return None
    found = []
    for members in _by_brightness(patches.brightness):
        energy, brightness = patches.energy[members], patches.brightness[members]
        flat = np.median(energy, 0)
        for _ in range(3):
            weights = flatness(energy[:, 2], flat[0])
            flat = np.average(np.minimum(energy, _CLIP * flat), 0, weights)
        found.append((np.average(brightness, weights=weights), len(members), flat))
    brightness, counts, energy = map(np.array, zip(*found, strict=True))
    return WhiteNoise(brightness, counts, energy, patches)
