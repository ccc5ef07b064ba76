"""What a model needs of a tile for its seams not to show."""

import math
from typing import NamedTuple

from .settings import Settings

_LEAST, _LEAST_IN_COLOR = 32, 48  # colour differences are smoothed from further away
_WITH_A_METER = 48  # whose coarse scales pass on little from afar
_PER_REACH = 0.7  # the shipped models' seams are then under 0.002, at σ up to 75 of 255
_BLOCK_SIDE, _OF_BLOCKS = 104, 12


class Tiling(NamedTuple):
    halo: int = _LEAST  # the context on each side of a tile
    alignment: int = 1  # tiles begin at multiples of this, so that they halve as the whole does
    block_side: int | None = None  # for volumes: that of a cube with the most voxels for a block
    periodic: bool = False  # then the picture is one tile
    is_grid: bool = False  # whether all tiles but the last keep parts of one size

    @classmethod
    def of(cls, settings: Settings, iterations: int, filter_side: int) -> "Tiling":
        """An iteration sees as far as its filters and its gate. Those reaches add as squares."""
        periodic = settings.boundary != "open"
        if settings.dims == 3:
            return cls(_OF_BLOCKS, 2 ** (settings.scales - 1), _BLOCK_SIDE, periodic)
        if settings.meter:  # its coarsest scale takes the brightness from one more halving
            return cls(_WITH_A_METER, 2**settings.scales, None, periodic)
        step = filter_side + settings.gate_window * bool(settings.gate)
        steps = sum(count * 4**scale for scale, count in enumerate(settings.counts(iterations)))
        least = _LEAST_IN_COLOR if settings.color else _LEAST
        halo = max(least, math.ceil(_PER_REACH * step * math.sqrt(steps)))
        return cls(halo, 2 ** (settings.scales - 1), None, periodic)
