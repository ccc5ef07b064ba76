"""Vector total variation as a differentiable PyTorch layer."""

from . import _released, data_terms, functional, kernels, operators
from .arrays import (
    NoiseProfile,
    deblur,
    denoise,
    estimate_kernel,
    inpaint,
    measure_noise,
    reconstruct,
    restore_tiled,
)
from .backends.buffers import reuse_buffers
from .layer import VTVSplitBregman
from .loss import VTVLoss
from .model.filters import filter_bank
from .model.weights import pretrained_names
from .noise import estimate_sigma
from .plug_and_play import PlugAndPlay
from .solver import Result

_released.install()

__version__ = "0.3.0"
__all__ = [
    "NoiseProfile",
    "PlugAndPlay",
    "Result",
    "VTVLoss",
    "VTVSplitBregman",
    "data_terms",
    "deblur",
    "denoise",
    "estimate_kernel",
    "estimate_sigma",
    "filter_bank",
    "functional",
    "inpaint",
    "kernels",
    "measure_noise",
    "operators",
    "pretrained_names",
    "reconstruct",
    "restore_tiled",
    "reuse_buffers",
]
