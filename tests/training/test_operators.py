"""Training for an operator, a loss and a loader of one's own."""

import re
import shutil

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.precision import MixedPrecision
from torch.utils.data import DataLoader

import vtv_torch as vtv
from vtv_torch import PlugAndPlay, VTVSplitBregman
from vtv_torch.cli import main
from vtv_torch.operators import Bayer, Downsample, Fourier
from vtv_torch.training import (
    Cropping,
    Degradation,
    ExportWeights,
    RestorationData,
    RestorationModule,
    Sources,
    stored_fourier,
)

from ..helpers import blobs, close, example, noisy, photo
from .test_training import QUIET, tiny

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
PATCHES = (
    example("camera")[0, 64:256, 160:352].unfold(0, 24, 24).unfold(1, 24, 24).reshape(-1, 1, 24, 24)
)


def trainer(root, **options):
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(
        default_root_dir=root, **quiet | {"max_epochs": 3, "accelerator": "cpu"} | options
    )


def loaders(make, **options):
    samples = [make(clean) for clean in PATCHES]
    return DataLoader(samples[::2], 4, **options), DataLoader(samples[1::2], 8, **options)


def layer():
    return VTVSplitBregman(iterations=3, learnable=True)


def masked(clean):
    mask = torch.rand(clean.shape) > 0.5
    return {"degraded": noisy(clean, 0.03) * mask, "clean": clean, "mask": mask, "sigma": 0.03}


def with_its_own_operator(clean):
    A = Fourier(torch.rand(24, 24) + F.pad(torch.ones(5, 5), (10, 9, 10, 9)) > 0.7, real=True)
    return {"degraded": A(clean), "clean": clean, "operator": A}


def with_a_list_of_operators(samples):
    images = {key: torch.stack([x[key] for x in samples]) for key in ("degraded", "clean")}
    return images | {"operator": [x["operator"] for x in samples]}


CASES = {
    "tuples": (layer, lambda x: (noisy(x, 0.03), x), {}, {}),
    "masks": (layer, masked, {}, {}),
    "l1": (layer, lambda x: (noisy(x, 0.03), x), {"loss": torch.nn.L1Loss()}, {}),
    "operator": (
        lambda: PlugAndPlay("gray-small", 2, learnable=True),
        lambda x: (Downsample(2)(x), x),
        {"operator": Downsample(2)},
        {},
    ),
    "operators": (layer, with_its_own_operator, {}, {"collate_fn": with_a_list_of_operators}),
}


@pytest.mark.parametrize("case", CASES)
def test_training_improves_and_exports_with_ones_own_loaders(case, tmp_path):
    build, make, arguments, options = CASES[case]
    module, (train, held) = RestorationModule(build(), **arguments), loaders(make, **options)
    name, sign = module.monitor[0], 1 if module.monitor[1] == "max" else -1

    def validated(model):
        fresh = RestorationModule(model, **arguments)
        return sign * trainer(tmp_path).validate(fresh, held, verbose=False)[0][name]

    before = validated(build())
    trainer(tmp_path, callbacks=[ExportWeights()]).fit(module, train, held)
    exported = type(module.layer).from_pretrained(tmp_path / "weights.safetensors")
    assert validated(exported) > before + (0.1 if sign > 0 else 1e-4)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        trainer(tmp_path, callbacks=[ExportWeights()]).fit(module, train, held)


def test_the_mask_reaches_the_layer():
    batch, module = next(iter(loaders(masked)[0])), RestorationModule(layer())
    close(module.restored(batch), module.layer(batch["degraded"], 0.03, mask=batch["mask"]))


def test_the_best_epoch_is_exported_and_not_the_last(tmp_path):
    class Spoiled(RestorationModule):
        def on_train_batch_end(self, *_):
            if self.global_step == 24:
                self.layer.strength.learned.data += 5

    module = Spoiled(layer())
    trainer(tmp_path, callbacks=[ExportWeights()]).fit(module, *loaders(CASES["tuples"][1]))
    exported = VTVSplitBregman.from_pretrained(tmp_path / "weights.safetensors")
    assert 0 < exported.strength.learned.abs().max() < 1


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (lambda x: x, {}, r"a batch is \(degraded, clean\).*got a Tensor"),
        (lambda x: (x, x, x), {}, "got a list of 3"),
        (lambda x: {"noisy": x, "clean": x}, {}, "got the keys .'noisy', 'clean'."),
        (lambda x: (x, 3), {}, "'clean' must hold floating-point images"),
        (lambda x: (x[:, ::2], x), {}, "must have the shape of 'clean'"),
        (lambda x: (x / 2, x), {"operator": Downsample(2)}, "the operator's measurement"),
        (lambda x: (x / 2, x), {"operator": Bayer(), "loss": F.l1_loss}, "operator's measurement"),
        (lambda x: (x, x), {"operator": Fourier(torch.ones(8, 8))}, "with this operator"),
        (lambda x: (x / 2, x), {"loss": torch.sub}, "must give a real scalar"),
        (lambda x: (x / 2, x), {"loss": lambda u, x: F.l1_loss(u, x).item()}, "got float"),
    ],
)
def test_bad_batches_and_losses_are_named(make, arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        trainer(tmp_path).fit(RestorationModule(layer(), **arguments), loaders(make)[0])


def test_a_key_that_is_not_used_gets_a_warning(tmp_path):
    train, _ = loaders(lambda x: {"degraded": noisy(x, 0.1), "clean": x, "holes": x > 2})
    with pytest.warns(UserWarning, match="'holes'.* not used"):
        trainer(tmp_path, max_epochs=1).fit(RestorationModule(layer()), train)


def test_the_parts_and_the_single_arguments_agree():
    flat = RestorationData(channels=3, sigma=(2, 9), blurs=["line"], kernel_size=9, patch_size=16)
    parts = RestorationData(
        sources=Sources(channels=3),
        degradation=Degradation((2, 9), blurs=["line"], kernel_size=9),
        cropping=Cropping(32),
        patch_size=16,
    )
    flat.setup(), parts.setup()
    close(flat.patches()[3], parts.patches()[3], 0)


def test_clean_pictures_are_measured_through_the_operator(tmp_path):
    np.save(tmp_path / "mask.npy", mask := np.random.default_rng(0).random((16, 16)) < 0.3)
    A = stored_fourier(tmp_path / "mask.npy")
    data = RestorationData(sigma=(0, 0), patch_size=16, operator=A)
    data.setup()
    for loader in (data.train_dataloader(), data.val_dataloader()):
        batch = next(iter(loader))
        close(batch["degraded"], Fourier(mask)(batch["clean"]))
    with pytest.raises(ValueError, match=r"\(1, 20, 20\) does not fit the operator"):
        RestorationData(patch_size=20, operator=A).setup()


def test_pairs_of_two_resolutions(tmp_path):
    for name in ("large", "small"):
        (tmp_path / name).mkdir()
    for i, piece in enumerate(photo(1, 61, 186).split(62, dim=2)):
        np.save(tmp_path / "large" / f"{i}.npy", piece[0])
        np.save(tmp_path / "small" / f"{i}.npy", F.avg_pool2d(piece, 3)[0])
    folders = tmp_path / "large", tmp_path / "small"
    data = RestorationData(*folders, patch_size=24, steps_per_epoch=3, operator=Downsample(3))
    data.setup()
    batch = next(iter(data.train_dataloader()))
    close(F.avg_pool2d(batch["clean"], 3), batch["degraded"])
    module = RestorationModule({"denoiser": "gray-small", "iterations": 2})
    trainer(tmp_path, max_epochs=1, callbacks=[ExportWeights()]).fit(module, data)
    large = vtv.reconstruct(
        torch.rand(12, 12), Downsample(3), model=tmp_path / "weights.safetensors"
    )
    assert large.shape == (36, 36)
    with pytest.raises(ValueError, match="Downsample by their ratio"):
        RestorationData(*folders, patch_size=16).setup()
    with pytest.raises(ValueError, match="multiple of the factor 3"):
        RestorationData(*folders, patch_size=16, operator=Downsample(3)).setup()


@pytest.mark.parametrize("files", [1, 2])
def test_volumes_train_from_the_command(files, tmp_path, capsys):
    (tmp_path / "stacks").mkdir()
    for i, volume in enumerate(blobs(24 * files, 20, 20).split(24)):
        tifffile.imwrite(
            tmp_path / "stacks" / f"{i}.tif", (4095 * volume).numpy().astype(np.uint16)
        )
    options = [f"--data.clean={tmp_path / 'stacks'}", "--data.patch_size=12", "--data.batch_size=2"]
    options += ["--data.steps_per_epoch=25", "--trainer.max_epochs=1", *QUIET]
    options += [
        '--model.layer={"dims": 3, "iterations": 2}',
        f"--trainer.default_root_dir={tmp_path}",
    ]
    assert main(["train", *options]) == 0
    before, after = re.search(r"([\d.]+) dB before, ([\d.]+) dB", capsys.readouterr().out).groups()
    assert float(after) > float(before) + 0.1
    assert VTVSplitBregman.from_pretrained(tmp_path / "weights.safetensors").dims == 3


def test_a_loss_in_a_config_chooses_the_checkpoint(folder, tmp_path, capsys):
    assert main(tiny(folder, tmp_path, "--model.loss=torch.nn.functional.l1_loss")) == 0
    assert "validation loss" in capsys.readouterr().out
    assert (tmp_path / "checkpoints" / "best.ckpt").is_file()


@pytest.mark.parametrize("flags", [[], ["--resume"]])
@pytest.mark.parametrize("left", ["hpc_ckpt_1.ckpt", "checkpoints/last.ckpt", None])
def test_a_requeued_job_goes_on(folder, tmp_path, monkeypatch, flags, left):
    run, steps, step = tmp_path / "run", [], RestorationModule.training_step
    assert main(tiny(folder, run, "--trainer.max_epochs=1")) == 0
    shutil.move(run / "checkpoints" / "last.ckpt", run / (left or "lost"))

    def counted(self, *args):
        steps.append(self.global_step)
        return step(self, *args)

    monkeypatch.setattr(RestorationModule, "training_step", counted)
    for name, value in {"JOB_ID": "7", "RESTART_COUNT": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert main([*tiny(folder, run, "--trainer.max_epochs=2"), *flags]) == 0
    assert steps == list(range(6 if left else 0, 12))


def test_the_scalers_overflow_is_passed_over(tmp_path):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**127, backoff_factor=1e-6)
    plugin, module = MixedPrecision("16-mixed", "cpu", scaler), RestorationModule(layer())
    trainer(tmp_path, plugins=[plugin]).fit(module, loaders(CASES["tuples"][1])[0])
    assert scaler.get_scale() < 2.0**127 and module.layer.strength.learned.abs().max() > 0.01


def test_apples_gpu_is_not_the_default(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda: True)
    assert main(tiny(folder, tmp_path, "--trainer.accelerator=auto", "--trainer.max_epochs=1")) == 0


@pytest.mark.parametrize("text", ["", "# nothing\n", "\ufeff\r\n", "a line of text"])
def test_an_empty_config_is_named(text, tmp_path, capsys):
    (tmp_path / "empty.yaml").write_text(text, "utf-8")
    assert main(["train", "--config", str(tmp_path / "empty.yaml")]) == 1
    assert "empty.yaml: the config is" in capsys.readouterr().err
