"""Recognise a raw colour mosaic, whose pattern a denoiser would wipe out."""

import numpy as np
import torch
from torch import Tensor

_PERIODS = range(2, 7)
_WHOLE = 60  # a spectrum whose side is a multiple of this has every period's carriers as its points
# Colour that changes over the picture shows in small blocks, and a faint tint in a large one.
_SIDES = _WHOLE, 8 * _WHOLE
_PIXELS, _LEAST_SIDE = 250_000, 24  # in the blocks of each size; and of a plane
_RING = 3, 5  # the distances at which a carrier is compared, in the block's own frequencies
_SIGNIFICANT = 4.0  # times the greatest power there
# The least shares of all power, in one carrier and in all. A sensor's own pattern, or what
# demosaicing leaves, is fainter, and goes with the noise.
_OF_ONE, _OF_ALL = 3e-4, 0.01
_MOST = 0.97  # of the carriers' power, which the shortest period must explain


def sites(period: int) -> list[tuple[slice, slice]]:
    return [np.s_[y::period, x::period] for y, x in np.ndindex(period, period)]


def _spectrum(plane: np.ndarray, h: int, w: int) -> Tensor:
    """The mean power of blocks spread over the plane. Each counts alike, so that no few decide."""
    steps = (max(n // 2, round(n * (plane.size / _PIXELS) ** 0.5)) for n in (h, w))
    blocks = np.lib.stride_tricks.sliding_window_view(plane, (h, w))
    starts = (np.s_[(n - 1) % k // 2 :: k] for n, k in zip(blocks.shape, steps, strict=False))
    values = torch.from_numpy(blocks[*starts].astype(np.float64)).flatten(0, 1)
    values = values.where(values.isfinite(), torch.nan)
    values = (values - values.nanmean((1, 2), keepdim=True)).nan_to_num()
    values = (values / values.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)).float()
    size = [-(-n // _WHOLE) * _WHOLE for n in (h, w)]
    window = torch.from_numpy(np.outer(np.hanning(h), np.hanning(w))).float()
    rows, columns = (torch.from_numpy(np.sin(np.pi * np.arange(n) / n) ** 2) for n in size)
    # A photograph's spectrum is about flat under this Laplacian.
    power = torch.fft.fft2(values * window, size).abs().square() * (rows[:, None] + columns).float()
    return (power / power.sum((1, 2), keepdim=True).clamp_min(1e-30)).mean(0)


def _carriers(power: Tensor, period: int, h: int, w: int) -> np.ndarray:
    """``(period, period)``: their power where it stands out, and otherwise 0."""
    offsets, (height, width) = np.arange(-_RING[1], _RING[1] + 1), power.shape
    rows, columns = (
        (np.arange(period)[:, None] * (n // period) + np.rint(offsets * n / side).astype(int)) % n
        for n, side in ((height, h), (width, w))
    )
    near = power.numpy()[rows[:, None, :, None], columns[None, :, None, :]]
    ring = np.maximum.outer(abs(offsets), abs(offsets)) >= _RING[0]
    own = near[..., _RING[1], _RING[1]]
    own[0, 0] = 0
    return own * (own > _SIGNIFICANT * near[..., ring].max(-1) + _OF_ONE)


def lattice_period(plane: np.ndarray) -> int:
    """That of a pattern that runs through ``(H, W)`` along both axes, or 1 if there is none.

    Colour modulates a mosaic at the multiples of the pattern's frequency. Stripes use one axis.
    """
    if min(plane.shape) < _LEAST_SIDE:
        return 1
    found = dict.fromkeys(_PERIODS, 0.0)
    for h, w in {(min(plane.shape[0], side), min(plane.shape[1], side)) for side in _SIDES}:
        power = _spectrum(plane, h, w)
        for period in _PERIODS:
            peaks = _carriers(power, period, h, w)
            found[period] += peaks.sum() * (peaks[1:].any() and peaks[:, 1:].any())
    least = max(_MOST * max(found.values()), _OF_ALL)
    return min((x for x in found if found[x] > least), default=1)
