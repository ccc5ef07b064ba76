"""`deblur` for real data: the PSF, the noise, pixels that hold no measurement, and the solve."""

from .restoration import deconvolve

__all__ = ["deconvolve"]
