"""What a run leaves behind besides its checkpoints: sample pictures, and a weights file."""

import copy
import hashlib
import itertools
import shlex
import statistics
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ..common.atomic import write_bytes
from ..layer import VTVSplitBregman
from .module import RestorationModule, predict, score

WEIGHTS = "weights.safetensors"
_TRIAL = ".trial"  # holds the digest of the weights of a fast_dev_run, which a real run replaces
_SHARES, _MOST = (0.25, 0.5, 0.75), 0.6  # of the way from a trained start, and of the gain


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def holds_weights(folder: Path) -> bool:
    """Whether the folder has weights that must be kept."""
    weights, mark = folder / WEIGHTS, folder / _TRIAL
    return weights.exists() and not (mark.is_file() and mark.read_text() == _digest(weights))


class LogPictures(Callback):
    """Log the first validation images as degraded, restored and clean, side by side."""

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx < 3 and isinstance(trainer.logger, TensorBoardLogger):
            row = torch.cat([batch["degraded"][0], outputs[0], batch["clean"][0]], dim=-1)
            name, step = f"sample/{batch_idx}", trainer.global_step
            trainer.logger.experiment.add_image(name, row.clamp(0, 1), step)


class ExportWeights(Callback):
    """End a run with the weights that validate best, as a file for `from_pretrained`.

    Those of the best checkpoint, of the last step and of a trained start are compared. A trained
    layer with a meter served every scene, and a few pairs bias it towards theirs. So it moves from
    its start only as far as it takes to get most of the gain.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        assert isinstance(pl_module, RestorationModule)
        self.start, self.trained_start = copy.deepcopy(pl_module.layer), pl_module.trained_start

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        resumed_trial = getattr(trainer, "fast_dev_run", False) and trainer.ckpt_path is not None
        if not trainer.is_global_zero or resumed_trial:
            return
        layers = [self._layer(trainer, best=True), self._layer(trainer, best=False)]
        if all(map(torch.equal, *(layer.parameters() for layer in layers))):
            layers.pop()
        if trainer.limit_val_batches == 0:
            self._export(trainer, layers[-1])
            return
        before, *scores = (self._validate(trainer, layer) for layer in (self.start, *layers))
        after, layer = max(zip(scores, layers, strict=True), key=lambda pair: pair[0])
        if self.trained_start and before > after:
            print(f"training reached only {after:.2f} dB, so the starting weights are kept")
            after, layer = before, self.start
        elif self.trained_start and getattr(trainer.datamodule, "rehearses", False):  # type: ignore[attr-defined]
            for nearer in (_between(self.start, layer, share) for share in _SHARES):
                if (reached := self._validate(trainer, nearer)) >= before + _MOST * (
                    after - before
                ):
                    after, layer = reached, nearer
                    break
        noisy = " against the other shot" * getattr(trainer.datamodule, "noisy_targets", False)  # type: ignore[attr-defined]
        print(f"validation PSNR{noisy}: {before:.2f} dB before, {after:.2f} dB after")
        self._export(trainer, layer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """After a fault, only a checkpoint is trusted. After a signal, the last step is too."""
        stopped = isinstance(exception, KeyboardInterrupt | SystemExit) and trainer.global_step > 0
        if trainer.is_global_zero and (stopped or _best_checkpoint(trainer)):
            layer = self._layer(trainer, best=True)
            if all(parameter.isfinite().all() for parameter in layer.parameters()):
                self._export(trainer, layer)

    def _layer(self, trainer: Trainer, best: bool) -> VTVSplitBregman:
        layer: Any = copy.deepcopy(trainer.lightning_module.layer)
        if best and (path := _best_checkpoint(trainer)):
            state = torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
            layer.load_state_dict({k.removeprefix("layer."): x for k, x in state.items()})
        return layer.cpu().float()

    def _validate(self, trainer: Trainer, layer: VTVSplitBregman) -> float:
        """As the command would run the layer: one that expects σ estimates it, if none is known."""
        given_sigma = layer is self.start and self.trained_start and layer.meter is None
        limit = trainer.limit_val_batches
        loader = trainer.datamodule.val_dataloader()  # type: ignore[attr-defined]
        count = limit if isinstance(limit, int) else max(1, int(limit * len(loader)))
        scores = []
        with torch.no_grad():
            for batch in itertools.islice(loader, count):
                batch = {"sigma": "auto"} | batch if given_sigma else batch
                scores.append(score(predict(layer, batch), batch, clip=True).item())
        return statistics.mean(scores)

    def _export(self, trainer: Trainer, layer: VTVSplitBregman) -> None:
        folder = Path(trainer.default_root_dir)
        path = folder / WEIGHTS
        layer.save_pretrained(path, overwrite=bool(trainer.ckpt_path) or not holds_weights(folder))
        (folder / _TRIAL).unlink(missing_ok=True)
        if getattr(trainer, "fast_dev_run", False):
            write_bytes(folder / _TRIAL, _digest(path).encode(), overwrite=True)
        use = "deblur IN -o OUT --kernel FILE" if layer.task == "deblur" else "denoise IN -o OUT"
        print(f"wrote {path}; use it with\n  vtv {use} --model {shlex.quote(str(path))}")


@torch.no_grad()
def _between(start: VTVSplitBregman, end: VTVSplitBregman, share: float) -> VTVSplitBregman:
    layer = copy.deepcopy(end)
    for own, first in zip(layer.parameters(), start.parameters(), strict=True):
        own.lerp_(first.to(own), 1 - share)
    return layer


def _best_checkpoint(trainer: Trainer) -> str:
    path = getattr(trainer.checkpoint_callback, "best_model_path", "")
    return path if path and Path(path).is_file() else ""
