"""A model that holds a layer trains, tests and predicts; and a run shows its λ and γ."""

import copy

import pytest
import safetensors.torch
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from vtv_torch import VTVSplitBregman
from vtv_torch.training import ExportWeights, RestorationData, RestorationModule, plot_parameters

from ..helpers import close, noisy, photo, psnr

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}


def pairs():
    clean = photo()[0].unfold(0, 32, 32).unfold(1, 32, 32).flatten(0, 1)[:, None]
    return noisy(clean, 0.1), clean


def network():
    last = nn.Conv2d(1, 1, 1)
    nn.init.constant_(last.weight, 0.97)
    nn.init.zeros_(last.bias)
    return nn.Sequential(VTVSplitBregman(iterations=2, learnable=True), last)


def test_a_model_trains_and_its_state_is_exported_with_a_plot(tmp_path):
    (f, clean), model = pairs(), network()
    loader, start = DataLoader(TensorDataset(f, clean), 4), copy.deepcopy(model)
    logger = CSVLogger(tmp_path / "logs")
    trainer = Trainer(
        max_epochs=8, logger=logger, default_root_dir=tmp_path, callbacks=ExportWeights(), **QUIET
    )
    trainer.fit(RestorationModule(model), loader, loader)
    exported = network()
    exported.load_state_dict(safetensors.torch.load_file(tmp_path / "weights.safetensors"))
    assert psnr(exported(f), clean) > psnr(start(f), clean) + 0.2
    assert 0 < (exported[1].weight - start[1].weight).abs() < 0.03  # at the lower rate
    close(trainer.callback_metrics["0.lam/2"], model[0].lam[1].mean())
    for folder in (tmp_path, tmp_path / "logs/lightning_logs/version_0"):
        assert Image.open(folder / "parameters.png").width > 500
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    close(RestorationModule.load_from_checkpoint(tmp_path / "a.ckpt", layer=network())(f), model(f))


@pytest.mark.parametrize("make", [network, lambda: VTVSplitBregman(iterations=2, learnable=True)])
def test_testing_and_predicting(make):
    (f, clean), model = pairs(), make()
    module, trainer = RestorationModule(model), Trainer(logger=False, limit_test_batches=1, **QUIET)
    (scores,) = trainer.test(module, DataLoader(TensorDataset(f, clean), 12), verbose=False)
    assert scores["test_psnr"] == pytest.approx(psnr(model(f), clean), abs=1e-3)
    for data in (f, TensorDataset(f), TensorDataset(f, clean), [{"degraded": x} for x in f]):
        close(torch.cat(trainer.predict(module, DataLoader(data, 5))), model(f))
    assert trainer.test(module, RestorationData(), verbose=False)[0]["test_psnr"] > 20


def test_a_model_without_a_layer_is_refused():
    with pytest.raises(ValueError, match="Conv2d holds no VTVSplitBregman"):
        RestorationModule(nn.Conv2d(1, 1, 1))


def test_the_plot_has_each_band_and_channel():
    layer = VTVSplitBregman.from_pretrained("color")
    axes = plot_parameters(layer).axes
    close(torch.tensor(axes[2].lines[4].get_ydata()), layer.lam[:, 1, 4].detach())
    close(torch.tensor(axes[5].lines[0].get_ydata()), layer.gamma[:, 2, 0].detach())
    assert sum(len(x.images) for x in axes) == 4 * 9
