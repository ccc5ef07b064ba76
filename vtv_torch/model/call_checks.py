"""Warnings for calls that are allowed, but most likely give a wrong picture."""

import warnings
import weakref
from numbers import Real
from typing import Any

from torch import nn

from ..common.checks import looks_channels_last
from ..common.tracing import is_traced
from ..solver.batch import Batch

_warned_of_range: "weakref.WeakSet[Any]" = weakref.WeakSet()


def check_layout(batch: Batch, channels: int | None) -> None:
    """Refuse the wrong number of channels, and warn of ``(..., H, W, 3)``."""
    shape, first = batch.shape, -1 - batch.dims
    advice = f" It looks channels-last: pass image.movedim(-1, {first}), or use vtv_torch.denoise."
    advice = advice if not is_traced() and looks_channels_last(shape, batch.dims) else ""
    if channels is not None and channels != batch.channels:
        raise ValueError(
            f"image must have shape (..., {channels}, {batch.letters}) for this layer;"
            f" got {tuple(shape)}.{advice}"
        )
    if advice:
        text = f"image {tuple(shape)} is read as (..., {batch.letters}).{advice}"
        warnings.warn(text, stacklevel=3)


def check_range(sigma: Any, layer: Any) -> None:
    """Warn, once for each layer, of a noise level that no picture on [0, 1] has."""
    if not is_traced() and isinstance(sigma, Real) and float(sigma) > 1:
        if layer not in _warned_of_range:
            warnings.warn(
                f"sigma={sigma} suggests an image that is not on [0, 1], which the layer assumes."
                " Pass the value of white as data_range, such as data_range=255.",
                stacklevel=3,
            )
        _warned_of_range.add(layer)


def name_of_prox(prox: Any) -> str | None:
    """What a layer's settings keep of it."""
    if prox is not None and (isinstance(prox, type) or not callable(prox)):
        raise TypeError(f"prox must be a module or a function of (v, threshold); got {prox!r:.60}")
    return None if prox is None else getattr(prox, "__name__", type(prox).__name__)


def check_not_parameters(**given: Any) -> None:
    for name, value in given.items():
        if isinstance(value, nn.Parameter):
            flag = "learn_filters" if name == "filters" else "learnable"
            raise ValueError(
                f"{name} is an nn.Parameter, of which the layer would keep only the values. Give"
                f" {name}.detach() with {flag}=True for a learnable one, or use"
                " functional.split_bregman."
            )


def check_is_solver(task: str, operator: Any, term: Any) -> None:
    if task == "denoise" and (operator is not None or term is not None):
        name = "data_term" if operator is None else "operator"
        raise ValueError(
            f"this layer was trained only to denoise, so it takes no {name}."
            f" Use it as the prior of PlugAndPlay(layer), which does."
        )
