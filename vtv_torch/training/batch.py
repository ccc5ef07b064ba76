"""The forms that a batch may have, and how a model is run and scored on one."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..arrays.models import Solver
from ..common.devices import full_precision
from ..estimation.noise_statistics import NoiseStatistics, noise_statistics
from ..metrics import psnr
from ..solver.batch import Batch

Fields = dict[str, Any]

_FORM = (
    "a batch is (degraded, clean), or a dict with the tensors 'degraded' and 'clean', which may add"
    " 'sigma', 'kernel', 'mask', 'operator', 'data_range' and 'spacing'"
)
_CALL = ("mask", "operator", "data_range", "spacing")
# `samples.Sample` describes the last six, which `RestorationData` adds.
_KEYS = {"degraded", "clean", "sigma", "kernel", *_CALL}
_KEYS |= {"context", "gain", "white_sigma", "tolerance", "noisy_target", "seamless"}
_GIVEN = 4  # one in so many samples of white noise tells a meter its σ, as a caller may


def with_any_target(batch: Any) -> Any:
    """For predicting: a batch that need have no ``clean``, and may be a bare tensor."""
    if isinstance(batch, Tensor) or (isinstance(batch, list | tuple) and len(batch) == 1):
        batch = {"degraded": batch if isinstance(batch, Tensor) else batch[0]}
    return {"clean": batch.get("degraded"), **batch} if isinstance(batch, Mapping) else batch


def fields_of(batch: Any, reported: set[str]) -> Fields:
    """A key that is not used gets a warning, unless it is among those ``reported`` already."""
    if isinstance(batch, tuple) and {"degraded", "clean"} <= {*getattr(batch, "_fields", ())}:
        batch = batch._asdict()  # type: ignore[attr-defined]
    if isinstance(batch, list | tuple) and len(batch) == 2:
        batch = {"degraded": batch[0], "clean": batch[1]}
    if not isinstance(batch, Mapping):
        count = f" of {len(batch)}" if isinstance(batch, list | tuple) else ""
        raise ValueError(f"{_FORM}; got a {type(batch).__name__}{count}")
    for key in ("degraded", "clean"):
        if key not in batch:
            raise ValueError(f"{_FORM}; got the keys {[*batch]}")
        x = batch[key]
        if not isinstance(x, Tensor) or x.ndim < 2 or not (x.is_floating_point() or x.is_complex()):
            kind = f"{x.dtype} {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"{_FORM}; '{key}' must hold floating-point images, and is {kind}")
    if unknown := {*map(str, batch)} - _KEYS - reported:
        reported |= unknown
        warnings.warn(f"the batch's keys {sorted(unknown)} are not used: {_FORM}", stacklevel=2)
    return {key: x for key, x in batch.items() if key in _KEYS and x is not None}


def _noise(layer: Solver, batch: Fields, turn: int | None) -> Any:
    """What the layer takes as ``sigma``. In a ``turn`` of training, a meter is given some σ."""
    if layer.meter is None:
        return batch.get("sigma")
    context = Batch(batch["context" if "context" in batch else "degraded"])
    mask = None if "context" in batch else context.mask(batch.get("mask"))
    with full_precision(context.image.device):
        found = noise_statistics(context.image, mask, layer.color)
    if "gain" in batch:
        found = found * batch["gain"][:, None, None, None]
    sigma = batch.get("white_sigma", batch.get("sigma"))
    if sigma is None or turn is None:
        return found
    turns = torch.arange(len(sigma), device=sigma.device) + turn
    given_sigma = ((sigma > 0) & (turns % _GIVEN == 0))[:, None, None, None]
    white = NoiseStatistics.of_white_noise(sigma[:, None, None, None], layer.channels or 1)
    return NoiseStatistics(
        *(torch.where(given_sigma, *fields) for fields in zip(white, found, strict=True))
    )


def _shared(value: Any, name: str) -> Any:
    """A loader makes a tensor of each sample's number, and a call takes one for all."""
    if isinstance(value, list | tuple):
        return [_shared(x, name) for x in value]
    if isinstance(value, Tensor) and name == "spacing" and value.ndim == 2:
        return _shared(value.unbind(1), name)
    if isinstance(value, Tensor) and len(value.unique()) > 1:
        raise ValueError(f"the samples of a batch must have the same '{name}'")
    return value.flatten()[0].item() if isinstance(value, Tensor) else value


def predict(
    layer: Any, batch: Fields, turn: int | None = None, run: Callable[..., Tensor] | None = None
) -> Tensor:
    """The batch, restored. ``run`` is called in the place of the layer."""
    if not isinstance(layer, Solver):  # a model that holds a layer, and decides what that gets
        return (run or layer)(batch["degraded"])
    if isinstance(operators := batch.get("operator"), list | tuple):
        return torch.cat([predict(layer, x, turn, run) for x in _apart(batch, operators)])
    others = {key: batch[key] for key in _CALL if key in batch}
    others |= {key: _shared(others[key], key) for key in ("data_range", "spacing") if key in others}
    noise = _noise(layer, batch, turn)
    try:
        return (run or layer)(batch["degraded"], noise, batch.get("kernel"), **others)
    except ValueError as error:
        if "operator" not in batch:
            raise
        shape = tuple(batch["degraded"].shape)
        raise ValueError(f"'degraded', of shape {shape}, with this operator: {error}") from error


def _apart(batch: Fields, operators: Any) -> list[Fields]:
    count = len(batch["degraded"])
    if len(operators) != count:
        raise ValueError(
            f"'operator' is one, or a list of the batch's {count}; got {len(operators)}"
        )
    each = {k: x for k, x in batch.items() if isinstance(x, Tensor) and x.shape[:1] == (count,)}
    return [
        batch | {key: x[i : i + 1] for key, x in each.items()} | {"operator": operator}
        for i, operator in enumerate(operators)
    ]


def has_clean_target(batch: Fields) -> bool:
    """A self-supervised loss is given the data themselves."""
    clean, degraded = batch["clean"], batch["degraded"]
    return clean.shape != degraded.shape or not torch.equal(clean, degraded.to(clean.dtype))


def check_fit(restored: Tensor, batch: Fields) -> None:
    if restored.shape != batch["clean"].shape:
        clean, degraded = (tuple(batch[key].shape) for key in ("clean", "degraded"))
        rule = "be the operator's measurement of" if "operator" in batch else "have the shape of"
        raise ValueError(
            f"'degraded' must {rule} 'clean', but its shape {degraded} gives images of"
            f" {tuple(restored.shape)}, and 'clean' has {clean}"
        )


def score(restored: Tensor, batch: Fields, clip: bool = False) -> Tensor:
    """The mean PSNR. With ``clip``, the result is held to [0, 1], or to the target's range."""
    check_fit(restored, batch)
    target = batch["clean"]
    if restored.is_complex() or target.is_complex():
        restored, target = (restored - target).abs(), target.real.new_zeros(())
    elif clip:
        restored = restored.clamp(target.min().clamp_max(0), target.max().clamp_min(1))
    if restored.ndim == 2:
        restored, target = restored[None], target[None]
    if "noisy_target" in batch:
        # One logarithm over all patches. Each patch's own would weigh it by its target's noise,
        # and only a plain mean of squares has the clean picture as its minimum.
        return psnr(*(x.reshape(1, 1, -1) for x in (restored, target)))
    if "tolerance" not in batch:
        return psnr(restored, target).mean()
    # Clean pictures, which a mixture has, would otherwise score without end.
    error = (restored - target).square().flatten(1).mean(1)
    return -10 * (error + batch["tolerance"].square()).log10().mean()
