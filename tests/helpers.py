import functools
import io
import os
import struct
import subprocess
import sys
import textwrap
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

from vtv_torch import VTVSplitBregman, metrics
from vtv_torch.cli import main
from vtv_torch.io import example_path, read_image

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
DATA = next((p for p in (ROOT / "data", ROOT.parent / "shared" / "data") if p.is_dir()), None)
needs_data = pytest.mark.skipif(DATA is None, reason="the research data sets are not here")


def perturbed(layer, amount=0.05):
    """The layer as if after some training."""
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += amount * torch.randn_like(parameter)
    return layer


def make_layer(kind):
    if kind == "fixed":
        return VTVSplitBregman(iterations=3)
    if kind == "learnable":
        return perturbed(VTVSplitBregman(iterations=3, learnable=True))
    if kind == "metered":
        learned = {"learnable": True, "learn_filters": True, "gate": 2, "meter": 4, "scales": 2}
        return perturbed(VTVSplitBregman(iterations=1, color=True, task="denoise", **learned))
    if kind == "scaled":
        learned = {"learnable": True, "learn_filters": True, "gate": 2, "chroma_filters": 3}
        return perturbed(
            VTVSplitBregman(iterations=1, color=True, task="denoise", scales=2, **learned)
        )
    return VTVSplitBregman.from_pretrained(kind)


@functools.cache
def example(name):
    return read_image(example_path(name))


def photo(channels=1, height=96, width=128):
    name, top, left = ("camera", 90, 190) if channels == 1 else ("astronaut", 60, 150)
    return example(name)[:, top : top + height, left : left + width].clone()


def blobs(*shape):
    """A volume of soft-edged shapes on a slow shading."""
    random = np.random.default_rng(0)
    field, shading = (ndimage.gaussian_filter(random.normal(size=shape), s) for s in (3, 6))
    volume = 0.5 + 0.25 * np.tanh(4 * field / field.std()) + 0.05 * shading / shading.std()
    return torch.from_numpy(volume).float().clamp(0, 1)


def noisy(image, sigma):
    return image + sigma * torch.randn_like(image)


def psnr(image, reference):
    return metrics.psnr(image.clamp(0, 1), reference).mean().item()


def uneven_kernel(*shape, dtype=torch.float32):
    kernel = torch.rand(shape, dtype=dtype) + 0.1
    return kernel / kernel.sum((-2, -1), keepdim=True)


def close(actual, expected, tolerance=2e-5):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def as_array(image):
    """``(C, H, W)`` as float64 ``(H, W)`` or ``(H, W, C)``."""
    return image.permute(1, 2, 0).squeeze(-1).double().numpy()


def pair(channels=1, dtype=np.uint8, span=255, offset=0):
    """A clean and a noisy array ``(H, W[, C])``."""
    clean = 0.15 + 0.7 * photo(channels, 48, 64)
    arrays = [as_array(x.clamp(0, 1)) for x in (clean, noisy(clean, 0.06))]
    return [(x * span + offset).astype(dtype) for x in arrays]


def error(a, b):
    return np.mean((np.asarray(a, np.float64) - np.asarray(b, np.float64)) ** 2)


def decibels(a, b, peak=255):
    return 10 * np.log10(peak**2 / max(error(a, b), 1e-30))


def assert_restored(result, clean, degraded):
    result = np.asarray(result)
    assert (result.shape, result.dtype) == (degraded.shape, degraded.dtype)
    assert error(result, clean) < 0.5 * error(degraded, clean)


def denoise_file(path, *extra, suffix=None):
    """Run the command, and return the file that it wrote."""
    out = path.with_name(f"out{suffix or path.suffix}")
    assert main(["denoise", str(path), "-o", str(out), "--overwrite", *extra]) == 0
    return out


def refusal(path, capsys, *extra):
    """The one line with which the command refuses a file, leaving no output."""
    capsys.readouterr()
    out = path.with_name("refused.tif")
    assert main(["denoise", str(path), "-o", str(out), *extra]) == 1 and not out.exists()
    (line,) = capsys.readouterr().err.splitlines()
    assert path.name in line
    return line


def through_jpeg(pixels, quality):
    file = io.BytesIO()
    Image.fromarray(np.clip(np.rint(pixels), 0, 255).astype(np.uint8)).save(
        file, "JPEG", quality=quality
    )
    return np.array(Image.open(file))


def run_python(code, *args, timeout=600, **environment):
    """What a new process prints, which must end with a status of 0."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, args)]
    options = {"cwd": ROOT, "env": os.environ | environment, "timeout": timeout, "text": True}
    return subprocess.check_output(command, **options).strip()


def write_tiff(path, values, **options):
    try:
        tifffile.imwrite(path, values, **options)
    except NotImplementedError:
        pytest.skip("this imagecodecs cannot pack the bits of the test's input")


def png_chunk(name, body):
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def png_file(width, height, depth, kind, rows, extra=b""):
    header = png_chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, 0))
    pixels = png_chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + header + extra + pixels + png_chunk(b"IEND", b"")
