"""A training run from a config file, through LightningCLI."""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins.io import CheckpointIO

from ..backends.buffers import reuse_buffers
from .callbacks import ExportWeights, LogPictures, holds_weights
from .checkpoints import AtomicCheckpoints, SaveConfig
from .data import RestorationData
from .module import RestorationModule, check_precision


class _Run(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("seed_everything", "data.seed", compute_fn=int)
        parser.add_argument(
            "--resume", action="store_true", help="Go on from the run folder's last checkpoint."
        )

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init["trainer"]
        folder = Path(settings["default_root_dir"]) / "checkpoints"
        monitor, mode = self.model.monitor
        best = ModelCheckpoint(folder, "best", monitor, mode=mode, enable_version_counter=False)
        last = ModelCheckpoint(folder, "last", enable_version_counter=False)
        ours = [best, last] if settings["enable_checkpointing"] is not False else []
        self.trainer_defaults["callbacks"] = [*ours, LogPictures(), ExportWeights(_is_requeued())]
        if settings["accelerator"] == "auto" and not torch.cuda.is_available():
            kwargs["accelerator"] = "cpu"  # Apple's GPU lacks the fused kernels, and often eigh
        given = settings.get("plugins") or []
        plugins = given if isinstance(given, list) else [given]
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            kwargs["plugins"] = [*plugins, AtomicCheckpoints()]
        return super().instantiate_trainer(**kwargs)


def _is_requeued() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


def _checkpoint(folder: Path, resume: bool) -> Path | None:
    """What the run goes on from. When SLURM requeues a job, Lightning writes an ``hpc_ckpt``."""
    last = folder / "checkpoints" / "last.ckpt"
    found = [path for path in (last, *folder.glob("hpc_ckpt_*.ckpt")) if path.is_file()]
    newest = max(found, key=lambda path: (path.stat().st_mtime_ns, path != last), default=None)
    was_stopped = "SLURM_JOB_ID" in os.environ and newest not in (None, last)
    if _is_requeued() or was_stopped:
        return newest
    if resume and newest is None:
        raise FileNotFoundError(f"{last}: no checkpoint to resume from")
    if not resume and (newest or holds_weights(folder)):
        raise FileExistsError(
            f"{folder}: holds a run already; pass --resume, or another --trainer.default_root_dir"
        )
    return newest


def _check_configs(args: list[str]) -> None:
    """The parser's own messages for these faults do not name the file."""
    finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    finder.add_argument("-c", "--config", type=Path, action="append", default=[])
    for path in filter(Path.is_file, finder.parse_known_args(args)[0].config):
        try:
            content = yaml.safe_load(path.read_text("utf-8"))
        except yaml.YAMLError:
            continue  # the parser says where
        except UnicodeDecodeError:
            raise ValueError(f"{path}: a config must be saved as UTF-8") from None
        if not isinstance(content, dict):
            fault = "is empty" if content is None else "is not a YAML mapping"
            raise ValueError(f"{path}: the config {fault}; its keys are model, data and trainer")


def main(args: list[str]) -> None:
    """Train as the command line says. The run's folder is ``trainer.default_root_dir``."""
    with warnings.catch_warnings(), reuse_buffers():
        warnings.filterwarnings("ignore", ".*(not have many workers|exists and is not empty).*")
        warnings.filterwarnings("ignore", ".*(args parameter is intended|LeafSpec).*")
        _train(args)


def _train(args: list[str]) -> None:
    _check_configs(args)
    run = _Run(
        RestorationModule,
        RestorationData,
        SaveConfig,
        args=args,
        run=False,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        trainer_defaults={
            "default_root_dir": "runs/default",
            "max_epochs": 10,
            "gradient_clip_val": 4.0,
            "num_sanity_val_steps": 0,
            "log_every_n_steps": 10,
        },
        parser_kwargs={"prog": "vtv train", "exit_on_error": False},
    )
    trainer = run.trainer
    checkpoint = _checkpoint(Path(trainer.default_root_dir), run.config["resume"])
    run.config["resume"] = checkpoint is not None or _is_requeued()
    check_precision(trainer)
    # A bad file is named before any process starts.
    run.datamodule.prepare_for(run.model.layer, run.model.default_operator)
    try:
        trainer.fit(run.model, run.datamodule, ckpt_path=checkpoint, weights_only=True)
    except (OSError, ValueError) as error:
        if "in DataLoader worker process" not in str(error):
            raise
        cause = str(error).strip().splitlines()[-1]  # the rest is the worker's traceback
        raise ValueError(cause.partition(": ")[2]) from error
