"""What a picture's spectrum says of its blur. A scene's own is smooth, and a kernel's is not."""

import math

import torch
from torch import Tensor

from ..backends.filtering import from_spectrum, to_spectrum
from ..solver.fourier import laplacian, power, transfer

_MOST_PATCHES = 64
_LOWEST, _HIGHEST = 0.1, 1.3  # radians a pixel: the mean leaks below, and noise and JPEG rule above
_FLOORS = (0.001, 0.004, 0.016, 0.06)  # to which noise may have filled a kernel's zeros


class Periodogram:
    """Welch's, on the half spectrum of overlapping square patches. Those with NaN are left out."""

    def __init__(self, plane: Tensor, side: int) -> None:
        self.size, window = (side, side), torch.hann_window(side, dtype=plane.dtype)
        window = window[:, None] * window
        patches = plane.unfold(0, side, side // 2).unfold(1, side, side // 2).flatten(0, 1)
        patches = patches[patches.isfinite().flatten(1).all(1)]
        patches = patches[:: len(patches) // _MOST_PATCHES + 1]
        patches = patches if len(patches) else plane.new_zeros(1, side, side)
        patches = (patches - patches.mean((1, 2), keepdim=True)) * window
        self.power = power(to_spectrum(patches, self.size)).mean(0).double()
        self.curvature = laplacian(self.size, self.power)  # about |ω|²
        self._taper = from_spectrum(power(to_spectrum(window, self.size)), self.size)
        self._taper /= window.square().sum()

    def passed(self, kernel: Tensor) -> Tensor:
        """``|H|²`` as it shows here: the window smooths a spectrum, and so fills its zeros."""
        correlation = from_spectrum(power(transfer(kernel, self.size)), self.size)
        return to_spectrum(correlation * self._taper, self.size).real.clamp_min(0).double()


class Ripples:
    """The log spectrum of ``(H, W)``, less all that is smooth in radius and direction."""

    def __init__(self, plane: Tensor, side: int, reach: float = _HIGHEST) -> None:
        side = min(side, *(n - 1 for n in plane.shape)) // 2 * 2
        self.spectrum, across = (Periodogram(plane.diff(dim=axis), side) for axis in (0, 1))
        squares = self.spectrum.curvature
        self.band = (squares > (_LOWEST * reach / _HIGHEST) ** 2) & (squares < reach**2)
        turn = torch.atan2(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))
        radius, turn = squares[self.band].log(), turn[self.band].double()
        waves = [wave(n * turn) for n in (2, 4) for wave in (torch.sin, torch.cos)]
        self._smooth = torch.linalg.qr(torch.stack([radius**0, radius, radius**2, *waves], 1))[0]
        total = (self.spectrum.power + across.power)[self.band]
        self.values = self._rough(total.clamp_min(1e-30).log())

    def _rough(self, x: Tensor) -> Tensor:
        return x - self._smooth @ (x @ self._smooth)

    def unexplained(self, kernel: Tensor) -> float:
        """The share of their variance that is left without this kernel's. With no blur it is 1."""
        if len(kernel) > self.spectrum.size[0]:
            return math.inf
        passed, floor = (
            x[self.band] for x in (self.spectrum.passed(kernel), self.spectrum.curvature)
        )
        left = (self.values - self._rough((passed + x * (floor + 0.25)).log()) for x in _FLOORS)
        return min(x.var().item() for x in left) / max(self.values.var().item(), 1e-30)

    def left_of_rings(self, kernel: Tensor) -> float:
        """`unexplained`, in the mean over directions, where a disc's rings stand out of noise."""
        squares = self.spectrum.curvature[self.band]
        side = self.spectrum.size[0]
        rings = torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))[self.band]
        rings = (side * rings).round().long().unique(return_inverse=True)[1]

        def variance(x: Tensor) -> float:
            return (rings.bincount(x) / rings.bincount()).var().item()

        passed = self.spectrum.passed(kernel)[self.band]
        logs = ((passed + x * (squares + 0.25)).log() for x in _FLOORS)
        return min(variance(self.values - self._rough(x)) for x in logs) / (
            variance(self.values) + 1e-30
        )

    def strongest_echo(self, most: int) -> tuple[float, float]:
        """The length and the angle of the cepstrum's lowest point: for a line, its two ends."""
        values, size = torch.zeros_like(self.spectrum.power), self.spectrum.size
        values[self.band] = self.values
        fine = (2 * size[0], 2 * size[1])  # in half pixels
        padded = values.new_zeros(fine[0], size[1] + 1)
        rows = torch.fft.fftfreq(size[0], 1 / size[0]).long()
        padded[rows, : values.shape[1]] = values
        offsets = torch.fft.fftfreq(fine[0], 1 / size[0])
        length = torch.hypot(offsets[:, None], offsets)
        cepstrum = from_spectrum(padded, fine) * ((length >= 3) & (length <= most)) * length.sqrt()
        y, x = divmod(int(cepstrum.argmin()), fine[1])
        return max(1.0, length[y, x].item()), math.degrees(math.atan2(-offsets[y], offsets[x]))
