"""The documented calls of the first release, on small fixed inputs.

With a checkout of `cdf7d13` first on the path, this script wrote the files that
`test_released.py` compares against:  python -m tests.released.first_release tests/fixtures/v1
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import safetensors.torch
import tifffile
import torch
from PIL import Image
from torch import nn

import vtv_torch as vtv
from vtv_torch import VTVSplitBregman, functional, kernels, metrics
from vtv_torch.cli import main
from vtv_torch.io import example_path, read_image, read_kernel
from vtv_torch.transforms import Denoise

MODELS = ("gray", "color", "deblur", "gray-small", "color-small")
COMMANDS = (
    "denoise rgb.png --sigma auto",
    "denoise rgb.png --sigma 12 --model color-small",
    "denoise rgb.png --model fixed --tile 16",
    "denoise deep.tif --sigma auto",
    "denoise stack.tif --model gray",
    "denoise stack.tif --sigma 100",
    "deblur rgb.png --gaussian 0.8",
    "deblur deep.tif --motion 5,30 --sigma 40",
    "deblur rgb.png --kernel kernel.txt --sigma 3",
    "inpaint rgb.png --mask holes.png",
    "inpaint deep.tif --mask holes.png --sigma 0",
)


def inputs():
    random = np.random.RandomState(0)  # NumPy promises that this stream never changes
    clean = read_image(example_path("astronaut"))[:, 90:114, 200:228]
    noise = torch.from_numpy(random.normal(0, 0.05, clean.shape)).float()
    return clean + noise, torch.from_numpy(random.rand(24, 28) > 0.2)


def library_calls():
    f, mask = inputs()
    kernel, ramp = kernels.motion_kernel(5, 30), torch.linspace(0.02, 0.08, 28).expand(24, 28)
    layers = {name: VTVSplitBregman.from_pretrained(name) for name in MODELS}
    layers["fixed"] = VTVSplitBregman()
    for name, layer in layers.items():
        yield name, layer(f, layer.nominal_sigma)  # which was the default
        yield f"{name}, auto", layer(f, "auto")
        yield f"{name}, map", layer(f, ramp)
        yield f"{name}, kernel", layer(f, 0.02, kernel)
        yield f"{name}, mask", layer(f, 0.05, mask=mask)
    for task in ("denoise", "deblur"):
        for equation in (13, 17):
            paper = VTVSplitBregman.from_paper(task, equation)
            result = paper.solve(f[:1], kernel=kernel if task == "deblur" else None)
            yield f"paper {task} {equation}", result.image
            yield f"paper {task} {equation}, first residuals", result.residuals[1:5]
    yield "given lam", VTVSplitBregman(0.02, 0.5, 5)(f[:1], kernel=2 * kernel)
    yield "isotropic", VTVSplitBregman(filters="identity", isotropic=True)(f[:1], 0.05)
    yield "lam", layers["color"].lam
    yield "gamma", layers["gray"].gamma
    yield "split_bregman", functional.split_bregman(f[:1], 0.02, 0.45, kernel=kernel, mask=mask)
    yield "feature_images", functional.feature_images(f[0, :8, :8], "quadratic")
    yield "vtv_loss", functional.vtv_loss(f) / f.numel()
    yield "estimate_sigma", vtv.estimate_sigma(f)
    yield "filter_bank", vtv.filter_bank("cubic", 7)
    yield "restore_tiled", vtv.restore_tiled(layers["gray"], f[:1], "auto", tile=16, overlap=4)
    yield "psnr", metrics.psnr(f, f.flip(-1))
    yield "gaussian_kernel", kernels.gaussian_kernel(1.2)
    yield "defocus_kernel", kernels.defocus_kernel(2.5)
    yield "path_kernel", kernels.path_kernel(torch.tensor([0, 1.5]), torch.tensor([-1.0, 1]))
    yield "blur", kernels.blur(f[:1], kernel)
    yield "trim", kernels.trim(f[:1], kernel)


def command_calls(folder):
    f, mask = inputs()
    rgb = (f.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()
    deep = (f.clamp(0, 1) * 4095).numpy().astype(np.uint16)
    Image.fromarray(rgb).save(folder / "rgb.png")
    Image.fromarray(~mask.numpy()).save(folder / "holes.png")
    tifffile.imwrite(folder / "deep.tif", deep[0])
    tifffile.imwrite(folder / "stack.tif", deep, photometric="minisblack")
    (folder / "kernel.txt").write_text("0 1 0\n1 6 2\n0 1 0\n")
    yield "read_kernel", read_kernel(folder / "kernel.txt")
    for line in COMMANDS:
        words = [str(folder / w) if (folder / w).exists() else w for w in line.split()]
        words += ["--model", "deblur"] * (words[0] == "deblur")  # which was the default
        assert main([*words, "-o", str(folder / "out.tif"), "--overwrite"]) == 0
        pixels = tifffile.imread(folder / "out.tif")
        if words[0] == "deblur" and pixels.dtype != np.uint8:
            pixels = pixels.clip(max=4095)  # as the changelog advises
        yield line, torch.from_numpy(pixels / (255 if pixels.dtype == np.uint8 else 4095))


def modules():
    torch.manual_seed(0)
    gated = VTVSplitBregman(iterations=2, learnable=True, learn_filters=True, gate=3, channels=3)
    with torch.no_grad():
        for parameter in gated.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return {
        "sequential": nn.Sequential(nn.Conv2d(3, 3, 1), gated, nn.ReLU()),
        "loss": vtv.VTVLoss(1e-4, filters="quadratic", boundary="periodic"),
        "transform": Denoise(),
        "result": VTVSplitBregman().solve(torch.rand(4, 4)),
    }


def pickled_calls(stored):
    return ((name, module(inputs()[0])) for name, module in stored.items() if callable(module))


def write_fixtures(stored, run, calls):
    target = Path(sys.argv[1])
    torch.save(stored, target / "modules.pt")
    with torch.no_grad():
        outputs = {name: x for each in (*calls, run(stored)) for name, x in each}
    tensors = {name: x.detach().float().contiguous().clone() for name, x in outputs.items()}
    safetensors.torch.save_file(tensors, target / "outputs.safetensors")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_fixtures(modules(), pickled_calls, [library_calls(), command_calls(Path(scratch))])
