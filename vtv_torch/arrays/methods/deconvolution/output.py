"""From the restored floats to the caller's type, with the flux that the data have."""

from typing import Any

import numpy as np

from ...image import Pixels
from ...report import note
from ...rounding import stored
from .observation import Observation

# Of the flux: a few highlights of any 8-bit photograph overshoot. More is logged, or warned of.
_SLIGHT, _NOTICEABLE = 0.0002, 0.002
_CLIPPED = 0.01  # of the flux, which may lie in clipped pixels
_SLAB = 1 << 22  # values that are converted at a time


def flux_sums(image: Pixels, result: np.ndarray, seen: Observation) -> np.ndarray:
    """For each colour: the pixels that were read, those clipped, and the sums before and after."""
    sums, missing = [], image.missing()
    for color in range(result.shape[-1]):
        source = image.source[..., color]
        read: Any = True if missing is None else ~missing[..., color % missing.shape[-1]]
        count, clipped = source.size if read is True else np.count_nonzero(read), 0
        if seen.clipping is not None:
            level = seen.clipping * seen.range.span + seen.range.black
            clipped = int(np.count_nonzero((source >= level * (1 - 1e-6)) & read))
        totals = (x.sum(where=read, dtype=np.float64) for x in (source, result[..., color]))
        sums.append([count, clipped, *totals])
    return np.array(sums, np.float64)


def keep_flux(result: np.ndarray, sums: np.ndarray, seen: Observation, dark: float) -> None:
    """Scale what lies above ``dark``, so that each colour has the data's sum.

    The solve keeps the flux but at the frame's edge, where it has to guess what came from outside.
    """
    for color, (count, clipped, before, after) in enumerate(sums.tolist()):
        wanted, found = seen.scaled(before / max(count, 1)) - dark, after / max(count, 1) - dark
        has_lost = clipped * ((seen.clipping or dark) - dark) > _CLIPPED * count * wanted
        if wanted > 0 and found > 0 and not has_lost:
            restored = result[..., color]
            restored -= dark
            restored *= wanted / found
            restored += dark


def write(image: Pixels, result: np.ndarray, seen: Observation) -> None:
    """``result`` is on the range of ``seen``."""
    dtype, (black, span) = image.target.dtype, seen.range
    info: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    lowest = -np.inf if seen.lowest is None else min(0.0, seen.lowest * span + black)
    rows, lost, total = max(1, _SLAB // result[0].size), 0.0, 0.0
    for window in (np.s_[at : at + rows] for at in range(0, len(result), rows)):
        part = image.cut(window)
        values = np.maximum(result[window].astype(np.float64) * span + black, lowest)
        values = values if part.nodata is None else np.where(part.nodata, 0, values)
        held = values.clip(float(info.min), float(info.max))
        beyond = abs(values - held)
        lost += beyond.sum(where=(beyond > 0.5) & (part.source < info.max))
        total += abs(held).sum()
        part.target[...] = stored(held, dtype, part.source, part.nodata)
    if (share := lost / max(total + lost, 1e-300)) > _SLIGHT * (dtype == np.uint8):
        text = f"the result is clipped to what {dtype.name} holds, which takes {100 * share:.2g}%"
        doubtful = dtype != np.uint8 or (share > _NOTICEABLE and seen.clipping is None)
        note(f"{text} of its flux; a floating-point input keeps it", doubtful=doubtful)
