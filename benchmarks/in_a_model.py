"""The layer with no argument, and `GuidedVTV`."""

import functools
import math
import statistics
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from skimage import data as samples
from torch import Tensor

from vtv_torch import GuidedVTV, VTVSplitBregman
from vtv_torch.functional import split_bregman
from vtv_torch.io import read_image

from .common import Data, add_noise, mean_psnr, models, photos, race
from .memory import alone, peak
from .table import Table

_LEVELS, _SCALES = (0.02, 0.05, 0.1, 0.2), ((0.01, -3.0), (1.0, 0.0), (255.0, 1000.0))
_FACTORS = (2, 4, 8, 16)
# The RMSE of the fast bilateral solver (Barron and Poole, 2016), from its authors' results
_BILATERAL = {"art": (3.06, 3.96, 5.19, 7.51), "books": (1.50, 1.94, 2.49, 3.40)}


def any_scale(data: Data) -> list[Table]:
    clean, rows = data.images("BSD68"), [["dB at σ =", *map(str, _LEVELS)]]
    noisy = {sigma: add_noise(clean, sigma) for sigma in _LEVELS}
    for name, layer in models("gray").items():
        given = [mean_psnr([layer(f, x) for f in images], clean) for x, images in noisy.items()]
        own = [
            min(mean_psnr([(layer(a * f + b) - b) / a for f in images], clean) for a, b in _SCALES)
            for images in noisy.values()
        ]
        rows.append([f"{name}, given σ", *(f"{x:.2f}" for x in given)])
        rows.append([f"{name}, no argument", *(f"{x:.2f}" for x in own)])
    method = (
        f"On {data.label('BSD68')}, with σ on [0, 1]. With no argument, it is the worst of three"
        " scales and offsets: 0.01 and −3, 1 and 0, and 255 and 1000."
    )
    return [Table("The layer with no argument", method, rows), _near_the_minimiser(data)]


def _near_the_minimiser(data: Data) -> Table:
    shares, images = (0.005, 0.02, 0.1, 0.5, 2.0), add_noise(data.for_tuning()[:3], 0.05)
    rows = [["λ / span", *map(str, shares)], ["on [0, 1]"], ["on 0–255"]]
    for share in shares:
        for row, white in zip(rows[1:], (1, 255), strict=True):
            left = []
            for f in (white * x for x in images):
                lam = share * (f.max() - f.min()).item()
                best = split_bregman(f, lam, 30 * share, 1000)
                left.append(((split_bregman(f, lam) - best).norm() / (f - best).norm()).item())
            row.append(f"{max(left):.0%}")
    method = (
        "The distance to the minimiser that the default γ and ten iterations leave, as a share of"
        " the input's. It is the worst of three noisy training pictures."
    )
    return Table("The default γ for a given λ", method, rows)


def measuring_time(data: Data) -> list[Table]:
    layer, f = VTVSplitBregman(), add_noise(photos(1)[:1], 0.1)[0]
    times = race({"given": lambda: layer(f, 0.1), "own": lambda: layer(f)}, 10 * (data.limit or 10))
    rows = [["given σ, ms", "with no argument / that"]]
    rows.append([f"{times['given']:.1f}", f"{times['own'] / times['given']:.2f}"])
    return [Table("What measuring costs", "The fixed layer at 512².", rows)]


def _scene(root: Path, name: str) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The true depth on 0-255, the guide, and the noisy reductions."""
    folder = root / "Middlebury" / name
    truth, *small = (
        255 * read_image(folder / f"{x}.png")[None]
        for x in ("truth", *(f"depth_{k}_n" for k in range(1, 5)))
    )
    return truth, read_image(folder / "color.png")[None], small


def _motorcycle() -> tuple[Tensor, Tensor, list[Tensor]]:
    """Middlebury's scene of 2014, with the others' range and noise. What is unknown is NaN."""
    photo, _, disparity = samples.stereo_motorcycle()
    guide = torch.from_numpy(photo[:496, :736]).permute(2, 0, 1)[None] / 255
    truth = 3 * torch.from_numpy(disparity[:496, :736].copy())[None, None]
    whole = truth.nan_to_num(0, 0, 0)
    while not whole.all():
        whole = whole.where(whole > 0, F.max_pool2d(whole, 3, 1, 1))
    small = add_noise([F.avg_pool2d(whole, x) for x in _FACTORS], 6)
    return truth.where(truth.isfinite(), math.nan), guide, small


def _error(u: Tensor, truth: Tensor) -> float:
    return (u - truth).square().nanmean().sqrt().item()


def _guided_filter(y: Tensor, guide: Tensor, radius: int, eps: float) -> Tensor:
    from kornia.filters import guided_blur

    return guided_blur(
        guide, F.interpolate(y, guide.shape[2:], mode="bilinear"), 2 * radius + 1, eps
    )


def _one_frame(root: Path | None) -> tuple[float, float, int]:
    torch.set_num_threads(1)
    _, guide, small = _motorcycle() if root is None else _scene(root, "art")
    seconds, used = [], []
    for call in (GuidedVTV(), functools.partial(_guided_filter, radius=4, eps=1e-3)):
        call(small[1][..., :16, :16], guide[..., :64, :64])
        start = time.perf_counter()
        call(small[1], guide)
        seconds.append(time.perf_counter() - start)
        used.append(peak())
    return seconds[0], seconds[1], used[0]


def guided(data: Data) -> list[Table]:
    scenes = {} if data.root is None else {x: _scene(data.root, x) for x in _BILATERAL}
    rows, ratios, model = [["RMSE", *(f"×{x}" for x in _FACTORS)]], [], GuidedVTV()
    for name, (truth, guide, small) in (scenes | {"motorcycle": _motorcycle()}).items():
        ours = [_error(model(y, guide), truth) for y in small]
        filtered = [
            min(
                _error(_guided_filter(y, guide, radius, eps), truth)
                for radius in {2, factor // 2 + 1, factor + 1}
                for eps in (1e-4, 3e-3)
            )
            for y, factor in zip(small, _FACTORS, strict=True)
        ]
        plain = [_error(F.interpolate(y, guide.shape[2:], mode="bilinear"), truth) for y in small]
        scores = {"bilinear": plain, "kornia's guided filter": filtered}
        if name in _BILATERAL:
            scores["bilateral solver (published)"] = [*_BILATERAL[name]]
            ratios += [a / b for a, b in zip(ours, _BILATERAL[name], strict=True)]
        scores["`GuidedVTV`"] = ours
        rows += [[f"{name}: {key}", *(f"{x:.2f}" for x in row)] for key, row in scores.items()]
    seconds, filter_seconds, used = alone(_one_frame, data.root)
    method = (
        "Noisy depth on 0–255, enlarged with a colour view. The defaults of `GuidedVTV` were fitted"
        " on art and books, and not on the motorcycle. The guided filter has the best of several"
        f" settings for each entry. A frame takes {seconds:.1f} s, {seconds / filter_seconds:.1f}"
        f" times the guided filter's time, and the process {used / 1e9:.1f} GB."
    )
    if ratios:
        mean = statistics.geometric_mean(ratios)
        method += f" Its RMSE is {mean:.2f} of the bilateral solver's, as a geometric mean."
    return [Table("Guided enlargement", method, rows)]
