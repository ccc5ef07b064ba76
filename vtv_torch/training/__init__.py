"""Train a layer or a `PlugAndPlay` with Lightning. This needs the ``train`` extra."""

from .callbacks import ExportWeights
from .data import RestorationData
from .fourier import radial_fourier, stored_fourier
from .module import RestorationModule
from .parts import Cropping, Degradation, Sources

__all__ = [
    "Cropping",
    "Degradation",
    "ExportWeights",
    "RestorationData",
    "RestorationModule",
    "Sources",
    "radial_fourier",
    "stored_fourier",
]
