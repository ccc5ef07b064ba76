"""The regulariser as a loss module."""

from torch import Tensor, nn

from .common.checks import as_real, check_choice, check_sign
from .functional import REDUCTIONS, vtv_loss
from .model import presets
from .model.filters import filter_bank
from .solver.boundary import BOUNDARIES


class VTVLoss(nn.Module):
    """``Σ λᵢ ‖∇Fᵢu‖₁`` as a module. The arguments are those of `functional.vtv_loss`.

    Example:
        >>> import torch
        >>> VTVLoss(reduction="none")(torch.rand(4, 3, 8, 8)).shape
        torch.Size([4])
    """

    lam: Tensor
    bank: Tensor

    def __init__(
        self,
        lam: float | Tensor | None = None,
        *,
        filters: str | Tensor = "linear",
        boundary: str = "open",
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        check_choice(boundary, BOUNDARIES, "boundary")
        check_choice(reduction, REDUCTIONS, "reduction")
        self.boundary, self.reduction = boundary, reduction
        bank = filter_bank(filters)
        weights = as_real(presets.default_lam(len(bank)) if lam is None else lam, "lam")
        check_sign(weights, "lam", zero=True)
        for name, given, values in (("lam", lam, weights), ("bank", filters, bank)):
            if isinstance(given, nn.Parameter):
                self.register_parameter(name, given)
            else:
                self.register_buffer(name, values.detach().float())

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}, reduction={self.reduction!r}"

    def forward(self, image: Tensor) -> Tensor:
        return vtv_loss(
            image, self.lam, filters=self.bank, boundary=self.boundary, reduction=self.reduction
        )
