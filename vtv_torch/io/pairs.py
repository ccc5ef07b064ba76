"""Folders of clean and degraded pictures that belong together."""

from collections import Counter
from pathlib import Path

import numpy as np

from ..arrays.ranges import nominal_range, value_range
from ..common.ranges import Range
from .files import list_images, stem_of

_SAME_UNITS = 8.0  # the most by which the brightness of a pair may differ in the same units


def paired_files(clean: str | Path, degraded: str | Path) -> list[tuple[Path, ...]]:
    """Pair the files of two folders by their names, less the suffix."""
    targets, inputs = list_images(clean), list_images(degraded)
    for paths, others in ((targets, inputs), (inputs, targets)):
        stems = Counter(stem_of(path) for path in others)
        for path in paths:
            if stems[stem_of(path)] != 1:
                raise ValueError(
                    f"{path}: has {stems[stem_of(path)]} partners in {others[0].parent}, not 1"
                )
    by_stem = {stem_of(path): path for path in inputs}
    return [(path, by_stem[stem_of(path)]) for path in targets]


def shared_ranges(clean: np.ndarray, degraded: np.ndarray) -> tuple[Range, Range]:
    """The range of each: one for both, unless their types plainly count in different units."""
    clean, degraded = clean.ravel(), degraded.ravel()
    sizes = [float(np.abs(x, dtype=np.float64).mean()) for x in (clean, degraded)]
    if clean.dtype != degraded.dtype and max(sizes) > _SAME_UNITS * min(sizes):
        return nominal_range(clean), nominal_range(degraded)
    scale = value_range(degraded)
    return scale, scale
