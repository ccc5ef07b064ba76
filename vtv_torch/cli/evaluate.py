"""``vtv evaluate``: PSNR, SSIM and time of a model on a folder of clean pictures."""

import csv
import time
from argparse import Namespace

import numpy as np
import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from ..common.atomic import atomic_path
from ..io import list_images, read_image
from ..io.files import naming
from ..kernels import blur, trim
from ..metrics import psnr
from .options import load_kernel, load_model
from .terminal import check_free, progress_bar, show_table

_HEADER = ("image", "input_psnr", "psnr", "ssim", "ms")
_DIGITS = (2, 3, 4, 1)
_SSIM_WINDOW = 11


def _ssim(image: Tensor, reference: Tensor) -> float:
    """As Wang et al. (2004) define it, averaged over channels."""
    if min(image.shape[1:]) < _SSIM_WINDOW:
        return float("nan")
    return structural_similarity(
        image.numpy(), reference.numpy(), data_range=1.0, channel_axis=0,
        gaussian_weights=True, use_sample_covariance=False,
    )  # fmt: skip


def run(args: Namespace) -> int:
    check_free([args.csv] if args.csv else [], args.overwrite)
    model, kernel, paths = load_model(args.model), load_kernel(args), list_images(args.data)
    images = [read_image(path) for path in paths]
    periodic, sigma = model.options.boundary == "periodic", args.sigma / 255
    noise = torch.Generator().manual_seed(args.seed)
    model(torch.zeros(model.channels or 1, 16, 16))  # loads the kernels, which is not to be timed

    scores = []
    with progress_bar() as bar:
        for path, clean in zip(paths, bar.track(images, description="evaluate"), strict=True):
            with naming(path):
                degraded = clean = clean.expand(model.channels or -1, -1, -1)
                if kernel is not None:
                    degraded = blur(clean, kernel, periodic)
                    clean = clean if periodic else trim(clean, kernel)
                degraded = degraded + sigma * torch.randn(degraded.shape, generator=noise)
                start = time.perf_counter()
                restored = model(degraded, "auto" if args.blind else sigma, kernel).clamp(0, 1)
                ms = 1000 * (time.perf_counter() - start)
            before, after = psnr(degraded, clean).item(), psnr(restored, clean).item()
            scores.append((before, after, _ssim(restored, clean), ms))

    names = [*(path.name for path in paths), "mean"]
    rows = [
        [name, *(f"{value:.{digits}f}" for value, digits in zip(row, _DIGITS, strict=True))]
        for name, row in zip(names, [*scores, np.mean(scores, axis=0)], strict=True)
    ]
    show_table(f"{args.model}, sigma {args.sigma:g}", _HEADER, rows)
    if args.csv:
        with (
            atomic_path(args.csv, args.overwrite) as scratch,
            scratch.open("w", encoding="utf-8", newline="") as file,
        ):
            csv.writer(file).writerows([_HEADER, *rows])
    return 0
