"""One shrinkage step, two ways: plain torch (the definition) and fused CPU kernels."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tracing import is_transformed
from . import denoising, filtering, fused, loading, openmp, reference
from .stage import Stage, row_at, stages_of

__all__ = ["BACKENDS", "Backend", "Stage", "openmp", "row_at", "select", "stages_of"]

BACKENDS = ("auto", "torch", "fused")


class Backend(NamedTuple):
    step: Callable[[Tensor, Tensor | None, Stage], tuple[Tensor, Tensor]]
    # What the step takes as a bank, made once from the banks of all iterations and the slopes.
    prepare: Callable[[Tensor, tuple[float, float]], Tensor]
    filtered: Callable[[Tensor, Tensor], Tensor]
    # All iterations at once, where the back end gains by that.
    denoise: Callable[..., Tensor | None] | None = None


# Before torch 2.7 an export cannot be told from a compilation, so both take the torch path.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


def _obstacle(device: torch.device, isotropic: bool) -> str | None:
    if device.type != "cpu":
        return f"it runs on the CPU only, and the image is on {device}"
    if isotropic:
        return "it has no isotropic shrinkage"
    if is_transformed():
        return "it does not run under torch.func transforms or forward-mode differentiation"
    return None


def _works() -> bool:
    return loading.can_compile() if torch.compiler.is_compiling() else not loading.has_failed()


def select(backend: str, device: torch.device, isotropic: bool) -> Backend:
    """The back end that ``backend`` names. ``"auto"`` is the fused one wherever that can run."""
    obstacle = _obstacle(device, isotropic)
    if backend == "fused" and obstacle is not None:
        raise RuntimeError(f"backend='fused' cannot run: {obstacle}. Use 'auto' or 'torch'.")
    # An exported program must run where this package is not installed.
    portable = _is_exporting() or torch.jit.is_tracing()
    if backend == "fused" or (backend == "auto" and not (obstacle or portable) and _works()):
        return Backend(fused.step, lambda bank, _: bank, filtering.fused, denoising.denoise)
    step = functools.partial(reference.folded_step, isotropic=isotropic)
    return Backend(step, reference.fold, filtering.plain)
