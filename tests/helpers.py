from pathlib import Path

import pytest
import torch

from vtv_torch import metrics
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


def photo(channels=1, height=96, width=128):
    name, top, left = ("camera", 90, 190) if channels == 1 else ("astronaut", 60, 150)
    return read_image(example_path(name))[:, top : top + height, left : left + width].clone()


def noisy(image, sigma):
    return image + sigma * torch.randn_like(image)


def psnr(image, reference):
    return metrics.psnr(image.clamp(0, 1), reference).mean().item()


def uneven_kernel(*shape, dtype=torch.float32):
    kernel = torch.rand(shape, dtype=dtype) + 0.1
    return kernel / kernel.sum((-2, -1), keepdim=True)


def close(actual, expected, tolerance=2e-5):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)
