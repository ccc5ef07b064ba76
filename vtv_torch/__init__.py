"""Vector total variation as a differentiable PyTorch layer."""

from . import _released, functional, kernels
from .arrays import deblur, denoise, inpaint, restore_tiled
from .backends.buffers import reuse_buffers
from .layer import VTVSplitBregman
from .loss import VTVLoss
from .model.filters import filter_bank
from .model.weights import pretrained_names
from .noise import estimate_sigma
from .solver import Result

_released.install()

__version__ = "0.3.0"
__all__ = [
    "Result",
    "VTVLoss",
    "VTVSplitBregman",
    "deblur",
    "denoise",
    "estimate_sigma",
    "filter_bank",
    "functional",
    "inpaint",
    "kernels",
    "pretrained_names",
    "restore_tiled",
    "reuse_buffers",
]
