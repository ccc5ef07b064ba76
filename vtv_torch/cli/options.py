"""The kernel and the mask that the arguments name."""

from argparse import Namespace

import numpy as np
from torch import Tensor

from ..arrays.job import Observer
from ..arrays.psf import is_deep, prepare_kernel
from ..io import read_picture
from ..io.convert import as_shown
from ..io.files import naming
from ..io.kernel_files import read_stored
from ..kernels import gaussian_kernel, motion_kernel


def load_kernel(args: Namespace, observer: Observer, stack: bool = False) -> Tensor | None:
    """For a grey ``stack``, three planes are slices, and otherwise colours."""
    if getattr(args, "kernel", None) is not None:
        with naming(args.kernel):
            return prepare_kernel(read_stored(args.kernel), args.kernel_as_is, observer, stack)
    if getattr(args, "motion", None) is not None:
        return motion_kernel(*args.motion)
    if getattr(args, "gaussian", None) is not None:
        kernel = gaussian_kernel(args.gaussian)
        return kernel[None] if kernel.ndim == 3 else kernel
    return None


def reads_differently_for_stacks(args: Namespace) -> bool:
    shape = () if getattr(args, "kernel", None) is None else read_stored(args.kernel).shape
    return is_deep(shape, stack=True) != is_deep(shape, stack=False)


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
