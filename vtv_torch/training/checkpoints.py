"""A run's checkpoints and config, written whole or not at all."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..common.atomic import atomic_file, write_bytes


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own copies a checkpoint over the last one, where a full disk cuts off both."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        with atomic_file(Path(path), overwrite=True) as file:
            torch.save(checkpoint, file)


class SaveConfig(SaveConfigCallback):
    """Without a logger, every run in a folder has the same file, which resuming replaces."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.save_to_log_dir = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder = Path(trainer.log_dir or "")  # all processes take part in finding it
        super().setup(trainer, pl_module, stage)

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        text = self.parser.dump(self.config, skip_none=False)
        write_bytes(self.folder / self.config_filename, text.encode(), self.config["resume"])
