"""The kernel and the mask that the arguments name."""

from argparse import Namespace

import numpy as np
from torch import Tensor

from ..io import read_kernel_values, read_picture
from ..io.convert import as_shown
from ..io.files import naming
from ..kernels import gaussian_kernel, motion_kernel
from ..pictures.job import Observer
from ..pictures.psf import prepare_kernel


def load_kernel(args: Namespace, observer: Observer) -> Tensor | None:
    if getattr(args, "kernel", None) is not None:
        with naming(args.kernel):
            return prepare_kernel(read_kernel_values(args.kernel), args.kernel_as_is, observer)
    if getattr(args, "motion", None) is not None:
        return motion_kernel(*args.motion)
    if getattr(args, "gaussian", None) is not None:
        return gaussian_kernel(args.gaussian)
    return None


def load_holes(args: Namespace) -> np.ndarray | None:
    """``(H, W)``, true where the file has white, or 1."""
    if args.mask is None:
        return None
    picture, *others = read_picture(args.mask, args.max_megapixels)
    if others or len(picture.pixels) > 1:
        raise ValueError(f"{args.mask}: a mask is a single picture, and this file has several")
    picture = as_shown(picture, [])
    pixels = picture.upright(picture.pixels)[0]
    marks = pixels[..., : picture.colors.shape[-1]].max(-1)
    top = float(np.nanmax(marks))
    half = 0.5 if top <= 1 else 127.5 if top <= 255 else top / 2
    missing = marks > half
    if picture.alphas:  # transparent white marks nothing
        missing &= pixels[..., picture.alphas[0]] > 0
    if missing.all():
        raise ValueError(f"{args.mask}: white marks what to fill, and this mask leaves nothing")
    return missing
