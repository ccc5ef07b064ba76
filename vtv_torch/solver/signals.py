"""A signal ``(..., W)`` is solved as an image of one row, with filters of one row."""

from typing import Any

from torch import Tensor

from ..common.checks import as_tensor
from .batch import working_precision
from .call import Arguments


def as_row(value: Any, name: str) -> Any:
    """What has a last axis along the signal, with an axis of one row before that."""
    if value is None or isinstance(value, int | float | str):
        return value
    values = as_tensor(value, name)
    return values.unsqueeze(-2) if values.ndim else values


def as_rows(signal: Tensor, sigma: Any, given: Arguments) -> tuple[Tensor, Any, Arguments]:
    if working_precision(signal).ndim == 0:
        raise ValueError("a signal must have shape (..., W); got ()")
    if given.operator is not None or given.data_term is not None:
        raise ValueError("dims=1 takes no operator and no data_term")
    is_map = (
        getattr(sigma, "ndim", 0) == signal.ndim
        or getattr(sigma, "shape", ())[-1:] == signal.shape[-1:]
    )
    rows = {name: as_row(getattr(given, name), name) for name in ("kernel", "mask", "initial")}
    if isinstance(given.bounds, tuple | list):
        rows["bounds"] = tuple(as_row(x, "bounds") for x in given.bounds)
    if callable(callback := given.callback):
        rows["callback"] = lambda k, u: callback(k, u.squeeze(-2))
    return signal.unsqueeze(-2), as_row(sigma, "sigma") if is_map else sigma, given._replace(**rows)
