"""`deblur` for real data: the PSF, the noise, pixels that hold no measurement, and the solve."""

from .restoration import deconvolve
from .unknown_kernel import find_kernel

__all__ = ["deconvolve", "find_kernel"]
