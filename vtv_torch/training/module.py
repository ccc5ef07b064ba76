"""`RestorationModule`: the layer, its loss and its optimiser."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from pytorch_optimizer import SOAP
from torch import Tensor, nn
from torch.utils.data import default_collate

from ..arrays.models import Solver
from ..common.checks import check_number
from ..layer import VTVSplitBregman, periodic_twin
from ..plug_and_play import PlugAndPlay
from .batch import Fields, check_fit, fields_of, has_clean_target, predict, score, with_any_target
from .data import RestorationData
from .lr_schedule import rate_factor
from .plots import layers_in, save_plot
from .start import is_trained, starting_layer

# The peak rates for a new layer, for a trained one, and for a trained one with a meter.
_RATES = {
    "learning_rate": (0.02, 0.01, 0.001),
    "filter_rate": (0.002, 0.001, 0.0002),
    "gate_rate": (0.01, 0.002, 0.0004),
    "meter_rate": (0.003, 0.003, 0.0003),
}
_RATE_OF = {"bank": "filter_rate", "gate": "gate_rate", "meter": "meter_rate"}
_MODEL_RATE = 0.001
PLOT = "parameters.png"


def check_precision(trainer: Trainer) -> None:
    if trainer.precision in ("16-true", "bf16-true"):
        raise ValueError(
            f"precision={trainer.precision} would round the weights more than a step moves them;"
            " use 32-true. The layer computes in float32 in any case."
        )


class RestorationModule(LightningModule):
    """Train a `VTVSplitBregman` or a `PlugAndPlay`, by default for the highest PSNR.

    A batch is ``(degraded, clean)``, or a dict with those keys. That may add the call's ``sigma``,
    ``kernel``, ``mask``, ``data_range`` and ``spacing``, and an ``operator`` or a list with one for
    each sample. Any other key gets a warning.

    The optimiser is SOAP, which is Adam in the eigenbasis of the gradients' covariance. On so few
    and so strongly coupled parameters it is far ahead of Adam, at almost no cost. The rate rises
    over the first 5% of the run, holds, and falls to zero over the last 70%, of its steps or of
    its time.

    Args:
        layer: The layer; a shipped model's name or a weights file, to train further; or the
            layer's arguments. Among those, ``weights`` may name such a start, to which the others
            then add iterations, scales, gate units, a meter or ``chroma_filters``. With
            ``denoiser``, they are those of `PlugAndPlay`. The default learns λ and γ for 8
            iterations. It may also be any model that holds a layer. That is called as
            ``model(degraded)``, and must be given again to ``load_from_checkpoint``.
        learning_rate: The peak rate of the logarithms of λ and γ. The default is 0.02 for a new
            layer, 0.01 for a trained one, and 0.001 for a trained one with a meter.
        filter_rate: That of the filters: 0.002, 0.001 or 0.0002.
        gate_rate: That of the gate: 0.01, 0.002 or 0.0004.
        meter_rate: That of the meter: 0.003, or 0.0003 if the layer is trained.
        model_rate: That of all other parameters, such as a network's around the layer: 0.001.
        loss: Any ``loss(restored, clean)`` that gives a scalar. The lowest on the validation data,
            logged as ``val_loss``, then marks the best weights.
        operator: For batches that name none. By default, that of a `RestorationData`. Neither it
            nor the loss is trained, or stored in a checkpoint.
    """

    def __init__(
        self,
        layer: dict[str, Any] | str | Path | nn.Module | None = None,
        learning_rate: float | None = None,
        filter_rate: float | None = None,
        gate_rate: float | None = None,
        meter_rate: float | None = None,
        *,
        model_rate: float | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        operator: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.layer = starting_layer(layer)
        is_frozen = isinstance(layer, PlugAndPlay) and not any(
            x.requires_grad for x in self.parameters()
        )
        if is_frozen or not list(self.layer.parameters()):
            raise ValueError("the layer has nothing to learn; give it learnable=True")
        if loss is not None and (not callable(loss) or isinstance(loss, type)):
            raise ValueError(f"loss must be a function loss(restored, clean); got {loss!r:.60}")
        # In a plain dict, modules stay out of the parameters and the state.
        self._given: dict[str, Any] = {"loss": loss, "operator": operator}
        self._defaults: Fields = {}  # for each batch, from a `RestorationData`
        self._unused_keys: set[str] = set()
        self.trained_start = is_trained(self.layer)
        column = self.trained_start * (1 if getattr(self.layer, "meter", None) is None else 2)
        given = zip(_RATES, (learning_rate, filter_rate, gate_rate, meter_rate), strict=True)
        self.rates = {k: _RATES[k][column] if v is None else v for k, v in given}
        self.rates["model_rate"] = _MODEL_RATE if model_rate is None else model_rate
        for name, rate in self.rates.items():
            check_number(rate, name)
        built = {"layer": self.layer.config} if self.is_plain_data else {}
        self.save_hyperparameters(built | self.rates, logger=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases' pickles have no loss and no operator."""
        given = {"loss": None, "operator": None}
        super().__setstate__({"_given": given, "_defaults": {}, "_unused_keys": set()} | state)

    @property
    def is_plain_data(self) -> bool:
        """Whether a config builds the layer again, so that a weights file holds all of it."""
        is_plugged = isinstance(self.layer, PlugAndPlay)
        return isinstance(self.layer.denoiser if is_plugged else self.layer, VTVSplitBregman)

    @property
    def default_operator(self) -> Any:
        return self._given["operator"]

    @property
    def monitor(self) -> tuple[str, str]:
        """The logged value that marks the best weights, and whether by its "max" or "min"."""
        return ("val_psnr", "max") if self._given["loss"] is None else ("val_loss", "min")

    def forward(
        self, image: Tensor, sigma: Any = None, kernel: Tensor | None = None, **others: Any
    ) -> Tensor:
        """The layer, with the module's operator unless another is given."""
        if not isinstance(self.layer, Solver):
            return self.layer(image)
        if self.default_operator is not None:
            others.setdefault("operator", self.default_operator)
        return self.layer(image, sigma, kernel, **others)

    def setup(self, stage: str) -> None:
        """Record in the layer how its input is scaled, and whether it is given σ."""
        check_precision(self.trainer)
        data, self._defaults = getattr(self.trainer, "datamodule", None), {}
        if not isinstance(data, RestorationData):
            return
        if self.default_operator is None:
            self._given["operator"] = data.operator
        if data.operator is not None or isinstance(self.layer, PlugAndPlay):
            self._defaults = {"data_range": 1.0}  # which a patch's own contrast would not suggest
        elif stage == "fit" and isinstance(self.layer, VTVSplitBregman):
            sigma = None
            if self.layer.meter is None and (data.degraded is not None or data.noise):
                sigma = self._best_sigma(data) if self.trained_start else self.layer.nominal_sigma
            ends = None if data.range is None else [data.range.black, sum(data.range)]
            self._record(trained_sigma=sigma, trained_range=ends)

    def _record(self, **settings: Any) -> None:
        assert isinstance(self.layer, VTVSplitBregman)
        self.layer.settings = self.layer.settings.revised(**settings)
        self.hparams["layer"] = self.layer.config

    def _best_sigma(self, data: RestorationData) -> float:
        """The level at which a trained layer does best on pairs, before it is trained on them."""
        patches = data.patches()
        batch = default_collate([patches[index] for index in range(16)])
        levels = [2 ** (step / 2) / 255 for step in range(13)]
        levels += [level] if (level := self.layer.trained_sigma) else []
        with torch.no_grad():
            return max(levels, key=lambda x: score(self.layer(batch["degraded"], x), batch).item())

    def on_fit_start(self) -> None:
        """Compile the kernels now, before a time limit begins to count."""
        try:
            torch.linalg.eigh(torch.eye(2, device=self.device))
        except NotImplementedError:
            raise ValueError(
                f"the optimiser needs torch.linalg.eigh, which torch lacks on {self.device.type};"
                " use accelerator='cpu'"
            ) from None
        for layer in layers_in(self.layer).values():
            shape = layer.channels or 1, *[8] * layer.dims
            image = torch.zeros(shape, device=self.device, requires_grad=True)
            torch.autograd.grad(layer(image, 0.1).sum(), image)

    def on_train_epoch_end(self) -> None:
        """Log each iteration's λ and γ, as their means over the bands."""
        for name, layer in layers_in(self.layer).items() if self.logger else ():
            for kind in ("lam", "gamma"):
                means = getattr(layer, kind).detach().flatten(1).mean(1)
                prefix = f"{name}.{kind}".removeprefix(".")
                self.log_dict({f"{prefix}/{k}": x for k, x in enumerate(means, 1)}, sync_dist=True)

    def on_fit_end(self) -> None:
        folder = self.logger and self.logger.log_dir
        if folder and self.trainer.is_global_zero and Path(folder).is_dir():
            save_plot(self.layer, Path(folder, PLOT))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        config = checkpoint.get("hyper_parameters", {}).get("layer")
        if isinstance(config, dict) and (sigma := config.get("trained_sigma")):
            self._record(trained_sigma=sigma)

    def fields_of(self, batch: Any) -> Fields:
        """A batch of any accepted form as a dict, with the module's defaults."""
        for name, given in self._given.items():
            tensors = (
                [*given.parameters(), *given.buffers()] if isinstance(given, nn.Module) else []
            )
            if any(tensor.device != self.device for tensor in tensors):
                self._given[name] = copy.deepcopy(given).to(self.device)  # a loader may use it too
        operator = {} if self.default_operator is None else {"operator": self.default_operator}
        return self._defaults | operator | fields_of(batch, self._unused_keys)

    def restored(self, batch: Any) -> Tensor:
        """A batch of training patches, restored."""
        fields, run = self.fields_of(batch), self.__call__
        if "seamless" in fields and isinstance(self.layer, VTVSplitBregman):
            run = periodic_twin(self.layer)
        return predict(self.layer, fields, self.global_step, run)

    def loss_of(self, restored: Tensor, batch: Fields, validating: bool = False) -> Tensor:
        """The loss that was given, or else the negative PSNR."""
        if (loss := self._given["loss"]) is None:
            return -score(restored, batch, clip=validating)
        if has_clean_target(batch):
            check_fit(restored, batch)
        value = loss(restored, batch["clean"])
        if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
            kind = (
                f"{value.dtype} {tuple(value.shape)}"
                if isinstance(value, Tensor)
                else type(value).__name__
            )
            raise ValueError(f"loss(restored, clean) must give a real scalar tensor; got {kind}")
        if restored.requires_grad and not value.requires_grad:
            raise ValueError("loss(restored, clean) must give a scalar tensor that has a gradient")
        return value.reshape(())

    def training_step(self, batch: Any, index: int) -> Tensor:
        fields = self.fields_of(batch)
        loss = self.loss_of(self.restored(fields), fields)
        self._require_finite(loss, "loss")
        name, value = ("psnr", -loss) if self._given["loss"] is None else ("loss", loss)
        self.log(f"train_{name}", value, prog_bar=True, batch_size=len(fields["degraded"]))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return  # it overflows on purpose now and then, and passes over those steps
        grads = [p.grad.sum() for p in self.parameters() if p.grad is not None]
        self._require_finite(torch.stack(grads).sum(), "gradient")

    def _require_finite(self, value: Tensor, name: str) -> None:
        if self.trainer.strategy.reduce_boolean_decision(not value.isfinite(), all=False):
            raise FloatingPointError(
                f"the {name} is not finite at step {self.global_step}, so training stopped."
                " The checkpoints are from before that; try lower rates."
            )

    def validation_step(self, batch: Any, index: int) -> Tensor:
        return self._scored(batch, "val")

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        return self._scored(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return predict(self.layer, self.fields_of(with_any_target(batch)))

    def _scored(self, batch: Any, stage: str) -> Tensor:
        fields, scores = self.fields_of(batch), {}
        restored = predict(self.layer, fields)
        if self._given["loss"] is not None:
            scores[f"{stage}_loss"] = self.loss_of(restored, fields)
        if not scores or has_clean_target(fields):
            scores[f"{stage}_psnr"] = score(restored, fields, clip=True)
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=len(restored))
        return restored

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not all(p.isfinite().all() for p in self.parameters()):
            raise FloatingPointError("the parameters are not finite, so no checkpoint was written")

    def configure_optimizers(self) -> Any:
        groups: dict[str, list[Tensor]] = {}
        rates = {
            parameter: _RATE_OF.get(name.split(".")[0], "learning_rate")
            for layer in layers_in(self.layer).values()
            for name, parameter in layer.named_parameters()
        }
        if isinstance(self.layer, PlugAndPlay):
            rates |= dict.fromkeys(self.layer.parameters(recurse=False), "learning_rate")
        for parameter in self.layer.parameters():
            groups.setdefault(rates.get(parameter, "model_rate"), []).append(parameter)
        optimizer = SOAP(
            [{"params": group, "lr": self.rates[name]} for name, group in groups.items()],
            betas=(0.95, 0.99),
            weight_decay=0.0,
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: rate_factor(self.trainer, step)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
