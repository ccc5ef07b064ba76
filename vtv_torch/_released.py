"""Migrations of what earlier releases stored: modules that pickles name, and a layer's state."""

import dataclasses
import functools
import importlib
import sys
import types
from typing import Any

_MOVED = {
    # A layer and a result of 0.1.
    "coefficients": "model.coefficients",
    "gate": "model.gate",
    "problem": "solver.problem",
    # A function of 0.2, such as `denoise` in a transform.
    "pictures": "arrays",
    "pictures.functions": "arrays.functions",
}


def _attribute(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools ask every module for these, which must not import torch.
        raise AttributeError(name)
    return getattr(importlib.import_module(f".{module}", __package__), name)


def install() -> None:
    """Let `pickle` find what has moved."""
    for old, new in _MOVED.items():
        module = sys.modules[f"{__package__}.{old}"] = types.ModuleType(f"{__package__}.{old}")
        vars(module)["__getattr__"] = functools.partial(_attribute, new)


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
