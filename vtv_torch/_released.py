"""The first release's module names, which its pickles and some programs still ask for."""

import importlib
import sys

_MOVED = {
    "atomic": "common.atomic",
    "boundary": "solver.boundary",
    "coefficients": "model.coefficients",
    "color": "solver.color",
    "fidelity": "solver.fidelity",
    "filters": "model.filters",
    "fourier": "solver.fourier",
    "gate": "model.gate",
    "presets": "model.presets",
    "problem": "solver.problem",
    "stopping": "solver.stopping",
    "tiling": "pictures.tiles",
    "weights": "model.weights",
}


def install() -> None:
    package = __name__.rpartition(".")[0]
    for old, new in _MOVED.items():
        sys.modules[f"{package}.{old}"] = module = importlib.import_module(f"{package}.{new}")
        setattr(sys.modules[package], old, module)
