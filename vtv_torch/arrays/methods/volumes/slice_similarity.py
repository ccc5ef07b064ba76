"""How alike neighbouring slices are, and so how far each way of restoring a volume counts.

The constants were fitted on scans with thin and thick slices, pans, moving objects, flicker and
unrelated pictures.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ....estimation.smoothing import box

CELL = 4  # the weights have one value for each square of this side
_FLOOR = 0.02  # of the noise's variance: details this weak may be what the pilot has left of it
_AFTER_ONE_SCALE = 0.05  # the same, where that was `gray` in the place of `gray-real`


class Similarity(NamedTuple):
    """Each is ``(D, H / CELL, W / CELL)``, from 0 to 1."""

    depth: Tensor  # the slabs' weight, against that of the slice alone
    sides: Tensor  # the share of that weight which the two side views get


def _energy(x: Tensor) -> Tensor:
    return box(F.avg_pool2d(x.square(), CELL, ceil_mode=True), 3)


def _per_slice(pairs: Tensor) -> Tensor:
    """For each slice, the mean of its two pairs."""
    pairs = torch.cat([pairs[:1], pairs, pairs[-1:]])
    return (pairs[1:] + pairs[:-1]) / 2


def _energies(before: Tensor, here: Tensor) -> Tensor:
    """Of a slice's details and gradients, and of its change in details and values."""
    pair = torch.stack([before, here])
    detail = pair - box(pair, 5)
    gradients = (here.diff(dim=axis, append=here.narrow(axis, -1, 1)) for axis in (0, 1))
    return _energy(torch.stack([detail[1], *gradients, detail[1] - detail[0], here - before]))


def similarity(pilot: Tensor, sigma: float, is_quick: bool) -> Similarity:
    """From ``(D, H, W)``, which was restored slice by slice of noise of this level."""
    each = [_energies(pilot[z - 1], plane) for z, plane in enumerate(pilot)]
    own, down, across, unlike, through = torch.stack(each, dim=1)
    change, total = _per_slice(unlike[1:]), _per_slice(own[1:] + own[:-1])
    floor, left = _FLOOR * sigma**2, (_AFTER_ONE_SCALE if is_quick else _FLOOR) * sigma**2
    # The ratio is 0 for equal details and 1 for unrelated ones.
    depth = ((0.93 - change / (total + left)) / 0.55).clamp(0, 1)
    # Unrelated slices have flat areas in common by accident, so the whole slice counts too.
    overall = change.mean((1, 2), keepdim=True) / (total.mean((1, 2), keepdim=True) + floor)
    depth = depth * ((0.95 - overall) / 0.1).clamp(0, 1)
    depth = -F.max_pool3d(-depth[None], (5, 1, 1), 1, (2, 0, 0))[0]  # a slab reaches that far

    sides = 0.8 / (1 + _per_slice(through[1:]) / (7.8 * ((down + across) / 2 + floor)))
    # Where the slices repeat one picture, the side views add nothing.
    return Similarity(depth, sides * (6 * change / (total + floor / 20)).clamp(0, 1))


def residual_guard(removed: Tensor, usual: Tensor) -> Tensor:
    """1, falling to 0 where a view removes far more than the slice alone loses.

    There a meter has taken moving texture, or a clean scan's own grain, for noise.
    """
    more, less = (box(_energy(x), 5) for x in (removed, usual))
    return ((1.7 - (more / (less + 1e-20)).sqrt()) / 0.4).clamp(0, 1)


def enlarged(weights: Tensor, size: torch.Size) -> Tensor:
    """One value for each pixel of planes of this size."""
    fine = F.interpolate(weights[None], scale_factor=float(CELL), mode="bilinear")
    return fine[0, :, : size[0], : size[1]]
