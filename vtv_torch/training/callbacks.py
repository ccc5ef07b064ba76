"""What a run leaves behind besides its checkpoints: sample pictures and a weights file."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ..layer import VTVSplitBregman

WEIGHTS = "weights.safetensors"


class LogPictures(Callback):
    """Log the first validation images as degraded, restored and clean, side by side."""

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any,
        batch: Any, batch_idx: int, dataloader_idx: int = 0,
    ) -> None:  # fmt: skip
        if batch_idx < 3 and isinstance(trainer.logger, TensorBoardLogger):
            row = torch.cat(
                [batch["degraded"][0].clamp(0, 1), outputs[0], batch["clean"][0]], dim=-1
            )
            trainer.logger.experiment.add_image(f"sample/{batch_idx}", row, trainer.global_step)


class ExportWeights(Callback):
    """End a run with the weights that validated best, as a file for `from_pretrained`."""

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
            return
        state = pl_module.state_dict()
        if best := getattr(trainer.checkpoint_callback, "best_model_path", ""):
            state = torch.load(best, map_location="cpu", weights_only=True)["state_dict"]
        layer = VTVSplitBregman(**pl_module.get_submodule("layer").config)  # type: ignore[arg-type]
        layer.load_state_dict({key.removeprefix("layer."): value for key, value in state.items()})
        path = Path(trainer.default_root_dir) / WEIGHTS
        layer.save_pretrained(path, overwrite=trainer.ckpt_path is not None)
        print(f"wrote {path}")
