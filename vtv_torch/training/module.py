"""`RestorationModule`: the layer, its loss and its optimiser."""

import copy
import dataclasses
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from pytorch_optimizer import SOAP
from torch import Tensor
from torch.utils.data import default_collate

from ..common.checks import check_number
from ..common.devices import full_precision
from ..estimation.noise_statistics import NoiseStatistics, noise_statistics
from ..layer import VTVSplitBregman
from ..metrics import psnr
from ..solver.batch import Batch
from .data import RestorationData
from .lr_schedule import rate_factor
from .samples import Sample
from .start import is_trained, starting_layer

# The peak rates for a new layer, for a trained one, and for a trained one with a meter.
_RATES = {
    "learning_rate": (0.02, 0.01, 0.001),
    "filter_rate": (0.002, 0.001, 0.0002),
    "gate_rate": (0.01, 0.002, 0.0004),
    "meter_rate": (0.003, 0.003, 0.0003),
}
_RATE_OF = {"bank": "filter_rate", "gate": "gate_rate", "meter": "meter_rate"}
_GIVEN = 4  # one in so many samples of white noise tells a meter its σ, as a caller may


def check_precision(trainer: Trainer) -> None:
    if trainer.precision in ("16-true", "bf16-true"):
        raise ValueError(
            f"precision={trainer.precision} would round the weights more than a step moves them;"
            " use 32-true. The layer computes in float32 in any case."
        )


def _noise(layer: VTVSplitBregman, batch: Sample, turn: int | None = None) -> Any:
    """What the layer takes as ``sigma``. In a ``turn`` of training, a meter is given some σ."""
    if layer.meter is None:
        return batch.get("sigma")
    context = Batch(batch.get("context", batch["degraded"])).image
    with full_precision(context.device):
        found = noise_statistics(context, None, layer.color)
    if "gain" in batch:
        found = found * batch["gain"][:, None, None, None]
    sigma = batch.get("white_sigma", batch.get("sigma"))
    if sigma is None or turn is None:
        return found
    turns = torch.arange(len(sigma), device=sigma.device) + turn
    given_sigma = ((sigma > 0) & (turns % _GIVEN == 0))[:, None, None, None]
    white = NoiseStatistics.of_white_noise(sigma[:, None, None, None], layer.channels or 1)
    return NoiseStatistics(
        *(torch.where(given_sigma, *fields) for fields in zip(white, found, strict=True))
    )


def _periodic(layer: VTVSplitBregman) -> VTVSplitBregman:
    """The same parameters, on a periodic boundary."""
    twin = copy.copy(layer)
    twin.settings = dataclasses.replace(layer.settings, boundary="periodic")
    return twin


def predict(layer: VTVSplitBregman, batch: Sample) -> Tensor:
    return layer(batch["degraded"], _noise(layer, batch), batch.get("kernel"))


def score(restored: Tensor, batch: Sample, clip: bool = False) -> Tensor:
    """The mean PSNR. With ``clip``, the result is held to [0, 1], or to the target's range."""
    target = batch["clean"]
    if clip:
        restored = restored.clamp(target.min().clamp_max(0), target.max().clamp_min(1))
    if "noisy_target" in batch:
        # One logarithm over all patches. Each patch's own would weigh it by its target's noise,
        # and only a plain mean of squares has the clean picture as its minimum.
        return psnr(restored.flatten(0, 1), target.flatten(0, 1))
    if "tolerance" not in batch:
        return psnr(restored, target).mean()
    # Clean pictures, which a mixture has, would otherwise score without end.
    error = (restored - target).square().mean((1, 2, 3))
    return -10 * (error + batch["tolerance"].square()).log10().mean()


class RestorationModule(LightningModule):
    """Train a `VTVSplitBregman` for the highest PSNR.

    The optimiser is SOAP, which is Adam in the eigenbasis of the gradients' covariance. On so few
    and so strongly coupled parameters it is far ahead of Adam, at almost no cost. The rate rises
    over the first 5% of the run, holds, and falls to zero over the last 70%, of its steps or of
    its time.

    Args:
        layer: The layer; a shipped model's name or a weights file, to train further; or the
            layer's arguments. Among those, ``weights`` may name such a start, to which the others
            then add iterations, scales, gate units, a meter or ``chroma_filters``. The default
            learns λ and γ for 8 iterations.
        learning_rate: The peak rate of the logarithms of λ and γ. The default is 0.02 for a new
            layer, 0.01 for a trained one, and 0.001 for a trained one with a meter.
        filter_rate: That of the filters: 0.002, 0.001 or 0.0002.
        gate_rate: That of the gate: 0.01, 0.002 or 0.0004.
        meter_rate: That of the meter: 0.003, or 0.0003 if the layer is trained.
    """

    def __init__(
        self,
        layer: dict[str, Any] | str | Path | VTVSplitBregman | None = None,
        learning_rate: float | None = None,
        filter_rate: float | None = None,
        gate_rate: float | None = None,
        meter_rate: float | None = None,
    ) -> None:
        super().__init__()
        self.layer = starting_layer(layer)
        if not list(self.layer.parameters()):
            raise ValueError("the layer has nothing to learn; give it learnable=True")
        if self.layer.settings.dims == 3:
            raise ValueError("the data are planes, so a layer with dims=3 needs a loop of your own")
        self.trained_start = is_trained(self.layer)
        column = self.trained_start * (1 if self.layer.meter is None else 2)
        given = zip(_RATES, (learning_rate, filter_rate, gate_rate, meter_rate), strict=True)
        self.rates = {k: _RATES[k][column] if v is None else v for k, v in given}
        for name, rate in self.rates.items():
            check_number(rate, name)
        self.save_hyperparameters({"layer": self.layer.config, **self.rates}, logger=False)

    def forward(self, image: Tensor, sigma: Any = None, kernel: Tensor | None = None) -> Tensor:
        return self.layer(image, sigma, kernel)

    def setup(self, stage: str) -> None:
        """Record in the layer how its input is scaled, and whether it is given σ."""
        check_precision(self.trainer)
        data = getattr(self.trainer, "datamodule", None)
        if stage != "fit" or not isinstance(data, RestorationData):
            return
        sigma = None
        if self.layer.meter is None and (data.degraded is not None or data.noise):
            sigma = self._best_sigma(data) if self.trained_start else self.layer.nominal_sigma
        ends = None if data.range is None else [data.range.black, sum(data.range)]
        self._record(trained_sigma=sigma, trained_range=ends)

    def _record(self, **settings: Any) -> None:
        self.layer.settings = self.layer.settings.revised(**settings)
        self.hparams["layer"] = self.layer.config

    def _best_sigma(self, data: RestorationData) -> float:
        """The level at which a trained layer does best on pairs, before it is trained on them."""
        patches = data.patches()
        batch = default_collate([patches[index] for index in range(16)])
        levels = [2 ** (step / 2) / 255 for step in range(13)]
        levels += [self.layer.settings.trained_sigma] * bool(self.layer.settings.trained_sigma)  # type: ignore[list-item]
        with torch.no_grad():
            return max(levels, key=lambda x: score(self.layer(batch["degraded"], x), batch).item())

    def on_fit_start(self) -> None:
        """Compile the kernels now, before a time limit begins to count."""
        image = torch.zeros(self.layer.channels or 1, 8, 8, device=self.device, requires_grad=True)
        torch.autograd.grad(self.layer(image, 0.1).sum(), image)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if sigma := checkpoint.get("hyper_parameters", {}).get("layer", {}).get("trained_sigma"):
            self._record(trained_sigma=sigma)

    def restored(self, batch: Sample) -> Tensor:
        """A batch of training patches, restored."""
        noise = _noise(self.layer, batch, turn=self.global_step)
        solve = _periodic(self.layer) if "seamless" in batch else self
        return solve(batch["degraded"], noise, batch.get("kernel"))

    def training_step(self, batch: Sample, index: int) -> Tensor:
        quality = score(self.restored(batch), batch)
        self._require_finite(quality, "loss")
        self.log("train_psnr", quality, prog_bar=True)
        return -quality

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        grads = [p.grad.sum() for p in self.parameters() if p.grad is not None]
        self._require_finite(torch.stack(grads).sum(), "gradient")

    def _require_finite(self, value: Tensor, name: str) -> None:
        if self.trainer.strategy.reduce_boolean_decision(not value.isfinite(), all=False):
            raise FloatingPointError(
                f"the {name} is not finite at step {self.global_step}, so training stopped."
                " The checkpoints are from before that; try lower rates."
            )

    def validation_step(self, batch: Sample, index: int) -> Tensor:
        restored = predict(self.layer, batch)
        quality = score(restored, batch, clip=True)
        self.log("val_psnr", quality, prog_bar=True, sync_dist=True, batch_size=len(restored))
        return restored

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not all(p.isfinite().all() for p in self.parameters()):
            raise FloatingPointError("the parameters are not finite, so no checkpoint was written")

    def configure_optimizers(self) -> Any:
        groups: dict[str, list[Tensor]] = {}
        for name, parameter in self.layer.named_parameters():
            rate = _RATE_OF.get(name.split(".")[0], "learning_rate")
            groups.setdefault(rate, []).append(parameter)
        optimizer = SOAP(
            [{"params": group, "lr": self.rates[name]} for name, group in groups.items()],
            betas=(0.95, 0.99),
            weight_decay=0.0,
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: rate_factor(self.trainer, step)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
