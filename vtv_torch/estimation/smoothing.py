"""Local means."""

from torch import Tensor

from ..backends.filtering import plain
from ..solver.boundary import Frame
from ..solver.fourier import laplacian


def smooth(image: Tensor, width: float) -> Tensor:
    """``(samples, channels, ...)`` under a Gaussian of ``width`` pixels, mirrored at the frame."""
    frame = Frame.around(image, "open")
    gaussian = (laplacian(frame.outer, image) * (-(width**2) / 2)).clamp_min(-30).exp()
    return frame.crop(plain(frame.mirror(image), gaussian))
