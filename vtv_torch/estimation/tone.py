"""Tone curves, for data whose range is hundreds of times their noise.

The models know noise of a few percent of the range, and edges no higher than the range. So grey
data are seen through windows, as a radiologist sees soft tissue, and linear light through a knee.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .unmeasured import least_step
from .variance import WhiteNoise, fit_white

# In standard deviations of the noise at that brightness:
_WIDE = 250.0  # data that span more get windows
_BUDGET = 50.0  # for all windows together, unless they would hold too little of the picture
_CELL, _SCENE = 1.5, 5.0
_LEAST_SHARE, _SPARSE = 0.7, 0.002  # of the pixels: in all windows, and in a cell that needs none
_NARROWER = 4  # than the range, or windows are not worth their edges
_MOST_CELLS = 100_000
_HIGHLIGHT = 20  # times the scene's usual brightness
_KNEE, _KNEE_SPAN = 0.1, 4.0  # of that brightness; and what is 1 after asinh


class Windows(NamedTuple):
    """Each is stretched over its share of [0, 1], and what lies between them over none."""

    lows: tuple[float, ...]
    highs: tuple[float, ...]
    shares: tuple[float, ...]

    @property
    def span(self) -> float:
        return sum(self.highs) - sum(self.lows)

    def apply(self, values: Tensor) -> Tensor:
        result = torch.zeros_like(values)
        for low, high, share in zip(*self, strict=True):
            result.add_(values.clamp(low, high).sub_(low), alpha=share / (high - low))
        return result.where(values.isfinite(), values)

    def undo(self, values: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """``values`` plus the change, at the slope of the nearest window. Nothing is clipped."""
        lows, highs, shares = (values.new_tensor(x) for x in self)
        # A hole has no value, and takes the one that its restored place in the windows has.
        inside = torch.bucketize(after.contiguous(), shares.cumsum(0)[:-1])
        spans = (highs - lows) / shares
        filled = lows[inside] + (after - (shares.cumsum(0) - shares)[inside]) * spans[inside]
        nearest = torch.bucketize(values.contiguous(), (highs[:-1] + lows[1:]) / 2)
        return torch.where(values.isfinite(), values + (after - before) * spans[nearest], filled)


class Knee(NamedTuple):
    """Linear up to about ``width`` above ``black``, and logarithmic beyond."""

    black: float
    width: float

    @property
    def span(self) -> float:
        return self.width / _KNEE

    def apply(self, values: Tensor) -> Tensor:
        return ((values - self.black) / self.width).asinh_().div_(_KNEE_SPAN)

    def undo(self, values: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Highlights are far beyond what the models know, and keep their values."""
        restored = (after * _KNEE_SPAN).sinh_().mul_(self.width).add_(self.black)
        share = (3 - 2 * before).clamp_(0, 1)
        return torch.where(values.isfinite(), values.lerp(restored, share), restored)


def find_tone(image: Tensor) -> Windows | Knee | None:
    """For ``(C, H, W)`` in float64, where NaN marks what is not read. ``None`` if none helps."""
    if min(image.shape[1:]) < 16:
        return None
    values = F.avg_pool2d(image, 2).flatten().numpy()
    if not len(values := values[np.isfinite(values)]):
        return None
    low, usual, top = np.quantile(values, (0.001, 0.8, 1)).tolist()
    has_highlights = top - low > _HIGHLIGHT * (usual - low) > 0
    if len(image) == 1:
        if (found := fit_white(image[0])) is None or not _has_grain(image):
            return None
        # A few bright things in the dark are no scene under a sun.
        has_highlights &= usual - low > _SCENE * found.median(found.variance) ** 0.5
        if not has_highlights:
            return _find_windows(found, image[image.isfinite()].numpy()[::3])
        white = np.quantile(values[values < low + 5 * (usual - low)], 0.99)
        return Windows((low - 0.1 * (usual - low),), (float(low + 1.3 * (white - low)),), (1.0,))
    black = 0.0 if abs(low) < usual - low else low
    return Knee(black, _KNEE * (usual - black)) if has_highlights else None


def _has_grain(image: Tensor) -> bool:
    """A drawing, a formula and a picture that had 8 bits have none that a window would show."""
    values = image[image.isfinite()]
    details = image.diff(dim=-1).diff(dim=-2).abs()
    is_rough = (details > 1e-7 * values.abs().max()).sum() > 0.3 * details.isfinite().sum()
    return bool(is_rough and values.max() - values.min() > 256 * least_step(values.numpy()))


def _find_windows(found: WhiteNoise, values: np.ndarray) -> Windows | None:
    # Correlated noise is stronger than its finest detail shows.
    steepness = np.clip(found.excess(2), 1, 30)
    curve = found.curve().scaled(steepness**0.5)
    steady = curve.stabilised(torch.from_numpy(values)).numpy()
    if np.ptp(steady) < _WIDE:
        return None
    middle = np.median(steady)
    cells = ((steady - middle) / _CELL).clip(-_MOST_CELLS, _MOST_CELLS) // 1
    first = cells.min() - 3
    counts = np.bincount((cells - first).astype(int), minlength=int(cells.max() - first) + 4)
    density = np.convolve(counts, [0.25, 0.5, 0.25], "same") / len(cells)
    order = np.argsort(-density, kind="stable")
    needed = np.searchsorted(counts[order].cumsum(), _LEAST_SHARE * len(cells)) + 1
    if _NARROWER * _CELL * needed > np.ptp(steady):
        return None
    wanted = min(int(np.count_nonzero(density > _SPARSE)), int(_BUDGET / _CELL))
    chosen = np.zeros(len(counts) + 1, int)
    chosen[order[: max(int(needed), wanted)]] = 1
    chosen = (np.convolve(chosen, [1, 1, 1], "same") > 0).astype(int)  # so that no noise is clipped
    edges = np.flatnonzero(np.diff(chosen, prepend=0)).reshape(-1, 2).T
    at = middle + _CELL * (first + edges)
    lows, highs = curve.unstabilised(torch.from_numpy(at)).tolist()
    if highs[-1] - lows[0] > 2 * np.ptp(values):  # so steep a curve is not that of the noise
        return None
    shares = ((edges[1] - edges[0]) / chosen.sum()).tolist()
    return Windows(tuple(lows), tuple(highs), tuple(shares))
