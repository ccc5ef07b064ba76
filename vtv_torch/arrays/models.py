"""Which shipped model serves which purpose, and loading a model once."""

import copy
import functools
import os
from pathlib import Path
from typing import NamedTuple

from ..layer import VTVSplitBregman
from ..model import weights
from ..plug_and_play import PlugAndPlay

Solver = VTVSplitBregman | PlugAndPlay
Model = str | os.PathLike[str] | Solver | None


class Pair(NamedTuple):
    """Index it with whether the picture is in colour."""

    gray: str
    color: str


FIXED = "fixed"  # the layer with its default λ and γ, which has no weights file
FOR_WHITE_NOISE = Pair("gray", "color")
FOR_ANY_NOISE = Pair("gray-real", "color-real")
FOR_A_CAMERA = Pair("gray-real", "color-camera-fast")
FOR_BLUR = Pair("gray-deblur", "color-deblur")


def _is_name(model: Model) -> bool:
    return isinstance(model, str) and (model == FIXED or model in weights.shipped_files())


def reference(model: Model) -> Model:
    """What another process can load the model from, wherever it was started."""
    is_path = isinstance(model, str | os.PathLike) and not _is_name(model)
    return Path(model).resolve() if is_path else model  # type: ignore[arg-type]


def load_model(model: Model) -> Solver:
    """Layers are loaded once and kept. A file is read again when it has changed."""
    if isinstance(model, VTVSplitBregman) and model.settings.data_range is not None:
        model = copy.copy(model)  # these functions bring the data to [0, 1] themselves
        model.settings = model.settings.revised(data_range=None)
    if isinstance(model, Solver):
        return model
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model must be a name, a path or a layer (or a PlugAndPlay); got {model!r:.60}"
        )
    if _is_name(model):
        return _shipped(str(model))
    path = weights.locate(model)
    state = path.stat()
    return load_model(_stored(path, (state.st_dev, state.st_ino, state.st_mtime_ns, state.st_size)))


@functools.cache
def _shipped(name: str) -> Solver:
    return VTVSplitBregman() if name == FIXED else _read(weights.locate(name))


@functools.cache
def fixed_for_volumes() -> VTVSplitBregman:
    return VTVSplitBregman(dims=3)


@functools.lru_cache(maxsize=16)
def _stored(path: Path, version: tuple[int, ...]) -> Solver:
    return _read(path)


def _read(path: Path) -> Solver:
    kind = PlugAndPlay if "denoiser" in weights.load(path)[0] else VTVSplitBregman
    model = kind.from_pretrained(path).requires_grad_(False)
    layer = model.denoiser if isinstance(model, PlugAndPlay) else model
    if layer.backend in ("fused", "triton"):  # which suited the device that it was trained on
        layer.backend = "auto"
    return model
