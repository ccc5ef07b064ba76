"""The proximal step of a weighted square under a blur, with an open boundary."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backends.filtering import convolved
from ..common.devices import is_surely_false
from .boundary import Frame
from .conjugate_gradients import conjugate_gradients
from .fourier import power, transfer

_STEPS, _AROUND_HOLES = 3, 6  # of conjugate gradients
_FEW_HOLES = 0.01
_LEAST_WEIGHT = 1e-6  # a pixel with less is not read


class BlurFit:
    """``½ Σ w (Hz - f)²`` for ``(samples, channels, ...)``, where ``z`` lies on the ``frame``.

    The step is ``z = v + Hᵀt``, where ``(HHᵀ + μ/w) t = f - Hv`` at the pixels that are read. This
    matrix and its preconditioner each take one real multiplier, which ``filtered`` applies.
    """

    def __init__(
        self,
        f: Tensor,
        weights: Tensor,
        kernel: Tensor,
        frame: Frame,
        filtered: Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        holes = (weights <= _LEAST_WEIGHT).float().mean()
        self.steps = _STEPS if is_surely_false(holes > _FEW_HOLES) else _AROUND_HOLES
        weights = frame.pad(weights.expand_as(f))
        self.f, self.size, self.filtered = frame.pad(f), frame.outer, filtered
        self.read = (weights > _LEAST_WEIGHT).to(f.dtype)
        self.variance = self.read / weights.clamp_min(_LEAST_WEIGHT)
        self.blur = transfer(kernel, self.size)
        self.gain = power(self.blur).expand(-1, f.shape[1], *[-1] * len(self.size)).contiguous()
        self.diagonal = kernel.square().sum(tuple(range(2, f.ndim)), keepdim=True)

    def prox(self, v: Tensor, mu: Tensor) -> Tensor:
        """The ``z`` that minimises this term plus ``½ μ ‖z - v‖²``. ``mu`` broadcasts."""
        noise, inverse = mu * self.variance, (self.gain + mu).reciprocal()
        scale = self.read * ((self.diagonal + mu) / (self.diagonal + noise)).sqrt()
        t = conjugate_gradients(
            lambda t: torch.addcmul(self.read * self.filtered(t, self.gain), noise, t),
            self.read * (self.f - convolved(v, self.blur, self.size)),
            v.shape[0],
            self.steps,
            lambda residual: scale * self.filtered(scale * residual, inverse),
        )
        return v + convolved(t, self.blur.conj(), self.size)
