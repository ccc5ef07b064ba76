"""Vector total variation as a differentiable PyTorch layer."""

from . import _released, functional, kernels
from .model.filters import filter_bank
from .layer import VTVSplitBregman
from .loss import VTVLoss
from .noise import estimate_sigma
from .solver import Result
from .pictures.tiles import restore_tiled
from .model.weights import pretrained_names

_released.install()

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
