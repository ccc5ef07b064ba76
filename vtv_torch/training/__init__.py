"""Train a layer or a `PlugAndPlay` with Lightning. This needs the ``train`` extra."""

from .callbacks import ExportWeights
from .data import RestorationData
from .fourier import radial_fourier, stored_fourier
from .module import RestorationModule
from .parts import Cropping, Degradation, Sources
from .plots import plot_parameters

__all__ = [
    "Cropping",
    "Degradation",
    "ExportWeights",
    "RestorationData",
    "RestorationModule",
    "Sources",
    "plot_parameters",
    "radial_fourier",
    "stored_fourier",
]
