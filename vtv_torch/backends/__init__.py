"""One shrinkage step, three ways: plain torch (the definition), and kernels for CPUs and GPUs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.tracing import is_exporting, is_transformed
from . import filtering, fused, loading, openmp, reference, step_3d
from .parameters import Parameters, row_at
from .triton import operators as on_gpu

__all__ = ["BACKENDS", "FUSED", "Backend", "Parameters", "Shrinkage", "openmp", "row_at", "select"]

BACKENDS = ("auto", "torch", "fused", "triton")
Shrinkage = Callable[[Tensor, Any, int], tuple[Tensor, Any]]  # u, b and k, to the rhs and the new b


class Backend(NamedTuple):
    step: step_3d.Step
    prepare: Callable[..., Tensor]  # a bank as the step takes it, at an inverse spacing
    filtered: Callable[[Tensor, Tensor], Tensor]

    def shrinkage(self, schedule: Parameters) -> Shrinkage:
        """Equations (14) and (12), for each iteration of a schedule."""
        step = self.step
        if len(schedule.inverse_spacing) == 3:
            step = step_3d.stepper(step, self.prepare, schedule)
        else:
            schedule = schedule.replace(bank=self.prepare(schedule.bank, schedule.inverse_spacing))
        rows = schedule.replace(mu=None, correction_weight=None).rows()
        return lambda u, b, k: step(u, b, row_at(rows, k))


FUSED = Backend(fused.step, lambda bank, _: bank, filtering.fused)
TRITON = Backend(on_gpu.step, reference.fold, filtering.plain)


def _lacking(isotropic: bool, prox: Any) -> str | None:
    """What only the torch path has."""
    if isotropic:
        return "it has no isotropic shrinkage"
    if prox is not None:
        return "it has no prox but soft-thresholding"
    if is_transformed():
        return "it does not run under torch.func transforms or forward-mode differentiation"
    return None


def _works() -> bool:
    return loading.can_compile() if torch.compiler.is_compiling() else not loading.has_failed()


def select(backend: str, device: torch.device, isotropic: bool, prox: Any = None) -> Backend:
    """The back end that ``backend`` names. ``"auto"`` takes kernels wherever they can run."""
    obstacle = _lacking(isotropic, prox)
    # An exported program must run where this package is not installed.
    portable = is_exporting() or torch.jit.is_tracing()
    wants_triton = backend == "triton" or (backend == "auto" and device.type == "cuda")
    if wants_triton and not (obstacle or portable):
        if not (cause := on_gpu.obstacle(device)):
            return TRITON
        if backend == "triton":
            raise RuntimeError(f"backend='triton' cannot run: {cause}. Use 'auto' or 'torch'.")
    if device.type != "cpu":
        obstacle = f"it runs on the CPU only, and the image is on {device}"
    if backend == "fused" and obstacle is not None:
        raise RuntimeError(f"backend='fused' cannot run: {obstacle}. Use 'auto' or 'torch'.")
    if backend == "fused" or (backend == "auto" and not (obstacle or portable) and _works()):
        return FUSED
    step = functools.partial(reference.folded_step, isotropic=isotropic)
    return Backend(step, reference.fold, filtering.plain)


def filter_for(backend: str, device: torch.device) -> Callable[[Tensor, Tensor], Tensor]:
    """`Backend.filtered`, for use outside the loop. ``"auto"`` survives a failure to compile."""

    def filtered(x: Tensor, multiplier: Tensor) -> Tensor:
        try:
            return select(backend, device, False).filtered(x, multiplier)
        except loading.KernelError as error:
            if backend != "auto":
                raise
            loading.give_up(error)
        return filtering.plain(x, multiplier)

    return filtered
