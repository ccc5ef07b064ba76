"""Files of format 3 give what they gave when this wrote them:

python -m tests.released.test_format_3
"""

import pytest
import safetensors.torch
import torch

from vtv_torch import PlugAndPlay, VTVSplitBregman
from vtv_torch.operators import Downsample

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


if __name__ == "__main__":
    torch.manual_seed(0)
    models = {
        "assigned": VTVSplitBregman(iterations=2, learnable=True),
        "prox": VTVSplitBregman(iterations=3, prox=Firm()),
        "plug-and-play": PlugAndPlay(VTVSplitBregman(learnable=True), 3, learnable=True),
    }
    models["assigned"].iterations, outputs = 4, {"data": torch.rand(1, 8, 8)}
    FOLDER.mkdir()
    for name, model in models.items():
        perturbed(model).save_pretrained(FOLDER / f"{name}.safetensors")
        outputs[name] = model(outputs["data"], 0.02, operator=Downsample(2)).detach().contiguous()
    torch.save(models, FOLDER / "modules.pt")
    safetensors.torch.save_file(outputs, FOLDER / "outputs.safetensors")
