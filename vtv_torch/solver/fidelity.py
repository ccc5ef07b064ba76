"""The data term ``½ ‖M(Au - f)‖²`` of a blur ``A`` and a mask ``M``, as the u-step sees it."""

import torch
from torch import Tensor

from .fourier import power, transfer


class Fidelity:
    """The data term of one solve.

    Without a mask it enters equation (13) as it is. A mask is no convolution, so the term then gets
    a split ``y = Au`` of its own, with penalty ``μ`` and Bregman variable ``c`` (Almeida and
    Figueiredo, 2013). The outside of an open boundary is such a mask.
    """

    def __init__(self, f: Tensor, kernel: Tensor | None, observed: Tensor | None) -> None:
        self.f, self.observed = f, observed
        self.size = (f.shape[-2], f.shape[-1])
        self.blur = self.blur_adjoint = self.target = None
        self.blur_power = f.new_ones(())
        if kernel is not None:
            self.blur = transfer(kernel, self.size)
            self.blur_adjoint, self.blur_power = self.blur.conj().resolve_conj(), power(self.blur)
            if observed is None:
                self.target = torch.fft.rfft2(f) * self.blur_adjoint

    def gain(self, mu: Tensor) -> Tensor:
        """This term's part of the denominator of (13)."""
        return self.blur_power if self.observed is None else mu * self.blur_power

    def numerator(
        self, pull: Tensor, u: Tensor, spectrum: Tensor | None, c: Tensor | None, mu: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The numerator of (13), and the next ``c``. ``spectrum`` is that of ``u``, if known."""
        y = self.f
        if self.observed is not None:
            if self.blur is not None:
                spectrum = torch.fft.rfft2(u) if spectrum is None else spectrum
                u = torch.fft.irfft2(spectrum * self.blur, s=self.size)
            p = u if c is None else u + c
            c = (p - self.f) * (self.observed / (1 + mu))  # and y = p - c
            y = mu * (p - 2 * c)
        if self.blur_adjoint is None:
            return torch.fft.rfft2(pull.add_(y)), c
        target = torch.fft.rfft2(y) * self.blur_adjoint if self.target is None else self.target
        return torch.fft.rfft2(pull).add_(target), c
