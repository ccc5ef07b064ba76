"""The data term ``½ ‖M(Au - f)‖²`` of a blur ``A`` and a mask ``M``, as the u-step sees it."""

from torch import Tensor

from ..backends import Backend
from ..backends.filtering import from_spectrum, to_spectrum
from .fourier import power, transfer

Split = tuple[Tensor, Tensor] | None  # μ and 1 / (1 + μ)
Iterate = tuple[Tensor, Tensor | None, Tensor | None]  # u; its spectrum, if known; and c


class Fidelity:
    """The data term of one solve.

    Without a mask it enters equation (13) as it is. A mask is no convolution, so the term then gets
    a split ``y = Au`` of its own, with penalty ``μ`` and Bregman variable ``c`` (Almeida and
    Figueiredo, 2013). The outside of an open boundary is such a mask.
    """

    def __init__(
        self, f: Tensor, kernel: Tensor | None, observed: Tensor | None, backend: Backend
    ) -> None:
        self.f, self.observed, self.filtered = f, observed, backend.filtered
        self.size, self.is_plain = tuple(f.shape[2:]), kernel is None and observed is None
        self.blur = self.blur_adjoint = self.target = None
        self.blur_power = f.new_ones(())
        if kernel is not None:
            self.blur = transfer(kernel, self.size)
            self.blur_adjoint, self.blur_power = self.blur.conj().resolve_conj(), power(self.blur)
            if observed is None:
                self.target = to_spectrum(f, self.size) * self.blur_adjoint

    def gain(self, mu: Tensor) -> Tensor:
        """This term's part of the denominator of (13)."""
        return self.blur_power if self.observed is None else mu * self.blur_power

    def splits(self, mu: Tensor) -> list[Split]:
        """For each row of a table of ``μ``."""
        if self.observed is None:
            return [None]
        return list(zip(mu.unbind(), (1 + mu).reciprocal().unbind(), strict=True))

    def solve(self, pull: Tensor, inverse: Tensor, last: Iterate, split: Split) -> Iterate:
        """Equation (13), where ``inverse`` is one over its denominator. It overwrites ``pull``."""
        (u, spectrum, c), y = last, self.f
        if self.observed is not None and split is not None:
            if self.blur is not None:
                spectrum = to_spectrum(u, self.size) if spectrum is None else spectrum
                u = from_spectrum(spectrum * self.blur, self.size)
            p = u if c is None else u + c
            c = (p - self.f) * self.observed * split[1]  # and y = p - c
            y = p.sub(c, alpha=2) * split[0]
        if self.blur_adjoint is None:
            return self.filtered(pull.add_(y), inverse), None, c
        target = (
            to_spectrum(y, self.size) * self.blur_adjoint if self.target is None else self.target
        )
        spectrum = to_spectrum(pull, self.size).add_(target).mul_(inverse)
        return from_spectrum(spectrum, self.size), spectrum, c
