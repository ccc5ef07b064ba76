"""The ways to restore a plane or a volume. `plan.py` chooses among them."""

from .base import Method, Unchanged
from .deconvolution.emission import Emission
from .deconvolution.layer import LayerDeconvolution
from .deconvolution.photograph import Photograph
from .denoising import Denoising
from .slopes import Sloped
from .volumes.slabs import InpaintingInDepth, Slabs
from .wrappers import Destriped, Magnitude, Mosaic

__all__ = [
    "Denoising",
    "Destriped",
    "Emission",
    "InpaintingInDepth",
    "LayerDeconvolution",
    "Magnitude",
    "Method",
    "Mosaic",
    "Photograph",
    "Slabs",
    "Sloped",
    "Unchanged",
]
