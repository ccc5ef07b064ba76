"""What a run leaves behind besides its checkpoints: sample pictures, and a weights file."""

import copy
import hashlib
import itertools
import math
import shlex
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader

from ..arrays.models import Solver
from ..common.atomic import write_bytes
from ..layer import VTVSplitBregman
from .batch import predict
from .data import RestorationData
from .module import PLOT, RestorationModule
from .plots import save_plot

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
            assert isinstance(pl_module, RestorationModule)
            fields = pl_module.fields_of(batch)
            images = fields["degraded"], outputs, fields["clean"]
            alike = [
                x
                for x in images
                if (x.shape, x.is_complex()) == (outputs.shape, outputs.is_complex())
            ]
            row = torch.cat([x.abs() if x.is_complex() else x for x in alike], dim=-1)
            row = (
                row.select(-3, row.shape[-3] // 2)
                if getattr(pl_module.layer, "dims", 2) == 3
                else row
            )
            row = (
                row[0]
                if row.ndim == 4 and row.shape[1] == 3
                else row.flatten(0, -2)[None, : row.shape[-2]]
            )
            name, step = f"sample/{batch_idx}", trainer.global_step
            trainer.logger.experiment.add_image(name, row.clamp(0, 1), step)


class ExportWeights(Callback):
    """End a run with the weights that validate best, as a file for `from_pretrained`.

    It is ``weights.safetensors`` in the trainer's ``default_root_dir``, with a plot of them as
    ``parameters.png``. For a model that holds a layer, it is the ``state_dict``. The weights of the
    best validation, of the last step and of a trained start are compared. A trained layer with a
    meter served every scene, and a few pairs bias it towards theirs. So it moves from its start
    only as far as it takes to get most of the gain.

    Args:
        overwrite: Replace that file. Otherwise only a resumed run does.
    """

    def __init__(self, overwrite: bool = False) -> None:
        self.overwrite = overwrite
        self.best: dict[str, Any] = {}  # the lowest loss so far, and the layer's state then

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        assert isinstance(pl_module, RestorationModule)
        self.start, self.trained_start = (
            copy.deepcopy(pl_module.layer).eval(),
            pl_module.trained_start,
        )
        self.best = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._may_write(trainer):
            raise FileExistsError(
                f"{Path(trainer.default_root_dir, WEIGHTS)}: exists already; give the trainer"
                " another default_root_dir, or use ExportWeights(overwrite=True)"
            )

    def _may_write(self, trainer: Trainer) -> bool:
        is_free = not holds_weights(Path(trainer.default_root_dir))
        return self.overwrite or bool(trainer.ckpt_path) or is_free

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, RestorationModule)
        name, mode = pl_module.monitor
        if trainer.sanity_checking or name not in trainer.callback_metrics:
            return
        loss = trainer.callback_metrics[name].item() * (1 if mode == "min" else -1)
        if loss < self.best.get("loss", math.inf):
            state = {key: x.cpu().clone() for key, x in pl_module.layer.state_dict().items()}
            self.best = {"loss": loss, "state": state}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, RestorationModule)
        resumed_trial = getattr(trainer, "fast_dev_run", False) and trainer.ckpt_path is not None
        if not trainer.is_global_zero or resumed_trial:
            return
        layers = self._candidates(trainer)
        if not trainer.enable_validation:
            self._export(trainer, layers[-1])
            return

        def shown(value: float) -> str:
            return f"{value:.2f} dB" if pl_module.monitor[1] == "max" else f"{-value:.4g}"

        before, *scores = (self._validate(trainer, layer) for layer in (self.start, *layers))
        after, layer = max(zip(scores, layers, strict=True), key=lambda pair: pair[0])
        data = getattr(trainer, "datamodule", None)
        if self.trained_start and before > after:
            print(f"training reached only {shown(after)}, so the starting weights are kept")
            after, layer = before, self.start
        elif self.trained_start and getattr(data, "rehearses", False):
            enough = before + _MOST * (after - before)
            for nearer in (_between(self.start, layer, share) for share in _SHARES):
                if (reached := self._validate(trainer, nearer)) >= enough:
                    after, layer = reached, nearer
                    break
        name = "PSNR" if pl_module.monitor[1] == "max" else "loss"
        name += " against the other shot" * getattr(data, "noisy_targets", False)
        print(f"validation {name}: {shown(before)} before, {shown(after)} after")
        self._export(trainer, layer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """After a fault, only validated weights are trusted; after a signal, the last step too."""
        stopped = isinstance(exception, KeyboardInterrupt | SystemExit) and trainer.global_step > 0
        is_trusted = stopped or self.best or _best_checkpoint(trainer)
        if trainer.is_global_zero and is_trusted and self._may_write(trainer):
            layer = self._candidates(trainer)[0]
            if all(parameter.isfinite().all() for parameter in layer.parameters()):
                self._export(trainer, layer, plots=False)  # A second fault would hide the first.

    def _candidates(self, trainer: Trainer) -> list[Solver]:
        """The distinct layers of the best checkpoint, the best validation and the last step."""
        last: Any = trainer.lightning_module.layer
        states = [self.best["state"]] if self.best else []
        if path := _best_checkpoint(trainer):
            state = torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
            states.insert(0, {key.removeprefix("layer."): x for key, x in state.items()})
        layers: list[Solver] = []
        for state in (*states, last.state_dict()):
            layer = copy.deepcopy(last).cpu().float().eval()
            layer.load_state_dict(state)
            if not any(all(map(torch.equal, x.parameters(), layer.parameters())) for x in layers):
                layers.append(layer)
        return layers

    @torch.no_grad()
    def _validate(self, trainer: Trainer, layer: Solver) -> float:
        """The negative loss, as the command would run the layer: it estimates a missing σ."""
        module, data = trainer.lightning_module, getattr(trainer, "datamodule", None)
        assert isinstance(module, RestorationModule)
        estimates = (
            layer is self.start and self.trained_start and getattr(layer, "meter", 0) is None
        )
        loader, limit = _whole_loader(trainer), trainer.limit_val_batches
        count = (
            limit
            if isinstance(limit, int)
            else None
            if limit == 1
            else int(limit * len(loader)) or 1
        )
        total = samples = 0.0
        for batch in itertools.islice(loader, count):
            fields = module.fields_of(batch)
            if estimates and isinstance(data, RestorationData) and "operator" not in fields:
                fields = {"sigma": "auto"} | fields
            restored = predict(layer, fields)
            total -= module.loss_of(restored, fields, validating=True).item() * len(restored)
            samples += len(restored)
        return total / samples

    def _export(self, trainer: Trainer, layer: Solver, plots: bool = True) -> None:
        folder = Path(trainer.default_root_dir)
        path, module = folder / WEIGHTS, trainer.lightning_module
        assert isinstance(module, RestorationModule)
        if module.is_plain_data:
            layer.save_pretrained(path, overwrite=self._may_write(trainer))
        else:
            state = {key: x.contiguous().clone() for key, x in layer.state_dict().items()}
            write_bytes(path, safetensors.torch.save(state), self._may_write(trainer))
        if plots:
            save_plot(layer, folder / PLOT)
        (folder / _TRIAL).unlink(missing_ok=True)
        if getattr(trainer, "fast_dev_run", False):
            write_bytes(folder / _TRIAL, _digest(path).encode(), overwrite=True)
        is_layer, model = isinstance(layer, VTVSplitBregman), f"--model {shlex.quote(str(path))}"
        use = f"vtv deblur IN -o OUT --kernel FILE {model}"
        if not module.is_plain_data:
            use = f"model.load_state_dict(safetensors.torch.load_file({str(path)!r}))"
        elif module.default_operator is not None:
            use = f"vtv_torch.reconstruct(data, operator, model={str(path)!r})"
        elif is_layer and layer.task != "deblur":
            use = f"vtv denoise IN -o OUT {model}"
        print(f"wrote {path}; use it with\n  {use}")


def _whole_loader(trainer: Trainer) -> Any:
    """A data module's own has all the samples, where the trainer's has those of one process."""
    data = getattr(trainer, "datamodule", None)
    loader: Any = trainer.val_dataloaders if data is None else data.val_dataloader()
    return loader[0] if isinstance(loader, list) and isinstance(loader[0], DataLoader) else loader


@torch.no_grad()
def _between(start: Solver, end: Solver, share: float) -> Solver:
    layer = copy.deepcopy(end)
    for own, first in zip(layer.parameters(), start.parameters(), strict=True):
        own.lerp_(first.to(own), 1 - share)
    return layer


def _best_checkpoint(trainer: Trainer) -> str:
    path = getattr(trainer.checkpoint_callback, "best_model_path", "")
    return path if path and Path(path).is_file() else ""
