"""The noise at each brightness, read directly from the flattest blocks of a grey picture.

It needs no training, so it can check the meter, and serve where that has seen nothing alike.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .noise_curve import NoiseCurve
from .white_noise import cosines

_SIDE = 8
_BANDS = ((1, 3), (4, 6), (7, 9), (10, 14))  # of the sum of a block's two frequencies
_MOST_BLOCKS, _LEAST_BLOCKS = 12_000, 16
_FLATTEST = 0.25  # of the blocks of one brightness
_STRUCTURE, _EDGES = 1.7, 4.0  # spectra that are so much steeper than the flattest hold these


class Tones(NamedTuple):
    """Each field has one entry for each range of brightness, the darkest first."""

    brightness: np.ndarray
    blocks: np.ndarray  # how many there are
    energy: np.ndarray  # (..., 4): of a DCT coefficient in each band, in the flattest of them

    @property
    def variance(self) -> np.ndarray:
        """Of white noise that has this much in the two upper bands."""
        return self.energy[:, 2:] @ np.array([21, 15]) / 36

    @property
    def steepness(self) -> np.ndarray:
        return self.energy[:, 1] / (self.variance + 1e-30)

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.blocks))

    def median(self, values: np.ndarray) -> float:
        return float(np.median(values.repeat(self.blocks)))

    def level(self, curve: NoiseCurve) -> float:
        """The root mean square of this noise over the picture."""
        return self.mean(curve.variance(torch.from_numpy(self.brightness)).numpy()) ** 0.5

    def is_all_noise(self) -> bool:
        """Whether the upper bands are equal in all the picture, as under strong white noise."""
        return 0.75 < self.mean(self.energy[:, 2]) / (self.mean(self.energy[:, 3]) + 1e-30) < 1.35

    def is_white(self) -> bool:
        """The same, or whether a good part of the picture has nothing but nearly white noise."""
        flat = (self.steepness < 1.6) & (self.energy[:, 0] < 2.5 * self.variance)
        return self.is_all_noise() or self.mean(flat) > 0.25

    def curve(self, above: float = 1.0) -> NoiseCurve:
        """The line that fits where there is only noise, and that lies under all the rest.

        ``above`` weighs the points over the line, beside those under it.
        """
        noisy, excess = self.variance > 0, self.steepness / max(1, self._least_steepness())
        # A blurred specimen leaves the highest band to the noise. Edges and stars do not.
        purity = noisy * np.select([excess < _STRUCTURE, excess < _EDGES], [1, 0.3], 0)
        variance = np.where(excess < _STRUCTURE, self.variance, self.energy[:, 3])
        variance = np.maximum(variance, 1e-3 * self.median(self.variance) + 1e-30)
        dark, extent = self.brightness[0], np.ptp(self.brightness) + 1e-30
        at_dark = np.geomspace(1, 1e-7, 60)[:, None, None]  # as a share of that at the brightest
        shapes = at_dark + (1 - at_dark) * (self.brightness - dark) / extent
        tops = variance[:, None] / shapes.swapaxes(1, 2)  # for a line through each point
        excess = np.log(variance / (tops * shapes))
        losses = np.where(excess < 0, excess**2, above * np.minimum(excess**2, 1) * purity)
        score = losses @ (np.sqrt(self.blocks) * noisy) - 0.3 * np.log(at_dark[..., 0])
        score[:, purity == 0] = np.inf
        shape, point = np.unravel_index(score.argmin(), score.shape)
        top, share = tops[shape, point, 0], at_dark[shape, 0, 0]
        gain, read = float(top * (1 - share) / extent), float(top * share)
        below = min(0.8 * read / gain, 0.2 * extent) if gain else 0.0  # some pixels are darker
        return NoiseCurve(gain, read - gain * float(below), float(dark - below))

    def _least_steepness(self) -> float:
        noisy = self.variance > 0
        values = self.steepness[noisy].repeat(self.blocks[noisy])
        return float(np.quantile(values, 0.25)) if len(values) else 1.0


def _energies(image: Tensor, step: int) -> Tensor:
    """``(blocks, bands)``."""
    blocks = image.unfold(0, _SIDE, step).unfold(1, _SIDE, step).reshape(-1, _SIDE**2)
    basis, index = cosines(_SIDE, image), torch.arange(_SIDE)
    order = (index[:, None] + index).flatten()
    bands = torch.stack([(order >= low) & (order <= high) for low, high in _BANDS]).to(image)
    squares = ((blocks - blocks[:, :1]) @ torch.kron(basis, basis).T).square()
    return (squares @ (bands / bands.sum(1, keepdim=True)).T).double()


def by_tone(brightness: np.ndarray, least: int) -> list[np.ndarray]:
    """The indices in each range of brightness that has this many, the darkest first."""
    # Half of the edges follow the blocks and half the range, for a few bright things on black.
    shares = np.linspace(0, 1, 7)[1:-1]
    low, high = np.quantile(brightness, (0, 0.998))
    edges = np.union1d(np.quantile(brightness, shares), low + (high - low) * shares**2)
    bins = np.searchsorted(edges, brightness)
    groups = (np.flatnonzero(bins == k) for k in range(bins.max() + 1))
    return [members for members in groups if len(members) >= least]


def tones(image: Tensor, light: Tensor | None = None) -> Tones | None:
    """Of ``(H, W)``, where NaN marks what is not read. ``None`` if it has too few blocks.

    ``light`` is the brightness, if the image is a difference.
    """
    if min(image.shape) < _SIDE:
        return None
    step = max(_SIDE // 2, round((image.numel() / _MOST_BLOCKS) ** 0.5))
    brightness = F.avg_pool2d((image if light is None else light)[None], _SIDE, step).flatten()
    known = brightness.isfinite()
    if len(tone := brightness[known].numpy()) < _LEAST_BLOCKS:
        return None
    energy = _energies(image, step)[known].numpy()
    guide = energy if light is None else energy + _energies(light, step)[known].numpy()
    found, low = [], tone.min()
    for members in by_tone(tone, _LEAST_BLOCKS):
        # Under noise, the lower bands pick flat blocks and do not bias the upper ones.
        roughness = guide[members, 0] + 2 * guide[members, 1]
        roughness /= tone[members] - low + 0.5 * (tone[members].mean() - low) + 1e-30
        flat = members[roughness.argsort()[: max(8, int(_FLATTEST * len(members)))]]
        found.append((tone[flat].mean(), len(members), energy[flat].mean(0)))
    return Tones(*map(np.array, zip(*found, strict=True))) if found else None
