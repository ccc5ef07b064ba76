"""A call's ``kernel=`` as an operator."""

from torch import Tensor

from ..backends.filtering import convolved
from ..solver.batch import Batch
from ..solver.boundary import Frame
from ..solver.fourier import transfer


class OpenBlur:
    """From a scene on the open boundary's frame to its blurred middle."""

    def __init__(self, batch: Batch, kernel: Tensor) -> None:
        self.frame = Frame.around(batch.image, "open", kernel)
        if kernel.shape[:2].numel() > 1:  # with the caller's leading axes
            each = kernel.expand(*batch.image.shape[:2], *kernel.shape[2:])[:: batch.parts]
            kernel = each.reshape(*batch.shape[: -batch.dims], *kernel.shape[2:])
        self.multiplier = transfer(
            kernel
            if kernel.shape[: -batch.dims].numel() > 1
            else kernel.reshape(kernel.shape[-batch.dims :]),
            self.frame.outer,
        )

    def __call__(self, x: Tensor) -> Tensor:
        return self.frame.crop(convolved(x, self.multiplier, self.frame.outer))

    def adjoint(self, y: Tensor) -> Tensor:
        return convolved(self.frame.pad(y), self.multiplier.conj(), self.frame.outer)
