"""``vtv evaluate``: PSNR, SSIM and time of a model on clean pictures, or on pairs."""

import csv
import io
import time
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from ..arrays.models import load_model
from ..arrays.plan import Case
from ..arrays.request import Request
from ..common.atomic import write_bytes
from ..common.text import csv_cell
from ..io import Picture, list_images, read_image, read_picture
from ..io.convert import as_shown
from ..io.files import naming
from ..io.pairs import paired_files, shared_ranges
from ..kernels import blur, trim
from ..metrics import psnr
from .blur import Blur
from .console import complain
from .pipeline import Shared, process_page
from .terminal import check_free, progress_bar, show_table, telling

_HEADER = ("image", "input_psnr", "psnr", "ssim", "ms")
_DIGITS = (2, 3, 4, 1)
_SSIM_WINDOW = 11


class _Trial(NamedTuple):
    """Each picture is ``(C, H, W)``, with white at 1."""

    clean: Tensor
    degraded: Tensor
    restored: Tensor
    seconds: float

    def scores(self) -> tuple[float, ...]:
        before, after = (psnr(x, self.clean).item() for x in (self.degraded, self.restored))
        return before, after, _ssim(self.restored, self.clean), 1000 * self.seconds


def _ssim(image: Tensor, reference: Tensor) -> float:
    """As Wang et al. (2004) define it, averaged over channels."""
    if min(image.shape[1:]) < _SSIM_WINDOW:
        return float("nan")
    window = {"gaussian_weights": True, "use_sample_covariance": False}
    pair = image.numpy(), reference.numpy()
    return structural_similarity(*pair, data_range=1.0, channel_axis=0, **window)


def _simulate(path: Path, request: Request, blind: bool, noise: torch.Generator) -> _Trial:
    """Blur a clean picture, add white noise, and restore that with the layer itself."""
    model, kernel = load_model(request.model), request.kernel
    kernel = None if kernel is None else kernel.squeeze(0)
    assert isinstance(request.sigma, float)
    sigma, periodic = request.sigma / 255, getattr(model, "boundary", "open") == "periodic"
    degraded = clean = read_image(path).expand(model.channels or -1, -1, -1)
    if kernel is not None:
        degraded = blur(clean, kernel, periodic)
        clean = clean if periodic else trim(clean, kernel)
    degraded = degraded + sigma * torch.randn(degraded.shape, generator=noise)
    start = time.perf_counter()
    restored = model(degraded, "auto" if blind else sigma, kernel).clamp(0, 1)
    return _Trial(clean, degraded, restored, time.perf_counter() - start)


def _planes(pages: list[Picture]) -> np.ndarray:
    """All that is restored of a file, as ``(planes and channels, H, W)``."""
    planes = []
    for page in (as_shown(page, []) for page in pages):
        data = [c for c in range(page.pixels.shape[-1]) if c not in page.alphas]
        values = np.moveaxis(page.upright(page.pixels)[..., data], -1, 1)
        planes.append(values.reshape(-1, *values.shape[2:]))
    return np.concatenate(planes)


def _run_on_pair(target: Path, source: Path, request: Request) -> _Trial:
    """Restore a file as `vtv denoise` does, or `vtv deblur`."""
    pages, clean = read_picture(source), _planes(read_picture(target))
    degraded = _planes(pages)
    if degraded.shape != clean.shape:
        raise ValueError(f"its shape {degraded.shape} is not the {clean.shape} of {target}")
    start = time.perf_counter()
    restored = [process_page(page, request, Shared(request)) for page in pages]
    seconds = time.perf_counter() - start
    own, shared = shared_ranges(clean, degraded)
    scaled = zip((clean, degraded, _planes(restored)), (own, shared, shared), strict=True)
    a, b, c = (
        torch.from_numpy((x.astype(np.float64) - black) / span) for x, (black, span) in scaled
    )
    return _Trial(a, b, c, seconds)


def run(args: Namespace) -> int:
    check_free([args.csv] if args.csv else [], args.overwrite)
    paired = args.degraded is not None
    if not paired and (args.model is None or not isinstance(args.sigma, float)):
        raise ValueError(
            "--model and a number for --sigma are required, unless --degraded is given"
        )
    with telling(args.kernel):
        kernel = Blur(args).kernel
    if not paired and kernel is not None and kernel.ndim == 4:
        raise ValueError("a 3-D kernel needs --degraded: only planes are blurred here")
    request = Request(
        task="denoise" if kernel is None else "deblur",
        sigma="auto" if paired and args.blind else args.sigma,
        model=args.model,
        kernel=kernel,
        bayer=None if kernel is None else False,
    )
    files = (
        paired_files(args.data, args.degraded) if paired else [(x,) for x in list_images(args.data)]
    )
    noise, warm = torch.Generator().manual_seed(args.seed), load_model(Case(request).model)
    warm(torch.zeros(1, warm.channels or 1, 16, 16))  # loads the kernels, which is not to be timed

    names, scores = [], []
    with progress_bar() as bar:
        for paths in bar.track(files, description="evaluate"):
            try:
                with naming(paths[-1]):
                    if paired:
                        scores.append(_run_on_pair(paths[0], paths[1], request).scores())
                    else:
                        scores.append(_simulate(paths[0], request, args.blind, noise).scores())
                names.append(paths[0].name)
            except (OSError, ValueError) as error:
                complain(error)
    if not scores:
        return 1

    whole = len(scores) == len(files)
    if not whole:
        complain(f"the mean is that of {len(scores)} of the {len(files)} pictures", "note")
    names.append("mean")
    rows = [
        [name, *(f"{value:.{digits}f}" for value, digits in zip(row, _DIGITS, strict=True))]
        for name, row in zip(names, [*scores, np.mean(scores, axis=0)], strict=True)
    ]
    noisy = f"on {args.degraded}" if paired else f"sigma {args.sigma:g}"
    show_table(f"{args.model or 'the default model'}, {noisy}", _HEADER, rows)
    if args.csv:
        text = io.StringIO()
        csv.writer(text).writerows([_HEADER, *([csv_cell(name), *rest] for name, *rest in rows)])
        write_bytes(args.csv, text.getvalue().encode(), args.overwrite)
    return 0 if whole else 1
