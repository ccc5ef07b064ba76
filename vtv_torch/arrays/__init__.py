"""Arrays as people have them: any type, range and order of axes, with mosaics and outliers."""

from .functions import deblur, denoise, estimate_kernel, inpaint
from .reconstruction import reconstruct
from .tiles import restore_tiled

__all__ = ["deblur", "denoise", "estimate_kernel", "inpaint", "reconstruct", "restore_tiled"]
