"""Training, through the command as users run it."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from vtv_torch import VTVSplitBregman
from vtv_torch.cli import main
from vtv_torch.kernels import blur
from vtv_torch.training import RestorationData, RestorationModule
from vtv_torch.training.degradations import BLURS, random_kernel

from ..helpers import FIXTURES, ROOT, close, noisy, psnr

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUICK = ["train", "--config", str(ROOT / "configs" / "quick.yaml")]
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
ENLARGING = [
    '--model.layer={"denoiser": "gray-small", "iterations": 2}',
    '--data.operator={"class_path": "vtv_torch.operators.Downsample", "init_args": {"factor": 2}}',
]


def tiny(folder, run, *extra):
    data = [f"--data.clean={folder}", "--data.patch_size=16", "--data.steps_per_epoch=6"]
    layer = ['--model.layer={"iterations": 2, "gate": 2, "learn_filters": true}']
    trainer = [f"--trainer.default_root_dir={run}", "--trainer.max_epochs=4"]
    return [*QUICK, *QUIET, *data, *layer, *trainer, *extra]


def last_state(run):
    return torch.load(run / "checkpoints" / "last.ckpt", weights_only=True)["state_dict"]


@pytest.mark.slow
def test_the_quick_config_improves_on_the_fixed_layer(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    short = ["--trainer.max_epochs=3", "--data.steps_per_epoch=50"]
    assert main([*QUICK, *short, f"--trainer.default_root_dir={tmp_path}"]) == 0
    log = EventAccumulator(str(tmp_path / "lightning_logs" / "version_0")).Reload()
    assert log.Scalars("val_psnr")[-1].value > log.Scalars("val_psnr")[0].value
    assert "sample/0" in log.Tags()["images"]
    assert {p.name for p in (tmp_path / "checkpoints").iterdir()} == {"best.ckpt", "last.ckpt"}

    data, trained = (
        RestorationData(validation=0.2),
        VTVSplitBregman.from_pretrained(tmp_path / "weights.safetensors"),
    )
    data.setup()
    for clean in data.validation_images:
        f = noisy(clean, 0.1)
        assert psnr(trained(f), clean) > psnr(VTVSplitBregman()(f), clean) + 0.1


@pytest.mark.parametrize(("workers", "task"), [(0, []), (1, []), (0, ENLARGING)])
@pytest.mark.slow
def test_a_resumed_run_ends_where_an_unbroken_one_does(
    folder, tmp_path, monkeypatch, workers, task
):
    assert main(tiny(folder, tmp_path / "whole", *task)) == 0
    broken, step = (
        tiny(folder, tmp_path / "broken", f"--data.workers={workers}", *task),
        RestorationModule.training_step,
    )

    def failing(self, batch, index):
        if self.global_step == 15:
            raise OSError("the power went out")
        return step(self, batch, index)

    with monkeypatch.context() as patch:
        patch.setattr(RestorationModule, "training_step", failing)
        assert main(broken) == 1
    assert main(broken) == 1  # the folder holds a run
    assert main([*broken, "--resume"]) == 0
    close(last_state(tmp_path / "broken"), last_state(tmp_path / "whole"), 1e-6)


def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(
    folder, tmp_path, monkeypatch, capsys
):
    forward = RestorationModule.forward

    def poisoned(self, *args):
        return forward(self, *args) * (torch.nan if self.global_step == 8 else 1)

    monkeypatch.setattr(RestorationModule, "forward", poisoned)
    assert main(tiny(folder, tmp_path / "run")) == 1
    assert "loss is not finite at step 8" in capsys.readouterr().err
    assert all(x.isfinite().all() for x in last_state(tmp_path / "run").values())


@pytest.mark.slow
@pytest.mark.parametrize("task", [[], ENLARGING], ids=["layer", "plug-and-play"])
def test_two_processes_hold_equal_parameters(folder, tmp_path, task):
    record = "--trainer.callbacks+=tests.training.ddp_probe.Probe"
    ddp = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.accelerator=cpu", record]
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "vtv_torch", *tiny(folder, tmp_path, *ddp, *task)]
    subprocess.run(command, check=True, timeout=300, env=environment)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    close(first["state"], second["state"], 0)
    assert first["state"][
        "layer.denoiser.strength.learned" if task else "layer.strength.learned"
    ].any()
    assert not torch.equal(first["batch"], second["batch"])
    assert (tmp_path / "weights.safetensors").is_file()


def test_a_released_config_and_checkpoint_resume(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(FIXTURES / "v1" / "last.ckpt", tmp_path / "checkpoints")
    more = [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_epochs=2", "--resume"]
    assert main(["train", "--config", str(FIXTURES / "v1" / "config.yaml"), *more]) == 0
    assert torch.load(tmp_path / "checkpoints" / "last.ckpt")["epoch"] == 1


@pytest.mark.parametrize(
    "config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_every_config_runs(config, tmp_path):
    settings = [
        "--data.clean=null",
        "--trainer.fast_dev_run=true",
        "--trainer.devices=1",  # a second process would start pytest again
        "--trainer.strategy=auto",
        f"--trainer.default_root_dir={tmp_path}",
    ]
    if "validation_pairs" in config.read_text():  # without the research data
        settings += ["--data.validation_pairs=null", "--data.pairs=null", "--data.noise=null"]
        settings += ['--data.noise={"camera": 1, "photons": 1, "none": 1}']
    assert main(["train", "--config", str(config), *QUIET, *settings]) == 0


def test_pairs_stay_aligned(folder, tmp_path):
    (tmp_path / "dark").mkdir()
    for path in folder.glob("[0-9]*"):
        np.save(tmp_path / "dark" / path.stem, np.array(Image.open(path), np.float32) / 510)
    data = RestorationData(folder, tmp_path / "dark", patch_size=16, min_scale=0.5)
    data.setup()
    batch = next(iter(data.train_dataloader()))
    close(2 * batch["degraded"], batch["clean"])
    assert main(tiny(folder, tmp_path / "run", f"--data.degraded={tmp_path / 'dark'}")) == 0


def test_validation_is_held_out_with_fixed_noise_and_blur_is_the_stated_kernel(folder):
    data = RestorationData(
        folder, sigma=(0.01, 0.01), blurs=["shake"], kernel_size=9, patch_size=24
    )
    data.setup()
    assert len(data.train_images) == 4 and len(data.validation_images) == 1
    assert not any(torch.equal(data.validation_images[0], x) for x in data.train_images)
    batch = next(iter(data.val_dataloader()))
    close(next(iter(data.val_dataloader())), batch, 0)
    close(blur(batch["clean"], batch["kernel"][0]), batch["degraded"][..., 4:-4, 4:-4], 1e-3)


@pytest.mark.parametrize("kind", BLURS)
def test_random_kernels(kind):
    for size in (9, 15, 29) * 5:
        kernel = random_kernel([kind], size)
        assert kernel.shape == (size, size) and kernel.min() >= 0
        assert kernel.sum().item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ("--data.clean={tmp}/clean/sub", "sub: no pictures"),
        ("--data.clean={tmp}/nowhere", "nowhere: No such file"),
        ("--data.patch_size=41", "0.bmp: 40×40 is smaller"),
        ("--data.clean={tmp}/corrupt", "bad.png"),
        ("--data.degraded={tmp}/corrupt", "0.bmp: has 0 partners"),
        ("--config={tmp}/typo.yaml", "pach_size"),
        ("--config={tmp}/wide.yaml", "wide.yaml: a config must be saved as UTF-8"),
        ("--config={tmp}/missing.yaml", "missing.yaml"),
        ("--model.layer.iteratons=3", "iteratons"),
        ("--model.layer.color=true", "holds grey pictures, and the layer takes RGB"),
        ("--model.layer=color-real", "holds grey pictures, and the layer takes RGB"),
        ("--model.layer=grey", "grey: neither a weights file"),
        ("--model.layer.weights=gray", "the trained gate.first does not fit"),
        ("--trainer.precision=bf16-true", "precision=bf16-true would round"),
        ("--trainer.precision=16-true", "precision=16-true would round"),
        ("--trainer.max_time=40", "not a valid duration"),
        ("--data.noise.kamera=1", "each kind of noise must be one of"),
        ("--data.noisy_targets=true", "noisy_targets needs degraded"),
        ("--data.sigma=[9,3]", "sigma must be"),
        ("--resume", "last.ckpt: no checkpoint"),
    ],
)
def test_bad_input_is_named_before_any_work(fault, named, folder, tmp_path, capsys):
    (tmp_path / "corrupt").mkdir()
    (tmp_path / "corrupt" / "bad.png").write_bytes((folder / "1.PNG").read_bytes()[:200])
    (tmp_path / "wide.yaml").write_text("data: {}", "utf-16")
    (tmp_path / "typo.yaml").write_text("data:\n  pach_size: 8\n")
    assert main(tiny(folder, tmp_path / "run", fault.format(tmp=tmp_path))) == 1
    assert named in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "run").exists()
