"""The documented calls that the second release added, on small fixed inputs.

With a checkout of `64691dd` first on the path, this wrote the files that `test_released.py`
compares against:  python -m tests.released.second_release tests/fixtures/v2
"""

import tempfile
import warnings
from pathlib import Path

import nibabel
import numpy as np
import tifffile
import torch
from PIL import Image

import vtv_torch as vtv
from vtv_torch import VTVSplitBregman, functional, kernels
from vtv_torch.cli import main
from vtv_torch.io import example_path, read_image, read_kernel_values
from vtv_torch.training import RestorationModule

from .first_release import inputs, write_fixtures

MODELS = ("gray-real", "color-real", "gray-large", "color-large")
COMMANDS = (
    "denoise rgb.png --model color-real",
    "denoise rgb.png --model color-real --strength 0.5 --outliers",
    "denoise rgb.png --model gray-large --sigma 9",
    "denoise mosaic.tif --model gray-real --bayer",
    "denoise mosaic.tif --sigma auto --no-bayer",
    "denoise stack.npy --axes ZYX --sigma 200",
    "denoise scan.nii --sigma auto",
    "deblur scan.nii --gaussian 0.6,0.6,0.6 --model fixed",
    "deblur rgb.png --kernel corner.npy --model deblur",
    "deblur rgb.png --kernel corner.npy --model deblur --kernel-as-is --sigma 20",
    "inpaint scan.nii --mask holes.npy",
)


def _scene():
    return read_image(example_path("astronaut"))[:, 90:138, 200:260].numpy()


def clean_volume():
    scene = _scene()
    return np.stack([scene[1, z // 4 : z // 4 + 17, z // 3 : z // 3 + 18] for z in range(16)])


def pictures():
    """A noisy photograph, and a volume of its shifted copies."""
    random = np.random.RandomState(1)
    photo = _scene()[..., :32, :40] + random.normal(0, 0.05, (3, 32, 40))
    volume = clean_volume() + random.normal(0, 0.05, (16, 17, 18))
    return photo.astype("f"), volume.astype("f"), random.rand(*volume.shape) < 0.1


def layer_calls():
    (photo, volume, holes), kernel = map(torch.from_numpy, pictures()), kernels.motion_kernel(5, 30)
    ramp, seen = (
        torch.linspace(0.02, 0.08, 40).expand(32, 40),
        torch.arange(1280).view(32, 40) % 7 > 0,
    )
    for name in MODELS:
        layer = VTVSplitBregman.from_pretrained(name)
        f = photo[: layer.channels or 1]
        yield name, layer(f, None if layer.meter else layer.nominal_sigma)  # the default then
        yield f"{name}, map", layer(f, ramp)
        yield f"{name}, kernel", layer(f, 0.02, kernel)
        yield f"{name}, mask", layer(f, "auto", mask=seen)
        yield f"{name}, residuals", layer.solve(f, 0.05).residuals
        yield f"{name}, lam", layer.lam
    f, deep = photo[:1], kernels.gaussian_kernel((0.6, 0.5, 0.4))
    yield "data_range", VTVSplitBregman()(255 * f, 5, 2 * kernel, data_range=255) / 255
    yield "complex", torch.view_as_real(VTVSplitBregman()(torch.complex(f, photo[1:2]), 0.05))
    yield "color", VTVSplitBregman(color=True)(photo, 0.05, mask=seen.expand(3, -1, -1))
    yield (
        "large hole",
        VTVSplitBregman()(f, 0, mask=torch.nn.functional.pad(f[0, 6:, 6:] * 0, [3] * 4, value=1)),
    )
    with torch.enable_grad():
        layer = VTVSplitBregman.from_pretrained("gray", low_memory=True)
        x = f.clone().requires_grad_()
        yield "low_memory", torch.autograd.grad(layer(x, 0.05).square().sum(), x)[0]
    layer = VTVSplitBregman(dims=3)
    yield "volume", layer(volume, "auto", spacing=(2, 1, 1))
    yield "volume, kernel and mask", layer(volume, 0.02, deep, ~holes)
    yield "volume, tiled", vtv.restore_tiled(layer, volume, 0.05, tile=12, overlap=2)
    yield "split_bregman, map", functional.split_bregman(f, ramp[None] / 3, 0.45, tol=1e-3)
    yield "gaussian_kernel", deep


def array_calls():
    photo, volume, holes = pictures()
    photo, kernel = photo.transpose(1, 2, 0), kernels.motion_kernel(5, 30).numpy()
    wide, gaps = np.tile(photo[:, :, 0], (1, 6)), np.where(holes[0], np.nan, volume[0])
    yield "denoise", vtv.denoise(photo, model="color-real")
    yield "denoise, sigma", vtv.denoise(photo, 0.05, strength=0.7)
    yield "denoise, channels", vtv.denoise(photo, "auto", axes="YXC")
    yield "denoise, tiles", vtv.denoise(wide, model="gray-real", tile=16)[::2, ::2]
    yield "denoise, NaN", vtv.denoise(gaps, "auto")
    yield "denoise, masked", vtv.denoise(np.ma.array(volume[0], mask=holes[0]), 0.05).data
    yield "denoise, volume", vtv.denoise(volume, 0.05, axes="ZYX")
    yield (
        "denoise, volume in blocks",
        vtv.denoise(np.tile(volume, 7), 0.05, axes="ZYX", tile=16)[::5],
    )
    yield "denoise, volume with a meter", vtv.denoise(np.tile(volume, (2, 2)), axes="ZYX")[::5]
    yield "deblur", vtv.deblur(photo, kernel, model="deblur")
    three = np.stack([kernel, kernel[::-1], kernel[:, ::-1]], -1)
    yield "deblur, each colour", vtv.deblur(photo, three, 0.05, model="deblur")
    deep = kernels.gaussian_kernel((0.6, 0.5, 0.4))
    yield "deblur, volume", vtv.deblur(volume, deep, model="fixed", axes="ZYX", spacing=(2, 1, 1))
    yield "inpaint", vtv.inpaint(volume[0], holes[0], "auto")
    yield "inpaint, volume", vtv.inpaint(volume, holes, axes="ZYX")


def library_calls():
    for name, result in (*layer_calls(), *array_calls()):
        yield name, torch.as_tensor(result)


def command_calls(folder):
    photo, volume, holes = pictures()
    rgb, deep = (
        (photo.clip(0, 1) * 255).round().astype("u1"),
        (volume.clip(0, 1) * 4095).astype("u2"),
    )
    Image.fromarray(rgb.transpose(1, 2, 0)).save(folder / "rgb.png")
    tifffile.imwrite(folder / "mosaic.tif", np.tile(deep[0, :16, :16], (2, 2)))
    nibabel.Nifti1Image(deep.T, np.diag([1, 1, 2, 1])).to_filename(folder / "scan.nii")
    corner = np.fft.ifftshift(np.pad(kernels.gaussian_kernel(0.6), 5))
    for name, array in (("stack", deep), ("holes", holes), ("corner", corner)):
        np.save(folder / f"{name}.npy", array)
    yield "read_kernel_values", torch.from_numpy(read_kernel_values(folder / "corner.npy"))
    for line in COMMANDS:
        words = [str(folder / w) if (folder / w).exists() else w for w in line.split()]
        assert main([*words, "-o", str(folder / "out.tif"), "--overwrite"]) == 0
        pixels = tifffile.imread(folder / "out.tif")
        if words[0] == "deblur" and pixels.dtype != np.uint8:
            pixels = pixels.clip(max=4095)  # as the changelog advises
        yield line, torch.from_numpy(pixels / (255 if pixels.dtype == np.uint8 else 4095))


def trained(**arguments):
    layer = VTVSplitBregman(iterations=2, learnable=True, **arguments)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return layer


def assigned(layer, **values):
    for name, value in values.items():
        setattr(layer, name, value)
    return layer


def modules():
    torch.manual_seed(0)
    small = {"task": "denoise", "gate": 2, "scales": 2}
    with warnings.catch_warnings(action="ignore"):
        return {
            "meter": trained(meter=3, color=True, **small),
            "scales": trained(chroma_filters=3, color=True, learn_filters=True, **small),
            "dims=3": trained(dims=3),
            "assigned": assigned(trained(), iterations=5, nominal_sigma=0.2, backend="torch"),
            "assigned, default": assigned(VTVSplitBregman(), iterations=7, boundary="periodic"),
            "assigned, scales": assigned(trained(**small), iterations=1),
            "lightning": RestorationModule(trained(task="deblur")),
            "result": VTVSplitBregman().solve(inputs()[0]),
        }


def pickled_calls(stored):
    for name, module in stored.items():
        if callable(module):
            yield name, module(torch.from_numpy(pictures()[0]), 0.05)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_fixtures(modules(), pickled_calls, [library_calls(), command_calls(Path(scratch))])
