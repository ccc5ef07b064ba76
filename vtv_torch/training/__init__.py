"""Train the layer with Lightning. This needs the ``train`` extra."""

from .data import RestorationData
from .module import RestorationModule

__all__ = ["RestorationData", "RestorationModule"]
