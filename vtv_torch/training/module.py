"""`RestorationModule`: the layer, its loss and its optimiser."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from pytorch_optimizer import SOAP
from torch import Tensor

from ..common.checks import check_number
from ..layer import VTVSplitBregman
from ..metrics import psnr
from ..model.survey import Survey, survey
from .progress import rate_factor
from .samples import Sample
from .start import is_trained, starting_layer

# The peak rates for a new layer, and for a trained one.
_RATES = {
    "learning_rate": (0.02, 0.01),
    "filter_rate": (0.002, 0.001),
    "gate_rate": (0.01, 0.002),
    "meter_rate": (0.003, 0.0005),
}
_RATE_OF = {"bank": "filter_rate", "gate": "gate_rate", "meter": "meter_rate"}
_TOLD = 4  # one in so many samples of white noise tells a meter its σ, as a caller may


class RestorationModule(LightningModule):
    """Train a `VTVSplitBregman` for the highest PSNR.

    The optimiser is SOAP, which is Adam in the eigenbasis of the gradients' covariance. On so few
    and so strongly coupled parameters it is far ahead of Adam, at almost no cost. The rate rises
    over the first 5% of the run, holds, and falls to zero over the last 70%, of its steps or of
    its time.

    Args:
        layer: The layer; a shipped model's name or a weights file, to train further; or the
            layer's arguments. Among those, ``weights`` may name such a start, to which the others
            then add a meter and scales. The default learns λ and γ for 8 iterations.
        learning_rate: The peak rate of the logarithms of λ and γ: 0.02, or 0.01 if trained.
        filter_rate: That of the filters: 0.002, or 0.001.
        gate_rate: That of the gate: 0.01, or 0.002.
        meter_rate: That of the meter: 0.003, or 0.0005.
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
        self.trained_start = is_trained(self.layer)
        given = zip(_RATES, (learning_rate, filter_rate, gate_rate, meter_rate), strict=True)
        self.rates = {k: _RATES[k][self.trained_start] if v is None else v for k, v in given}
        for name, rate in self.rates.items():
            check_number(rate, name)
        self.save_hyperparameters({"layer": self.layer.config, **self.rates}, logger=False)

    def forward(self, image: Tensor, sigma: Any = None, kernel: Tensor | None = None) -> Tensor:
        return self.layer(image, sigma, kernel)

    def restore(self, batch: Sample) -> Tensor:
        noise = batch.get("sigma") if self.layer.meter is None else self._survey(batch)
        return self(batch["degraded"], noise, batch.get("kernel"))

    def _survey(self, batch: Sample) -> Survey:
        color = self.layer.options.color
        found = survey(batch.get("context", batch["degraded"]), None, color)
        sigma = batch.get("white_sigma", batch.get("sigma"))
        if sigma is None or not self.training:
            return found
        turn = torch.arange(len(sigma), device=sigma.device) + self.global_step
        told = ((sigma > 0) & (turn % _TOLD == 0))[:, None, None, None]
        white = Survey.of_white_noise(sigma[:, None, None, None], 3 if color else 1)
        return Survey(*(torch.where(told, *fields) for fields in zip(white, found, strict=True)))

    def score(self, restored: Tensor, batch: Sample) -> Tensor:
        """The mean PSNR. Clean pictures, which a mixture has, would otherwise score without end."""
        if "tolerance" not in batch:
            return psnr(restored, batch["clean"]).mean()
        error = (restored - batch["clean"]).square().mean((1, 2, 3))
        return -10 * (error + batch["tolerance"].square()).log10().mean()

    def training_step(self, batch: Sample, index: int) -> Tensor:
        score = self.score(self.restore(batch), batch)
        self._require_finite(score, "loss")
        self.log("train_psnr", score, prog_bar=True)
        return -score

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
        restored = self.restore(batch).clamp(0, 1)
        score = self.score(restored, batch)
        self.log("val_psnr", score, prog_bar=True, sync_dist=True, batch_size=len(restored))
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
