"""DTCWT and LCHMM: shrinkage of decimated wavelet coefficients, with PyWavelets' transforms."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pywt
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from .planes import by_plane

_MODE = "periodization"  # in which the transforms are orthogonal
# The low-pass filters of the two trees. The first level has Abdelnour and Selesnick's, one sample
# apart. The others have Kingsbury's quarter-shift filter, half a sample apart.
_A, _B, _C = 0.08838834764832, 0.69587998903400, 0.01122679215254
_FIRST = (0, -_A, _A, _B, _B, _A, -_A, _C, _C, 0), (_C, _C, -_A, _A, _B, _B, _A, -_A, 0, 0)
_Q = 0.03516384, 0, -0.08832942, 0.23389032, 0.76027237, 0.58751830, 0, -0.11430184, 0, 0
_LATER = _Q, _Q[::-1]
_TREES = tuple(itertools.product((0, 1), repeat=2))  # along the rows and along the columns

_LEVELS, _GLOBAL_STEPS, _LOCAL_STEPS = 5, 20, 5  # of LCHMM
_WIDEST = 7  # the radius of its window in the finest band, which falls by one at each level
_SHIFTS = 4  # along the diagonal. With one, it is half a decibel under the paper's tables.
_QUARTILE = 0.6745  # of the normal distribution


def _on_whole_blocks(
    restore: Callable[[np.ndarray], np.ndarray], levels: int, image: Tensor
) -> Tensor:
    """Each plane is mirrored to a multiple of the coarsest level's step."""

    def padded(f: Tensor) -> Tensor:
        wide = np.pad(
            f.double().numpy(force=True), [(0, -n % 2**levels) for n in f.shape], "symmetric"
        )
        return torch.from_numpy(restore(wide)[: f.shape[0], : f.shape[1]])

    return by_plane(padded, image)


def _wavelets(level: int, tree: tuple[int, ...]) -> list[Any]:
    banks = (pywt.orthogonal_filter_bank((_LATER if level else _FIRST)[k]) for k in tree)
    return [pywt.Wavelet(filter_bank=bank) for bank in banks]


def dual_tree(f: np.ndarray, levels: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """A tight frame: each tree's low-pass band, and each level's six complex bands."""
    lows, details = [f / 2] * 4, []
    for level in range(levels):
        steps = [
            pywt.dwt2(x, _wavelets(level, t), _MODE) for x, t in zip(lows, _TREES, strict=True)
        ]
        lows, (aa, ab, ba, bb) = [x[0] for x in steps], (np.array(x[1]) for x in steps)
        details.append(np.stack([aa - bb + 1j * (ab + ba), aa + bb + 1j * (ab - ba)]) / np.sqrt(2))
    return lows, details


def from_dual_tree(lows: list[np.ndarray], details: list[np.ndarray]) -> np.ndarray:
    for level, (p, q) in reversed([*enumerate(details)]):
        bands = np.array([(q + p).real, (p + q).imag, (p - q).imag, (q - p).real]) / np.sqrt(2)
        each = zip(lows, bands, _TREES, strict=True)
        lows = [pywt.idwt2((x, tuple(own)), _wavelets(level, t), _MODE) for x, own, t in each]
    return np.sum(lows, 0) / 2


def dtcwt(image: Tensor, *, levels: int = 4, threshold: float = 20.0) -> Tensor:
    """Soft-threshold the magnitudes of the dual-tree complex wavelet transform."""

    def restore(f: np.ndarray) -> np.ndarray:
        lows, details = dual_tree(f, levels)
        return from_dual_tree(
            lows, [x * (1 - threshold / abs(x).clip(1e-12)).clip(0) for x in details]
        )

    return _on_whole_blocks(restore, levels, image)


def _densities(squares: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return np.exp(-squares / (2 * variances)) / np.sqrt(2 * np.pi * variances) + 1e-300


def mixture_steps(squares: np.ndarray, noise: float) -> Iterator[tuple[np.ndarray, float]]:
    """EM for two Gaussians of mean zero: each one's responsibilities, and the log likelihood."""
    shares, variances = 0.5, np.reshape([noise, max(2 * squares.mean() - noise, noise)], (2, 1, 1))
    for _ in range(_GLOBAL_STEPS):
        joint = shares * _densities(squares, variances)
        yield (q := joint / joint.sum(0)), np.log(joint.sum(0)).sum()
        shares = q.mean((1, 2), keepdims=True)
        variances = ((q * squares).mean((1, 2), keepdims=True) / shares).clip(1e-12)


def _shrunk_in_context(w: np.ndarray, noise: float, radius: int) -> np.ndarray:
    def mean(x: np.ndarray, side: int = 2 * radius + 1) -> np.ndarray:
        return uniform_filter(x, side, mode="wrap", axes=(-2, -1)).clip(1e-12)

    squares = w**2
    context = (9 * mean(squares, 3) - squares) / 8 > squares.mean()
    *_, (q, _) = mixture_steps(squares, noise)
    for _ in range(_LOCAL_STEPS):
        shares = mean(q)
        variances, active = (mean(q * squares) / shares).clip(noise), mean(q * context) / shares
        joint = (
            shares
            * np.where(context, active, 1 - active).clip(1e-6)
            * _densities(squares, variances)
        )
        q = (joint + 1e-300) / (joint + 1e-300).sum(0)
    return w * (q * (1 - noise / variances)).sum(0)


def lchmm(image: Tensor) -> Tensor:
    """Denoise by the local contextual hidden Markov model of Fan and Xia (2001), in ``db4``."""

    def once(f: np.ndarray) -> np.ndarray:
        details = []
        for _ in range(_LEVELS):
            f, bands = pywt.dwt2(f, "db4", _MODE)
            details.append(bands)
        noise = max((np.median(abs(details[0][2])) / _QUARTILE) ** 2, 1e-12)
        for level, bands in reversed([*enumerate(details)]):
            shrunk = tuple(_shrunk_in_context(w, noise, _WIDEST - level) for w in bands)
            f = pywt.idwt2((f, shrunk), "db4", _MODE)
        return f

    def restore(f: np.ndarray) -> np.ndarray:
        return np.mean(
            [np.roll(once(np.roll(f, k, (0, 1))), -k, (0, 1)) for k in range(_SHIFTS)], 0
        )

    return _on_whole_blocks(restore, _LEVELS, image)
