"""The model, kernel and mask that the arguments name."""

import functools
from argparse import Namespace

import numpy as np
import torch
from torch import Tensor

from ..io import read_kernel, read_picture
from ..kernels import gaussian_kernel, motion_kernel
from ..layer import VTVSplitBregman


def load_model(name: str) -> VTVSplitBregman:
    layer = VTVSplitBregman() if name == "fixed" else VTVSplitBregman.from_pretrained(name)
    return layer.requires_grad_(False)


@functools.cache
def default_model(blurred: bool, color: bool) -> VTVSplitBregman:
    return load_model("deblur" if blurred else "color" if color else "gray")


def load_kernel(args: Namespace) -> Tensor | None:
    if getattr(args, "kernel", None) is not None:
        return read_kernel(args.kernel)
    if getattr(args, "motion", None) is not None:
        return motion_kernel(*args.motion)
    if getattr(args, "gaussian", None) is not None:
        return gaussian_kernel(args.gaussian)
    return None


def load_mask(args: Namespace) -> Tensor | None:
    """``(H, W)``, true where a pixel is observed. The file has white, or 1, where one is not."""
    if args.mask is None:
        return None
    picture, *others = read_picture(args.mask, args.max_megapixels)
    if others or len(picture.pixels) > 1:
        raise ValueError(f"{args.mask}: a mask is a single picture, and this file has several")
    pixels = picture.upright(picture.pixels)[0]
    marks = pixels[..., : picture.colors.shape[-1]].max(-1)
    top = float(np.nanmax(marks))
    half = 0.5 if top <= 1 else 127.5 if top <= 255 else top / 2
    missing = marks > half
    if picture.space != "cmyk" and pixels.shape[-1] in (2, 4):  # transparent white marks nothing
        missing &= pixels[..., -1] > 0
    if missing.all():
        raise ValueError(f"{args.mask}: white marks what to fill, and this mask leaves nothing")
    return torch.from_numpy(~missing)
