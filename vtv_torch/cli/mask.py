"""The mask that the arguments name."""

from argparse import Namespace

import numpy as np

from ..io import read_picture
from ..io.convert import as_shown


def load_holes(args: Namespace) -> np.ndarray | None:
    """``(planes, H, W)``, true where the file has white, or 1."""
    if args.mask is None:
        return None
    picture, *others = read_picture(args.mask, args.max_megapixels)
    if others:
        raise ValueError(f"{args.mask}: a mask is one picture or stack, and this file has several")
    picture = as_shown(picture, [])
    pixels = picture.upright(picture.pixels)
    marks = pixels[..., : picture.colors.shape[-1]].max(-1)
    top = float(np.nanmax(marks))
    half = 0.5 if top <= 1 else 127.5 if top <= 255 else top / 2
    missing = marks > half
    if picture.alphas:  # transparent white marks nothing
        missing &= pixels[..., picture.alphas[0]] > 0
    if missing.all():
        raise ValueError(f"{args.mask}: white marks what to fill, and this mask leaves nothing")
    return missing
