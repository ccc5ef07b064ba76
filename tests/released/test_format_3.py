"""Files of format 3 give what they gave when this wrote them:

python -m tests.released.test_format_3
"""

import pickle

import numpy as np
import pytest
import safetensors.torch
import torch

from vtv_torch import PlugAndPlay, VTVSplitBregman, denoise, measure_noise
from vtv_torch.operators import Downsample

from ..arrays.test_scientific_noise import KINDS
from ..helpers import FIXTURES, close, perturbed
from ..inverse.test_layer import Firm

FOLDER = FIXTURES / "v3"
LOADERS = {
    "assigned": VTVSplitBregman.from_pretrained,
    "prox": lambda path: VTVSplitBregman.from_pretrained(path, prox=Firm()),
    "plug-and-play": PlugAndPlay.from_pretrained,
}


@pytest.mark.parametrize("name", LOADERS)
def test_weights_and_pickles(name):
    stored = safetensors.torch.load_file(FOLDER / "outputs.safetensors")
    pickled = torch.load(FOLDER / "modules.pt", weights_only=False)[name]
    for model in (LOADERS[name](FOLDER / f"{name}.safetensors"), pickled):
        close(model(stored["data"], 0.02, operator=Downsample(2)), stored[name], 0.002)


def test_noise_profiles():
    for image, profile, result in pickle.loads((FOLDER / "profiles.pickle").read_bytes()):
        rounding = image.dtype.kind in "iu"
        moved = abs(denoise(image, profile) - result.astype(float)).max()
        assert moved <= 0.002 * np.ptp(image) + rounding


def write_profiles():
    """One with each class that a profile can hold."""
    stored = []
    for kind in ("scan", "sun", "jpeg", "mosaic"):
        image = KINDS[kind](np.random.default_rng(0))
        image = image if image.dtype.kind in "iu" else (100 * image).astype(np.float32)
        profile, part = measure_noise(image), image[80:104, 80:104].copy()
        stored.append((part, profile, denoise(part, profile)))
    (FOLDER / "profiles.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    torch.manual_seed(0)
    models = {
        "assigned": VTVSplitBregman(iterations=2, learnable=True),
        "prox": VTVSplitBregman(iterations=3, prox=Firm()),
        "plug-and-play": PlugAndPlay(VTVSplitBregman(learnable=True), 3, learnable=True),
    }
    models["assigned"].iterations, outputs = 4, {"data": torch.rand(1, 8, 8)}
    FOLDER.mkdir()
    write_profiles()
    for name, model in models.items():
        perturbed(model).save_pretrained(FOLDER / f"{name}.safetensors")
        outputs[name] = model(outputs["data"], 0.02, operator=Downsample(2)).detach().contiguous()
    torch.save(models, FOLDER / "modules.pt")
    safetensors.torch.save_file(outputs, FOLDER / "outputs.safetensors")
