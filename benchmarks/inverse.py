"""Deblurring, inpainting and tiles."""

import functools

import torch
from skimage.restoration import inpaint_biharmonic
from torch import Tensor

from vtv_torch import VTVSplitBregman, restore_tiled
from vtv_torch.io import read_kernel
from vtv_torch.kernels import blur, motion_kernel, trim

from .common import Data, add_noise, contest, mean_psnr, photos, psnr
from .table import Table


def _kernels(data: Data) -> dict[str, Tensor]:
    if data.root is None:
        return {"a line of 15 pixels": motion_kernel(15, 30)}
    return {path.stem: read_kernel(path) for path in sorted((data.root / "kernels").glob("*.npy"))}


def deblurring(data: Data) -> list[Table]:
    scenes, sigma = data.images("Set12")[:7], 0.01
    layers = {"fixed": VTVSplitBregman(), "deblur": VTVSplitBregman.from_pretrained("deblur")}
    periodic, scores = VTVSplitBregman(boundary="periodic"), {}
    for name, kernel in _kernels(data).items():
        wrapped = add_noise([blur(scene, kernel, periodic=True) for scene in scenes], sigma)
        crops, clean = ([trim(x, kernel) for x in images] for images in (wrapped, scenes))
        methods = {
            key: functools.partial(m, sigma=sigma, kernel=kernel) for key, m in layers.items()
        }
        (fixed_ms, fixed_db), (ms, db) = contest(methods, crops, clean).values()
        ideal = mean_psnr([periodic(f, sigma, kernel) for f in wrapped], scenes)
        scores[name] = [mean_psnr(crops, clean), fixed_db, db, ideal, ms / fixed_ms]
    scores["mean"] = torch.tensor(list(scores.values())).mean(0).tolist()
    header = [
        "kernel",
        "blurred",
        "fixed",
        "deblur",
        "fixed, if periodic",
        "time of deblur / fixed",
    ]
    return [
        Table(
            "Deblurring",
            f"dB at σ = 2.55, on {len(scenes)} of {data.label('Set12')}, blurred and then"
            " cropped by the kernel's reach. One column restores the whole of a periodic blur.",
            [header, *([name, *(f"{x:.2f}" for x in row)] for name, row in scores.items())],
        )
    ]


def _biharmonic(f: Tensor, sigma: float, mask: Tensor) -> Tensor:
    return torch.from_numpy(inpaint_biharmonic(f[0].numpy(), ~mask.numpy()))[None]


def inpainting(data: Data) -> list[Table]:
    clean, draw = data.images("Set12")[:7], torch.Generator().manual_seed(1)
    masks = [torch.rand(image.shape[1:], generator=draw) > 0.5 for image in clean]
    rows = [["dB at σ =", "0", "15"]]
    for name, method in (
        ("fixed", VTVSplitBregman()),
        ("gray", VTVSplitBregman.from_pretrained("gray")),
        ("scikit-image biharmonic", _biharmonic),
    ):
        rows.append([name])
        for sigma in (0, 15 / 255):
            pairs = zip(add_noise(clean, sigma), masks, strict=True)
            restored = [method(f * mask, sigma, mask=mask) for f, mask in pairs]
            rows[-1].append(f"{mean_psnr(restored, clean):.2f}")
    method_text = (
        f"Half of the pixels are missing at random, on {len(clean)} of {data.label('Set12')}."
    )
    return [Table("Inpainting", method_text, rows)]


def tiling(data: Data) -> list[Table]:
    scene = photos(3)[0]
    margins = (16, 32)
    rows = [["model", "whole, dB", "tiled, dB", *(f"difference, {n} px inside" for n in margins)]]
    cases: list[tuple[str, float, Tensor | None]] = [
        (name, sigma / 255, None)
        for name in ("color", "gray-large", "color-large")
        for sigma in (25, 75)
    ]
    for name, sigma, kernel in [*cases, ("deblur", 0.01, motion_kernel(15, 30))]:
        layer = VTVSplitBregman.from_pretrained(name)
        clean = scene if kernel is None else trim(scene, kernel)
        (f,) = add_noise([scene if kernel is None else blur(scene, kernel)], sigma)
        whole, tiled = layer(f, sigma, kernel), restore_tiled(layer, f, sigma, kernel, tile=256)
        difference = 255 * (whole - tiled).abs()
        rows.append(
            [
                f"{name}, σ = {255 * sigma:.3g}",
                f"{psnr(whole, clean):.3f}",
                f"{psnr(tiled, clean):.3f}",
                *(f"{difference[..., n:-n, n:-n].max():.2f}" for n in margins),
            ]
        )
    method = (
        "The astronaut in tiles of 256. The difference is the largest inside the frame, of 255."
    )
    return [Table("Tiles", method, rows)]
