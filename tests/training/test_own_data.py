"""A lab's own pictures: a trained start, any bound on the run, any range, and large folders."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from lightning.pytorch import Trainer

import vtv_torch as vtv
from vtv_torch import VTVSplitBregman, pretrained_names
from vtv_torch.cli import main
from vtv_torch.training import RestorationData, RestorationModule, store
from vtv_torch.training.callbacks import ExportWeights

from ..helpers import FIXTURES, as_array, close, decibels, denoise_file, example, photo

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
NAMES = ("camera", "coins", "text", "brick", "astronaut", "coffee", "chelsea", "rocket")


def shot(clean, random):
    """Twelve bits, with white noise and a stripe on each row."""
    noise = random.normal(0, 120, clean.shape) + random.normal(0, 120, (len(clean), 1))
    return np.rint(clean + noise).clip(0, 4095).astype(np.uint16)


def scene(name, top=70):
    return 500 + 3000 * as_array(example(name).mean(0, keepdim=True))[top : top + 64, 150:214]


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    for folder in ("clean", "noisy", "again"):
        Path(folder).mkdir()
        for name in NAMES:
            clean = scene(name)
            pixels = clean.astype(np.float32) if folder == "clean" else shot(clean, random)
            tifffile.imwrite(f"{folder}/{name}.tif", pixels)


def train(*extra, layer="gray-small", clean="clean"):
    data = [
        f"--data.clean={clean}",
        "--data.degraded=noisy",
        "--data.patch_size=16",
        "--data.batch_size=2",
    ]
    quiet = [
        "--trainer.enable_progress_bar=false",
        "--trainer.enable_model_summary=false",
        "--trainer.logger=false",
    ]
    return main(
        [
            "train",
            f"--model.layer={layer}",
            "--data.steps_per_epoch=4",
            "--trainer.default_root_dir=run",
            *data,
            *quiet,
            *extra,
        ]
    )


def checkpoint():
    return torch.load("run/checkpoints/last.ckpt", weights_only=True)


@pytest.mark.parametrize(
    ("clean", "extra"), [("clean", ()), ("again", ["--data.noisy_targets=true"])]
)
def test_fine_tuning_beats_its_start_and_is_run_as_it_was_trained(clean, extra, capsys):
    longer = ["--data.patch_size=48", "--data.steps_per_epoch=80", "--trainer.max_epochs=1"]
    assert train(*longer, *extra, layer="gray", clean=clean) == 0
    printed = capsys.readouterr().out
    before, after = map(
        float, re.search(r"([\d.]+) dB before, ([\d.]+) dB after", printed).groups()
    )
    assert after > before and "vtv denoise IN -o OUT --model run/weights.safetensors" in printed

    truth = scene("astronaut", 250) / 2  # dark, so that its own range is not the trained one
    tifffile.imwrite("new.tif", degraded := shot(truth, np.random.default_rng(1)))
    ours = tifffile.imread(denoise_file(Path("new.tif"), "--model=run/weights.safetensors"))
    assert decibels(ours, truth) > decibels(vtv.denoise(degraded, model="gray"), truth) + 1
    layer = VTVSplitBregman.from_pretrained("run/weights.safetensors")
    direct = 4095 * layer(torch.from_numpy(degraded / 4095).float()).detach().numpy()
    assert np.abs(ours - direct.clip(degraded.min(), degraded.max())).max() < 0.6
    with pytest.warns(UserWarning, match="sigma is not used"):
        assert np.array_equal(vtv.denoise(degraded, 5, model=layer), ours)
    with pytest.warns(UserWarning, match="trained on values from 0 to 4095"):
        assert (
            decibels(4095 * vtv.denoise(degraded / 4095, model=layer), truth)
            > decibels(degraded, truth) + 3
        )


@pytest.mark.parametrize("name", pretrained_names())
def test_every_shipped_model_is_a_start_and_sets_the_channels(name):
    module, data = (
        RestorationModule(name),
        RestorationData(patch_size=16, batch_size=2, validation=0.1),
    )
    close(module.layer.state_dict(), VTVSplitBregman.from_pretrained(name).state_dict(), 0)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_steps=3, limit_val_batches=0, enable_model_summary=False, **quiet).fit(module, data)
    assert data.channels == (3 if "color" in name else 1)
    assert not torch.equal(
        module.layer.strength.learned, VTVSplitBregman.from_pretrained(name).strength.learned
    )


@pytest.mark.parametrize(
    ("name", "rehearsal", "real"), [("gray-real", 0.5, 4), ("gray-real", 0, 8), ("gray", 0.5, 8)]
)
def test_a_meter_rehearses_simulated_noise_among_the_pairs(name, rehearsal, real):
    for path in Path("noisy").iterdir():
        tifffile.imwrite(path, tifffile.imread(f"clean/{path.name}") + 100)
    data = RestorationData("clean", "noisy", patch_size=32, rehearsal=rehearsal)
    data.prepare_for(VTVSplitBregman.from_pretrained(name))
    batch = next(iter(data.train_dataloader()))
    lifted = ((batch["degraded"] - batch["clean"]) * 4095 - 100).abs().amax((1, 2, 3)) < 0.1
    assert lifted.sum() == real


def test_a_run_that_does_harm_keeps_its_start(capsys):
    assert train("--trainer.max_epochs=2", "--model.learning_rate=3") == 0
    assert "starting weights are kept" in capsys.readouterr().out
    kept, start = map(VTVSplitBregman.from_pretrained, ("run/weights.safetensors", "gray-small"))
    close(kept.state_dict(), start.state_dict(), 0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("max_epochs=-1 max_time=00:00:00:01", "max_epochs=-1 max_time=00:00:00:02"),
        ("max_epochs=-1 max_steps=6", "max_epochs=-1 max_steps=11"),
        ("max_epochs=-1 max_steps=3", "max_epochs=-1 max_steps=7"),
        ("max_epochs=2 overfit_batches=2", "max_epochs=4 overfit_batches=2"),
    ],
)
def test_every_bound_learns_exports_and_resumes(first, second):
    states = []
    for bounds, resume in ((first, ()), (second, ["--resume"])):
        assert (
            train(
                *(f"--trainer.{bound}" for bound in bounds.split()),
                *resume,
                layer='{"iterations": 2}',
            )
            == 0
        )
        states.append(checkpoint())
        assert VTVSplitBregman.from_pretrained("run/weights.safetensors").strength.learned.any()
        assert states[-1]["optimizer_states"][0]["param_groups"][0]["lr"] < 0.01  # it has fallen
    assert states[1]["global_step"] > states[0]["global_step"]
    assert not torch.equal(*(state["state_dict"]["layer.strength.learned"] for state in states))


def test_a_run_with_no_bound_learns_until_it_is_interrupted(monkeypatch):
    def interrupt(self, *_):
        if self.global_step == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(RestorationModule, "on_train_batch_end", interrupt, raising=False)
    with pytest.raises(SystemExit):
        train("--trainer.max_epochs=-1", layer='{"iterations": 2}')
    assert VTVSplitBregman.from_pretrained("run/weights.safetensors").strength.learned.any()


def test_a_trial_run_exports_and_is_no_obstacle():
    assert train("--trainer.fast_dev_run=true") == 0 and Path("run/weights.safetensors").exists()
    assert train("--trainer.max_epochs=1") == 0
    kept = Path("run/weights.safetensors").read_bytes()
    assert train("--trainer.fast_dev_run=true") == 1
    assert train("--trainer.fast_dev_run=true", "--resume") == 0
    assert Path("run/weights.safetensors").read_bytes() == kept


def test_stacks_and_channels_are_pictures():
    for name in NAMES:
        for folder, lift in (("clean", 0), ("noisy", 100)):
            stack = np.stack([[scene(name, top) + lift for top in (0, 50, 100)]] * 2).astype(
                np.uint16
            )
            tifffile.imwrite(f"{folder}/{name}.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    data = RestorationData("clean", "noisy")
    data.setup()
    assert (len(data.train_images), len(data.validation_images)) == (42, 6)
    batch = next(iter(data.train_dataloader()))
    close(batch["degraded"] - batch["clean"], torch.full_like(batch["clean"], 100 / 4095))


def test_the_cache_is_bounded_and_checking_decodes_nothing(monkeypatch):
    reads, read = [], store.read_planes
    monkeypatch.setattr(store, "read_planes", lambda path, dims: reads.append(path) or read(path))
    small, large = (RestorationData("clean", cache_megabytes=size) for size in (0.04, 10))
    small.setup(), large.setup()
    assert not reads
    close(*([data.patches()[i] for i in range(30)] for data in (small, large)), 0)
    assert (len(small.cache.files), len(large.cache.files)) == (2, 7)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_file_that_goes_bad_is_named_and_the_run_resumes(workers, monkeypatch, capsys):
    files = {path: path.read_bytes() for path in Path("noisy").iterdir()}

    def spoil(self, *_):
        for path in files if self.global_step == 6 else ():
            path.write_bytes(files[path][:300])

    options = [
        "--trainer.max_epochs=4",
        "--data.cache_megabytes=0.001",
        f"--data.workers={workers}",
    ]
    with monkeypatch.context() as patch:
        patch.setattr(RestorationModule, "on_train_batch_end", spoil, raising=False)
        assert train(*options) == 1
    assert re.match(
        r"vtv: error: noisy/\w+\.tif: .{,150}$", capsys.readouterr().err.splitlines()[-1]
    )
    for path, data in files.items():
        path.write_bytes(data)
    assert train(*options, "--resume") == 0 and checkpoint()["global_step"] == 16


def test_a_pair_of_unlike_sizes_is_named(capsys):
    tifffile.imwrite("noisy/coins.tif", as_array(photo()))
    assert train() == 1 and not Path("run").exists()
    assert "coins.tif: its size, 128×96, is not the 64×64" in capsys.readouterr().err


def test_a_config_and_checkpoint_of_format_2_resume():
    Path("runs/default/checkpoints").mkdir(parents=True)
    shutil.copy(FIXTURES / "v2" / "last.ckpt", "runs/default/checkpoints")
    config = str(FIXTURES / "v2" / "config.yaml")
    assert main(["train", "--config", config, "--trainer.max_epochs=2", "--resume"]) == 0
    assert torch.load("runs/default/checkpoints/last.ckpt")["global_step"] == 8


@pytest.mark.parametrize("rehearsal", [0.5, 0])
def test_a_meter_moves_only_as_far_as_most_of_its_gain_needs(rehearsal, monkeypatch):
    start, seen = VTVSplitBregman.from_pretrained("gray-real").strength.learned, []

    def validate(self, trainer, layer):
        """It rises to its peak at the trained weights, and has three quarters of that halfway."""
        seen.append((layer.strength.learned - start).norm().item())
        return 30 - (1 - seen[-1] / max(*seen, 1e-12)) ** 2

    monkeypatch.setattr(ExportWeights, "_validate", validate)
    options = "--model.layer=gray-real", f"--data.rehearsal={rehearsal}", "--data.patch_size=32"
    assert train(*options, "--trainer.max_epochs=1") == 0
    kept = VTVSplitBregman.from_pretrained("run/weights.safetensors").strength.learned
    assert (kept - start).norm().item() == pytest.approx(max(seen) / (2 if rehearsal else 1), 1e-3)
