"""What the caller asked for, checked once."""

import dataclasses
import math
from collections.abc import Sequence
from numbers import Real
from typing import Literal

from torch import Tensor

from ..common.checks import check_choice, check_spacing
from .models import FIXED, Model, load_model, reference
from .profile import NoiseProfile

Sigma = float | Literal["auto"] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The array functions describe the fields. Only the planning of a restoration reads them."""

    task: Literal["denoise", "deblur", "inpaint"]
    sigma: Sigma = None  # in the image's units
    strength: float = 1.0
    model: Model = None
    kernel: Tensor | None = None  # (1 or 3 colours, [d,] h, w), each with a sum of 1
    kernel_size: int | None = None  # the most, where deblurring has to find the kernel
    spacing: Sequence[float] | None = None
    profile: NoiseProfile | None = None  # what was measured elsewhere, in the place of ``sigma``
    outliers: bool = False
    stripes: bool = False
    rician: bool = False
    bayer: bool | None = False

    def __post_init__(self) -> None:
        if self.sigma is not None and not (isinstance(self.sigma, str) and self.sigma == "auto"):
            object.__setattr__(self, "sigma", _amount(self.sigma, "sigma", ", 'auto' or None"))
        object.__setattr__(self, "strength", _amount(self.strength, "strength"))
        for name in ("outliers", "stripes", "rician"):
            check_choice(getattr(self, name), (False, True), name)
        if self.bayer is not None:
            check_choice(self.bayer, (False, True), "bayer")
        if self.spacing is not None:
            object.__setattr__(self, "spacing", check_spacing(self.spacing))
        if self.model is None:
            return
        if (dims := load_model(self.model).dims) == 1:
            raise ValueError("model must be for planes or volumes, and this one is for signals")
        if dims != self.dims and self.model != FIXED:
            raise ValueError(f"a {self.dims}-D kernel needs a model with dims={self.dims}")
        object.__setattr__(self, "model", reference(self.model))

    @property
    def dims(self) -> int:
        """3 where the solver itself takes volumes."""
        if self.kernel is not None:
            return self.kernel.ndim - 1
        return 2 if self.model is None else load_model(self.model).dims

    @property
    def finds_noise(self) -> bool:
        """Whether the noise may be of any kind, and decides which model runs, and how."""
        return self.task == "denoise" and self.sigma is None and self.model is None

    @property
    def finds_kernel(self) -> bool:
        return self.task == "deblur" and self.kernel is None


def _amount(value: object, name: str, others: str = "") -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value  # type: ignore[attr-defined]
    if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0{others}; got {value!r:.60}")
    return float(number)
