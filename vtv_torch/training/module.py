"""`RestorationModule`: the layer, its loss and its optimiser."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from pytorch_optimizer import SOAP
from torch import Tensor

from ..inputs import check_number
from ..layer import VTVSplitBregman
from ..metrics import psnr
from .samples import Sample


class RestorationModule(LightningModule):
    """Train a `VTVSplitBregman` for the highest PSNR.

    The optimiser is SOAP, which is Adam in the eigenbasis of the gradients' covariance. On so few
    and so strongly coupled parameters it is far ahead of Adam, at almost no cost. The rate rises
    over the first 5% of the run, holds, and falls to zero over the last 70%.

    Args:
        layer: The layer, or its arguments. The default learns λ and γ for 8 iterations.
        learning_rate: The peak rate of the logarithms of λ and γ.
        filter_rate: That of the filters.
        gate_rate: That of the gate.
    """

    def __init__(
        self,
        layer: dict[str, Any] | VTVSplitBregman | None = None,
        learning_rate: float = 0.02,
        filter_rate: float = 0.002,
        gate_rate: float = 0.01,
    ) -> None:
        super().__init__()
        if not isinstance(layer, VTVSplitBregman):
            try:
                layer = VTVSplitBregman(**{"iterations": 8, "learnable": True, **(layer or {})})
            except (TypeError, ValueError) as error:
                raise ValueError(f"model.layer: {error}") from None
        if not list(layer.parameters()):
            raise ValueError("the layer has nothing to learn; give it learnable=True")
        rates = {"learning_rate": learning_rate, "filter_rate": filter_rate, "gate_rate": gate_rate}
        for name, rate in rates.items():
            check_number(rate, name)
        self.layer, self.rates = layer, rates
        self.save_hyperparameters({"layer": layer.config, **rates}, logger=False)

    def forward(self, image: Tensor, sigma: Any = None, kernel: Tensor | None = None) -> Tensor:
        return self.layer(image, sigma, kernel)

    def _restore(self, batch: Sample) -> Tensor:
        return self(batch["degraded"], batch.get("sigma"), batch.get("kernel"))

    def training_step(self, batch: Sample, index: int) -> Tensor:
        score = psnr(self._restore(batch), batch["clean"]).mean()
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
        restored = self._restore(batch).clamp(0, 1)
        score = psnr(restored, batch["clean"]).mean()
        self.log("val_psnr", score, prog_bar=True, sync_dist=True, batch_size=len(restored))
        return restored

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not all(p.isfinite().all() for p in self.parameters()):
            raise FloatingPointError("the parameters are not finite, so no checkpoint was written")

    def configure_optimizers(self) -> Any:
        groups: dict[str, list[Tensor]] = {}
        for name, parameter in self.layer.named_parameters():
            rate = {"bank": "filter_rate", "gate": "gate_rate"}.get(name.split(".")[0])
            groups.setdefault(rate or "learning_rate", []).append(parameter)
        optimizer = SOAP(
            [{"params": group, "lr": self.rates[name]} for name, group in groups.items()],
            betas=(0.95, 0.99),
            weight_decay=0.0,
        )

        def factor(step: int) -> float:
            # Counting the steps starts the data loader, which must wait until a resumed run knows
            # its epoch. SOAP's first step only gathers statistics, so it needs no rate.
            if step == 0:
                return 0.0
            steps = self.trainer.estimated_stepping_batches
            return max(0.0, min((step + 1) / (0.05 * steps), 1.0, (1 - step / steps) / 0.7))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
