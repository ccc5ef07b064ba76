"""Vector total variation as a differentiable PyTorch layer."""

from . import functional, kernels
from .filters import filter_bank
from .layer import VTVSplitBregman
from .loss import VTVLoss
from .noise import estimate_sigma
from .problem import Result
from .tiling import restore_tiled
from .weights import pretrained_names

__version__ = "0.1.0"
__all__ = [
    "Result",
    "VTVLoss",
    "VTVSplitBregman",
    "estimate_sigma",
    "filter_bank",
    "functional",
    "kernels",
    "pretrained_names",
    "restore_tiled",
]
