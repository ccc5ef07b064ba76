"""The mask that the arguments name."""

from argparse import Namespace

import numpy as np

from ..io import Picture, read_picture
from ..io.convert import as_shown
from ..io.files import naming

# JPEG's ringing around a white mark stays under about this share of white.
_RINGING = 1 / 16
# The share of the pixels that may be shaded. Soft edges take less, and a photograph nearly all.
_MOST_SHADED = 0.25
# Up to here, whole numbers are labels: a soft edge would need more levels.
_FEW_LEVELS = 16


def load_holes(args: Namespace) -> np.ndarray | None:
    """``(planes, H, W)``, true where the file marks a pixel."""
    if args.mask is None:
        return None
    picture, *others = read_picture(args.mask, args.max_megapixels)
    with naming(args.mask):
        if others:
            raise ValueError("a mask is one picture or stack, and this file has several")
        holes = _marks(as_shown(picture, []))
        if holes.all() or not holes.any():
            raise ValueError(
                f"this mask {'leaves' if holes.any() else 'marks'} nothing; mark what to fill in"
                " white on black, or in any colour on a transparent layer"
            )
    return holes


def _marks(picture: Picture) -> np.ndarray:
    colors, nodata = picture.upright(picture.colors), picture.nodata()
    levels = np.nan_to_num(colors.max(-1).astype(np.float32), posinf=0).clip(0)
    if nodata is not None:
        levels[picture.upright(nodata)[..., 0]] = 0
    if picture.alphas:
        painted = picture.upright(picture.pixels)[..., picture.alphas[0]] > 0
        if painted.mean() < 0.5:  # a transparent layer, with strokes of any colour
            return painted
        levels[~painted] = levels[painted].min() if np.ptp(levels[painted]) else 0
    if not np.ptp(levels):
        return levels > 0
    levels -= levels.min()
    top, corner = levels.max(), levels[:, :-1, :-1]
    flat = (corner == levels[:, 1:, :-1]) & (corner == levels[:, :-1, 1:])
    shaded = ~flat & (np.minimum(corner, top - corner) > _RINGING * top)
    if np.count_nonzero(shaded) > _MOST_SHADED * corner.size:
        raise ValueError("this is a photograph, not a mask: much of it is in shades of grey")
    # Each label covers an area somewhere. The levels of a soft edge, or of ringing, do not.
    values = np.unique(levels)
    are_few = top <= _FEW_LEVELS and not (values % 1).any()
    are_labels = are_few or np.isin(values, corner[flat]).mean() > 0.9
    return levels > (0 if are_labels else top / 2)
