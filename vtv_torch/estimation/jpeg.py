"""How much error JPEG has left in a picture, from the steps that its coefficients lie on.

JPEG clears the highest frequencies, which is where white noise is looked for. Deblurring then takes
its errors for signal, and amplifies them. The pixels tell, so a JPEG saved as PNG is found too.
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solver.color import LUMA
from .white_noise import cosines

SIDE = 8
# The JPEG standard's example table for brightness, which is quality 50.
_STEPS = (
    (16, 11, 10, 16, 24, 40, 51, 61),
    (12, 12, 14, 19, 26, 58, 60, 55),
    (14, 13, 16, 24, 40, 57, 69, 56),
    (14, 17, 22, 29, 51, 87, 80, 62),
    (18, 22, 37, 56, 68, 109, 103, 77),
    (24, 35, 55, 64, 81, 104, 113, 92),
    (49, 64, 78, 87, 103, 121, 120, 101),
    (72, 92, 95, 98, 112, 100, 103, 99),
)
_SIGMA, _POWER = 5.5 / 255, 0.65  # the σ that deblurs best at that quality, and how it follows
_COARSE, _DEBLOCKING = 0.97, 7 / 255  # the least scale that is deblocked; and σ at quality 50


class Quantisation(NamedTuple):
    scale: float  # of the steps, beside those at quality 50
    top: int  # where the first whole block begins
    left: int

    @property
    def sigma(self) -> float:
        """The white noise at which a denoiser best removes its errors."""
        return _DEBLOCKING * self.scale**0.6

    def clamp(self, change: Tensor, share: float) -> Tensor:
        """A change of brightness ``(H, W)``, with no coefficient over this share of its step."""
        (height, width), basis = change.shape, cosines(SIDE, change)
        top, left = -self.top % SIDE, -self.left % SIDE
        padded = F.pad(
            change[None],
            (left, -(width + left) % SIDE, top, -(height + top) % SIDE),
            "replicate",
        )[0]
        blocks = padded.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE)
        limit = (change.new_tensor(_STEPS) * self.scale).clamp_max(255) * (share / 255)
        blocks = basis.T @ (basis @ blocks @ basis.T).clamp(-limit, limit) @ basis
        return blocks.transpose(1, 2).reshape(padded.shape)[top:, left:][:height, :width]


def level_of_quality(quality: int) -> float:
    """What `compression_level` finds at a quality of 50 or more, on the scale of libjpeg."""
    return _SIGMA * (2 - quality / 50) ** _POWER


def luma(image: Tensor) -> Tensor:
    weights = image.new_tensor(LUMA if len(image) == 3 else [1] + [0] * (len(image) - 1))
    return torch.einsum("c,chw->hw", weights, image)


def compression_level(image: Tensor) -> float:
    """The white noise that JPEG's errors in ``(C, H, W)`` on [0, 1] amount to, or 0 if none."""
    if min(image.shape[1:]) < 4 * SIDE:
        return 0.0
    light = 255 * luma(image.nan_to_num(0, 0, 0))
    blocks = _blocks(light, _grid_offset(light.T, 256), _grid_offset(light, 256))
    steps = torch.arange(2, 100, dtype=light.dtype)
    scales = _scales(blocks, lambda x: _step(x, 1.2, steps, (steps / 4).clamp_max(0.8), 2000))
    return _SIGMA * statistics.median(scales) ** _POWER if len(scales) >= 2 else 0.0


def find_coarse(image: Tensor) -> Quantisation | None:
    """Of ``(C, H, W)`` on [0, 1], if it is a JPEG of quality 50 or less."""
    if min(image.shape[1:]) < 4 * SIDE:
        return None
    light = 255 * luma(image.nan_to_num(0, 0, 0))
    top, left = _grid_offset(light.T, 48), _grid_offset(light, 48)
    # Clipping to black or white has moved the coefficients off their steps.
    clipped = _blocks(((image <= 0) | (image >= 1)).any(0), top, left).flatten(1).sum(1)
    blocks = _blocks(light, top, left)[clipped <= clipped.float().quantile(0.2)]
    steps = torch.arange(6, 256, dtype=light.dtype)
    tolerance = (steps / 40).clamp_min(0.7)

    def step_of(values: Tensor) -> int:  # a gradient has one value in all blocks
        is_varied = values.min() < -4 and values.max() > 4
        return _step(values, 4, steps, tolerance, 100) if is_varied else 0

    scales = _scales(blocks, step_of)
    scale = statistics.median(scales or [0])
    agreeing = sum(abs(x - scale) < 0.35 * scale for x in scales)
    is_coarse = scale > _COARSE and agreeing >= max(2, 0.6 * len(scales))
    return Quantisation(scale, top, left) if is_coarse else None


def _blocks(plane: Tensor, top: int, left: int) -> Tensor:
    return plane[top:, left:].unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).flatten(0, 1)


def _scales(blocks: Tensor, step_of: Callable[[Tensor], int]) -> list[float]:
    """Those of the lowest frequencies' steps that are found, beside the steps at quality 50."""
    basis = cosines(SIDE, blocks)[:4]
    coefficients = basis @ blocks @ basis.T
    return [
        step / _STEPS[i][j]
        for i in range(4)
        for j in range(4)
        if (i or j) and (step := step_of(coefficients[:, i, j]))
    ]


def _grid_offset(rows: Tensor, most: int) -> int:
    """Where the blocks begin along the rows: there they have the least of high frequencies."""
    rows = rows[:: len(rows) // most + 1]
    high = (rows.unfold(1, SIDE, 1) @ cosines(SIDE, rows)[5:].T).abs().log1p().mean((0, 2))
    return int(high[: len(high) // SIDE * SIDE].reshape(-1, SIDE).mean(0).argmin())


def _step(values: Tensor, least: float, steps: Tensor, tolerance: Tensor, most: int) -> int:
    """The largest step whose multiples the values above ``least`` lie at; or 0."""
    values = values[values.abs() > least]
    values = values[:: len(values) // most + 1]
    if len(values) < 30:
        return 0
    multiples = (values / steps[:, None]).round()
    near = (values - steps[:, None] * multiples).abs() < tolerance[:, None]
    fits = (near & (multiples != 0)).to(values.dtype).mean(1) > 0.78
    return int(steps[fits].max()) if fits.any() else 0
