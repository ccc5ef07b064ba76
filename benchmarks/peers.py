"""Others' denoisers, each as a function of a noisy ``(C, H, W)``, and their published PSNR."""

import functools
import importlib.util
from collections.abc import Callable

import torch
from skimage import restoration
from torch import Tensor

from .common import add_noise, mean_psnr

HAS_BM3D = importlib.util.find_spec("bm3d") is not None
PUBLISHED = {  # dB at each σ
    "BSD68": {
        "BM3D": {15: 31.07, 25: 28.57, 50: 25.62},
        "TNRD": {15: 31.42, 25: 28.92, 50: 25.97},
        "DnCNN": {15: 31.73, 25: 29.23, 50: 26.23},
    },
    "CBSD68": {
        "CBM3D": {15: 33.52, 25: 30.71, 50: 27.38},
        "FFDNet": {15: 33.87, 25: 31.21, 50: 27.96},
        "DnCNN": {25: 31.23},
    },
}


def chambolle(f: Tensor, weight: float) -> Tensor:
    return torch.from_numpy(restoration.denoise_tv_chambolle(f[0].numpy(), weight))[None]


def nl_means(f: Tensor, weight: float, sigma: float) -> Tensor:
    restored = restoration.denoise_nl_means(f[0].numpy(), 5, 6, h=weight, sigma=sigma)
    return torch.from_numpy(restored)[None]


def deepinv_tv(f: Tensor, weight: float) -> Tensor:
    import deepinv

    return deepinv.models.TVDenoiser()(f[None], ths=weight)[0]


def bm3d(f: Tensor, sigma: float) -> Tensor:
    """BM3D, or CBM3D for three channels, on one thread."""
    import bm3d as package

    profile = package.BM3DProfile()
    profile.num_threads = 1
    if len(f) == 1:
        return torch.from_numpy(package.bm3d(f[0].numpy(), sigma, profile))[None]
    restored = package.bm3d_rgb(f.permute(1, 2, 0).numpy(), sigma, profile)
    return torch.from_numpy(restored).permute(2, 0, 1)


def tuned(clean: list[Tensor], sigma: float) -> dict[str, Callable[[Tensor], Tensor]]:
    """The grey peers that have a weight, each with the weight that does best on ``clean``."""
    noisy = add_noise(clean, sigma)
    methods: dict[str, Callable[[Tensor], Tensor]] = {}
    candidates: dict[str, Callable[..., Tensor]] = {
        "scikit-image TV": chambolle,
        "scikit-image non-local means": functools.partial(nl_means, sigma=sigma),
        "deepinv TV": deepinv_tv,
    }
    for name, peer in candidates.items():
        weights = (0.04, 0.05, 0.06, 0.07, 0.08, 0.09)
        scores = {w: mean_psnr([peer(f, w) for f in noisy], clean) for w in weights}
        best = max(scores, key=scores.__getitem__)
        methods[f"{name}, weight {best}"] = functools.partial(peer, weight=best)
    return methods
