"""How much error JPEG has left in a picture, from the steps that its coefficients lie on.

JPEG clears the highest frequencies, which is where white noise is looked for. Deblurring then takes
its errors for signal, and amplifies them. The pixels tell, so a JPEG saved as PNG is found too.
"""

import statistics

import torch
from torch import Tensor

from ..solver.color import LUMA
from .white_noise import cosines

_SIDE = 8
# The steps of the lowest frequencies in the JPEG standard's example table, which is quality 50.
_STEPS = ((16, 11, 10, 16), (12, 12, 14, 19), (14, 13, 16, 24), (14, 17, 22, 29))
_SIGMA, _POWER = 5.5 / 255, 0.65  # the σ that deblurs best at that quality, and how it follows
_MOST_VALUES = 2000


def level_of_quality(quality: int) -> float:
    """What `compression_level` finds at a quality of 50 or more, on the scale of libjpeg."""
    return _SIGMA * (2 - quality / 50) ** _POWER


def compression_level(image: Tensor) -> float:
    """The white noise that JPEG's errors in ``(C, H, W)`` on [0, 1] amount to, or 0 if none."""
    if min(image.shape[1:]) < 4 * _SIDE:
        return 0.0
    weights = image.new_tensor(LUMA if len(image) == 3 else [1] + [0] * (len(image) - 1))
    light = 255 * torch.einsum("c,chw->hw", weights, image.nan_to_num(0, 0, 0))
    basis = cosines(_SIDE, light)
    light = light[_grid_offset(light.T, basis) :, _grid_offset(light, basis) :]
    blocks = light.unfold(0, _SIDE, _SIDE).unfold(1, _SIDE, _SIDE).flatten(0, 1)
    coefficients = basis[:4] @ blocks @ basis[:4].T
    scales = [
        step / _STEPS[i][j]
        for i in range(4)
        for j in range(4)
        if (i or j) and (step := _step(coefficients[:, i, j]))
    ]
    return _SIGMA * statistics.median(scales) ** _POWER if len(scales) >= 2 else 0.0


def _grid_offset(rows: Tensor, basis: Tensor) -> int:
    """Where the blocks begin along the rows: there they have the least of high frequencies."""
    rows = rows[:: len(rows) // 256 + 1]
    high = (rows.unfold(1, _SIDE, 1) @ basis[5:].T).abs().log1p().mean((0, 2))
    return int(high[: len(high) // _SIDE * _SIDE].reshape(-1, _SIDE).mean(0).argmin())


def _step(values: Tensor) -> int:
    """The largest step whose multiples the values lie at, but for the pixels' rounding; or 0."""
    values = values[values.abs() > 1.2]
    values = values[:: len(values) // _MOST_VALUES + 1]
    if len(values) < 30:
        return 0
    steps = torch.arange(2, 100, dtype=values.dtype)[:, None]
    off = (values - steps * (values / steps).round()).abs()
    fits = (off < (steps / 4).clamp_max(0.8)).to(values.dtype).mean(1) > 0.78
    return int(steps[fits].max()) if fits.any() else 0
