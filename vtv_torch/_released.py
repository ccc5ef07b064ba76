"""For earlier releases' programs and pickles: their modules' names, and their layers' state."""

import dataclasses
import importlib
import sys
import types
from typing import Any

_MOVED = {
    # From 0.1.0.
    "atomic": "common.atomic",
    "fidelity": "solver.u_step",
    "tiling": "arrays.tiles",
    **{x: f"solver.{x}" for x in ("boundary", "color", "fourier", "problem", "stopping")},
    **{x: f"model.{x}" for x in ("coefficients", "filters", "gate", "presets", "weights")},
    # From 0.2.0.
    "pictures": "arrays",
    **{f"pictures.{x}": f"arrays.{x}" for x in ("functions", "ranges", "tiles")},
    "model.survey": "estimation.noise_statistics",
}


_RENAMED = {"Survey": "NoiseStatistics", "survey": "noise_statistics"}


class _Moved(types.ModuleType):
    """It stands for a module under its old name, and imports that when it is first asked."""

    def _module(self) -> types.ModuleType:
        new = _MOVED[self.__name__.partition(".")[2]]
        return importlib.import_module(f".{new}", __package__)

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return getattr(self._module(), name, [x for x in dir(self) if x[0] != "_"])
        if name.startswith("__"):  # which tools ask of every module
            raise AttributeError(name)
        return getattr(self._module(), _RENAMED.get(name, name))

    def __dir__(self) -> list[str]:
        return dir(self._module())


def install() -> None:
    for old in _MOVED:
        parent, _, name = f"{__package__}.{old}".rpartition(".")
        sys.modules[f"{parent}.{name}"] = module = _Moved(f"{parent}.{name}")
        setattr(importlib.import_module(parent), name, module)


def migrate_state_dict(state: dict[str, Any], prefix: str) -> bool:
    """Rename a layer's keys in place, and say whether they were those of 0.3 or earlier."""
    old = [key for key in state if key.startswith(f"{prefix}weight.")]
    for key in old:
        state[key.replace(f"{prefix}weight.", f"{prefix}strength.", 1)] = state.pop(key)
    return bool(old)


def migrate_layer(state: dict[str, Any]) -> dict[str, Any]:
    """Up to 0.3, a layer measured nothing unasked, and kept λ as ``weight``."""
    state = _with_settings(state) if "options" in state else state
    parts = {"strength" if name == "weight" else name: x for name, x in state["_modules"].items()}
    settings = dataclasses.replace(state["settings"], adaptive=False)
    return state | {"_modules": parts, "settings": settings}


def _with_settings(state: dict[str, Any]) -> dict[str, Any]:
    """0.1.0 and 0.2.0 kept copies of some settings, which a program may have assigned to."""
    from .model.settings import Settings

    release, state = "0.1.0" if "_config" in state else "0.2.0", dict(state)
    try:
        settings = Settings(**state.pop("_config")) if "_config" in state else state["settings"]
        copies = {name: state.pop(name) for name in ("nominal_sigma", "task")}
        settings = settings.revised(**vars(state.pop("options")), **copies)
        settings = settings.revised(iterations=state.pop("iterations"))
        kept = state.pop("_follows_task"), state.pop("channels")
        if kept != (settings.follows_problem(), 3 if settings.color else settings.channels):
            raise ValueError("its attributes contradict its arguments")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"this layer was pickled by vtv-torch {release}, and cannot be migrated: {error}"
        ) from error
    absent = {name: None for name in ("meter", "trust", "prox") if name not in state["_modules"]}
    return state | absent | {"settings": settings}
