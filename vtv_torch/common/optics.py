"""The image of a point under a microscope: the scalar Debye integral, with a uniform pupil."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .checks import check_count, check_number

# The default reach, in distances to the first zero: along the axis and across it.
_WIDE_FIELD, _CONFOCAL = (6.0, 10.0), (2.4, 3.0)
_RADII = 32  # samples of the radial profile in each Airy radius
_MOST_SIDE = 1025
_AIR, _WATER, _OIL = 1.0, 1.33, 1.515  # refractive indices


def usual_immersion(na: float, name: str = "immersion") -> float:
    """The refractive index that an objective of this aperture is made for.

    An aperture is below its medium's index, so only oil reaches 1.33. ``name`` is the argument
    that must give the index where the aperture does not tell it.
    """
    check_number(na, "na")
    if _AIR <= na < _WATER:
        raise ValueError(
            f"an objective with an NA of {na:g} may be for water ({_WATER}), silicone (1.41),"
            f" glycerol (1.47) or oil ({_OIL}); give that refractive index as {name}"
        )
    return _AIR if na < _AIR else _OIL


@dataclasses.dataclass(frozen=True)
class Objective:
    """`kernels.microscope_psf` describes the fields."""

    na: float
    wavelength: float
    immersion: float
    confocal: bool

    def __post_init__(self) -> None:
        for name in ("na", "wavelength", "immersion"):
            check_number(getattr(self, name), name)
        if not 1 <= self.immersion <= 2:
            raise ValueError(f"immersion is a refractive index, from 1 to 2; got {self.immersion}")
        if self.na >= self.immersion:
            raise ValueError(
                f"an NA of {self.na:g} cannot exist: it must be below the immersion's index,"
                f" {self.immersion:g}"
            )
        if not 100 <= self.wavelength <= 20_000:
            raise ValueError(f"wavelength is in nm, from 100 to 20000; got {self.wavelength:g}")

    @property
    def airy_radius(self) -> float:
        """In µm."""
        return 0.61e-3 * self.wavelength / self.na

    @property
    def axial_zero(self) -> float:
        """The distance from the focus to the first minimum along the axis, in µm."""
        return 1e-3 * self.wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    def psf(self, spacing: Sequence[float], shape: Sequence[int] | None) -> Tensor:
        """In float64, and at any scale."""
        shape = self._shape(spacing, shape)
        depth, dz = (shape[0], spacing[0]) if len(shape) == 3 else (1, 0)
        y, x = (self._within_pixels(shape[i], spacing[i]) for i in (-2, -1))
        at = torch.hypot(y[:, :, None, None], x) * (_RADII / self.airy_radius)
        radii = torch.arange(int(at.max()) + 2, dtype=at.dtype) * (self.airy_radius / _RADII)
        profiles = self._intensity(radii, (torch.arange(depth, dtype=at.dtype) - depth // 2) * dz)
        below, share = at.long(), at.frac()
        planes = [torch.lerp(p[below], p[below + 1], share).mean((1, 3)) for p in profiles]
        return torch.stack(planes).reshape(*shape)

    def default_shape(self, spacing: Sequence[float]) -> list[int]:
        if not hasattr(spacing, "__len__") or len(spacing) not in (2, 3):
            raise ValueError(f"spacing is (dz, dy, dx) or (dy, dx), in µm; got {spacing!r:.60}")
        for side in spacing:
            check_number(float(side), "each side of spacing")
        if max(spacing[-2:]) > 30 * self.airy_radius:
            raise ValueError(
                f"pixels of {max(spacing[-2:]):g} µm are far wider than the Airy radius of"
                f" {self.airy_radius:.2g} µm: the spacing is in µm, at the specimen"
            )
        along, across = _CONFOCAL if self.confocal else _WIDE_FIELD
        reach = [along * self.axial_zero, *[across * self.airy_radius] * 2][-len(spacing) :]
        return [2 * math.ceil(r / side) + 1 for r, side in zip(reach, spacing, strict=True)]

    def _shape(self, spacing: Sequence[float], shape: Sequence[int] | None) -> Sequence[int]:
        usual = self.default_shape(spacing)
        shape = usual if shape is None else shape
        if len(shape) != len(spacing):
            raise ValueError(f"shape needs a side for each of spacing; got {shape} and {spacing}")
        for side in shape:
            check_count(side, "each side of shape")
        if max(shape) > _MOST_SIDE:
            raise ValueError(f"the PSF would have the shape {tuple(shape)}: is spacing in µm?")
        return shape

    def _within_pixels(self, count: int, side: float) -> Tensor:
        """``(count, points)``: even positions within each pixel, about 6 to an Airy radius."""
        points = math.ceil(6 * side / self.airy_radius)
        offsets = (torch.arange(points, dtype=torch.float64) + 0.5) / points - 0.5
        return (torch.arange(count)[:, None] - count // 2 + offsets) * side

    def _intensity(self, radii: Tensor, depths: Tensor) -> Tensor:
        """``(depths, radii)``, by Gauss–Legendre quadrature over the pupil's radius."""
        turns = radii[-1] / self.airy_radius + 2 * depths.abs().max() / self.axial_zero
        nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(32 + 3 * int(turns)))
        pupil, k = (nodes + 1) / 2, 2e3 * math.pi / self.wavelength
        defocus = k * depths[:, None] * (self.immersion**2 - (self.na * pupil) ** 2).sqrt()
        rings = (weights * pupil)[:, None] * torch.special.bessel_j0(
            k * self.na * pupil[:, None] * radii
        )
        intensity = (defocus.cos() @ rings).square() + (defocus.sin() @ rings).square()
        return intensity.square() if self.confocal else intensity
