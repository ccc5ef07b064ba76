"""Read blocks of a volume, and find how its noise varies by slice and by brightness."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..job import Job
from ..plane_noise import to_fill
from ..planes import Planes
from ..ranges import Scale
from ..tiles import Window
from . import slab_dct, slice_similarity

_SAMPLES, _SAMPLE_SIDE = 8, 256  # the slabs of each view in which the noise is measured
_BINS = 12  # of brightness
_ALIKE = 1.3  # slices whose levels are within this factor of the median count as equal


def _finest(f: Tensor, pilot: Tensor) -> tuple[Tensor, Tensor]:
    """The energy of the difference along all three axes, mostly noise, and its brightness."""
    energy = f.diff(dim=0).diff(dim=2).diff(dim=3).square().mean(1)
    return energy, (pilot[1:, :, 1:, 1:] + pilot[:-1, :, :-1, :-1]).mean(1) / 2


class NoisyVolume:
    """Reads blocks as ``(D, C, H, W)``, and knows how the noise varies over them."""

    def __init__(self, planes: Planes, scale: Scale, job: Job, levels: Sequence[float]) -> None:
        self.planes, self.scale, self.job = planes, scale, job
        self.size, self.curve = planes.source.shape[:3], None
        found = torch.tensor(levels, dtype=torch.float32)
        self.sigma = found[found > 0].median().item()
        self.factors = found / self.sigma
        if job.sigma is None:
            self.curve = self._fit_curve()
            self.factors = self._slice_factors()
        alike = self.factors.log().abs() < math.log(_ALIKE)
        self.factors = self.factors.clamp(0.05, 20).masked_fill(alike, 1)

    def read(self, window: Window) -> tuple[Tensor, Tensor]:
        """The noisy values, with what is missing filled in, and those restored slice by slice."""
        part = self.planes.cut(window)
        part = part._replace(target=part.target[..., : part.source.shape[-1]])
        f, pilot = torch.empty(2, *np.moveaxis(part.source, -1, 1).shape, dtype=torch.float32)
        for z in range(len(f)):
            plane = part.cut(z)
            f[z], pilot[z] = self.scale.to_tensor(plane.source), self.scale.to_tensor(plane.target)
            if (holes := to_fill(plane, self.scale, self.job)) is not None:
                f[z] = torch.where(torch.from_numpy(holes).movedim(-1, 0), pilot[z], f[z])
            if plane.nodata is not None:
                nodata = torch.from_numpy(plane.nodata.copy()).movedim(-1, 0)
                f[z][nodata] = pilot[z][nodata] = 0
        return f, pilot

    def _middle(self) -> list[slice]:
        return [slice(s := max(0, n - _SAMPLE_SIDE) // 2, s + _SAMPLE_SIDE) for n in self.size]

    def samples(self, axis: int) -> list[Window]:
        """A few slabs, spread along an axis."""
        places = slab_dct.slabs_of(self.size[axis])
        picks = ((torch.arange(_SAMPLES) + 0.5) * len(places) / _SAMPLES).long().unique()
        middle = self._middle()
        return [
            (*middle[:axis], slice(first, last + 1), *middle[axis + 1 :])
            for first, *_, last in places[picks].tolist()
        ]

    def _fit_curve(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The noise at each brightness, up to a factor."""
        if min(self.size) < 2:
            return None
        pairs = [_finest(*self.read(window)) for window in self.samples(0)]
        energy, tone = (torch.cat(x).flatten().numpy() for x in zip(*pairs, strict=True))
        if not energy.any():
            return None
        # Half of the edges follow the voxels and half the range, for a few bright specks on black.
        shares = np.linspace(0, 1, _BINS // 2 + 1)
        edges = np.union1d(
            np.quantile(tone, shares[1:-1]),
            np.interp(shares, (0, 1), np.quantile(tone, (0, 0.999)))[1:-1],
        )
        bins = np.searchsorted(edges, tone)
        relative = energy / energy.mean()
        count, at, power = (np.bincount(bins, x, _BINS) for x in (None, tone, relative))
        full = count >= min(200, count.max())
        return at[full] / count[full], np.sqrt(power[full] / count[full]).clip(0.2, 5)

    def _slice_factors(self) -> Tensor:
        """The noise of each slice that its brightness does not explain."""
        if self.curve is None:
            return torch.ones(self.size[0])
        ratios = []
        for z in range(self.size[0] - 1):
            energy, tone = _finest(*self.read((slice(z, z + 2), *self._middle()[1:])))
            ratios.append(energy.mean() / self._by_brightness(tone[None]).square().mean())
        levels = slice_similarity.per_slice(torch.stack(ratios)).sqrt()
        return (levels / levels[levels > 0].median()).nan_to_num(1)

    def _by_brightness(self, pilot: Tensor) -> Tensor:
        if self.curve is None:
            return pilot.new_ones(1, 1, 1, 1)
        factors = torch.empty_like(pilot[:, :1])
        for row, plane in zip(factors.numpy(), pilot, strict=True):
            row[0] = np.interp(plane.mean(0), *self.curve)
        return factors

    def spread(self, window: Window, pilot: Tensor) -> tuple[Tensor, Tensor]:
        """The factors on the noise of a block: by slice, and by slice and brightness."""
        factors = self.factors[window[0], None, None, None]
        factors = factors[:1] if (factors == 1).all() else factors
        return factors, factors * self._by_brightness(pilot)
