"""Vector total variation as a differentiable PyTorch layer.

Each name is imported at its first use, so that ``vtv --help`` does not wait for torch.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from . import _released

if TYPE_CHECKING:
    from . import data_terms, functional, kernels, operators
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
    from .guided import GuidedVTV
    from .layer import VTVSplitBregman
    from .loss import VTVLoss
    from .model.filters import filter_bank
    from .model.weights import pretrained_names
    from .noise import estimate_sigma
    from .plug_and_play import PlugAndPlay
    from .solver import Result

__version__ = "0.4.0"
__all__ = [
    "GuidedVTV",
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
_HOMES = {
    "GuidedVTV": "guided",
    "PlugAndPlay": "plug_and_play",
    "Result": "solver",
    "VTVLoss": "loss",
    "VTVSplitBregman": "layer",
    "estimate_sigma": "noise",
    "filter_bank": "model.filters",
    "pretrained_names": "model.weights",
    "reuse_buffers": "backends.buffers",
}

if not TYPE_CHECKING:  # which would then accept any name

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}") is not None:
            return importlib.import_module(f".{name}", __name__)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = importlib.import_module(f".{_HOMES.get(name, 'arrays')}", __name__)
        globals()[name] = getattr(home, name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_released.install()
