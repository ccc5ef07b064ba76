"""Arrays as people have them: any type, range and order of axes, with mosaics and outliers."""

from .functions import deblur, denoise, estimate_kernel, inpaint, measure_noise
from .profile import NoiseProfile
from .reconstruction import reconstruct
from .tiles import restore_tiled

__all__ = [
    "NoiseProfile",
    "deblur",
    "denoise",
    "estimate_kernel",
    "inpaint",
    "measure_noise",
    "reconstruct",
    "restore_tiled",
]
