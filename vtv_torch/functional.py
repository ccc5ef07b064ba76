"""The solver and the regulariser as functions of tensors, with no parameters of their own."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .backends import reference
from .backends.convolution import wrap
from .common.checks import as_real, check_choice, check_count, check_sign
from .common.devices import full_precision, one_call
from .model import call_checks, presets
from .model.filters import bank_like
from .model.schedule import balanced, make_schedule, scaling_for
from .solver import Options, Parameters, Problem, solve
from .solver import energy as solver_energy
from .solver.balancing import pose
from .solver.batch import Batch, working_precision
from .solver.boundary import BOUNDARIES, Frame
from .solver.call import Arguments, Bounds, Call, Callback, warn_unless_converged
from .solver.signals import as_row, as_rows

__all__ = ["energy", "feature_images", "split_bregman", "vtv_loss"]

REDUCTIONS = ("mean", "sum", "none")


def _per_band(value: Any, name: str, batch: Batch, count: int, *, maps: bool) -> Tensor:
    """λ or γ as ``(samples or 1, channels or 1, m, [D or 1,] H or 1, W or 1)``."""
    dims, letters = batch.dims, batch.letters
    accepted = f"a number, ({count},), or (B, {count}) or (B, C, {count}) for each sample"
    accepted += (
        f", or a map (B, C, {letters}) or (B, C, {count}, {letters})" if maps else " (not a map)"
    )
    given = as_real(value, name, batch.image)
    check_sign(given, name, zero=maps)
    if given.ndim < len(batch.shape):
        x = given.reshape(*(given.shape or (1,)), *[1] * dims)
    else:
        x = given.unsqueeze(-1 - dims) if given.ndim == len(batch.shape) else given
    is_even = x.shape[-dims:] == (1,) * dims
    if x.shape[-1 - dims] not in (1, count) or not (batch.spans(x) if maps else is_even):
        raise batch.mismatch(given, name, accepted)
    x = batch.align(x, 1 + dims, name, accepted).expand(-1, -1, count, *[-1] * dims)
    return x.flatten(3)[..., None] if is_even else x


def _typical(lam: Tensor) -> Tensor:
    """The root mean square along the last axis. Where a map is zero, any γ serves."""
    return torch.linalg.vector_norm(lam, dim=-1) / lam.shape[-1] ** 0.5


def _pose(
    call: Call, lam: Any, gamma: Any, filters: Any, dims: int = 2
) -> tuple[Problem, Parameters, Tensor]:
    """The problem, its schedule, and λ as it was given."""
    batch, problem = call.batch, pose(call, follows=gamma is None)[0]
    bank = bank_like(filters, batch.image, dims)
    count = len(bank) * bank.shape[-1] ** (dims == 3)
    lam = given = _per_band(lam, "lam", batch, count, maps=True)[None]
    penalties = _per_band(
        presets.GAMMA if gamma is None else gamma, "gamma", batch, count, maps=False
    )[None, ..., 0, 0]
    if problem.balance is not None:
        mean = _typical(lam[0].flatten(2)) if gamma is None else None
        mean = mean if mean is None or problem.fit is None else mean.mean(1, keepdim=True)
        lam, penalties = balanced(lam, penalties, problem.balance, mean)
    return problem, make_schedule(bank[None, None], lam, penalties, scaling_for(problem)), given


def split_bregman(
    image: Tensor,
    lam: float | Tensor,
    gamma: float | Tensor | None = None,
    iterations: int | None = None,
    *,
    kernel: Tensor | None = None,
    mask: Tensor | None = None,
    tol: float | None = None,
    update: str = "exact",
    boundary: str = "open",
    filters: str | Tensor = "linear",
    backend: str = "auto",
    operator: Any = None,
    data_term: Any = None,
    bounds: Bounds | None = None,
    initial: Tensor | None = None,
    callback: Callback | None = None,
    prox: Callable[[Tensor, Tensor], Tensor] | None = None,
    dims: int = 2,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Minimise ``Σ λᵢ ‖∇Fᵢu‖₁ + D(Au, f)`` with λ and γ that another network may predict.

    The other arguments are those of `VTVSplitBregman`.

    Args:
        image: ``f``, of shape ``(B, C, H, W)`` or any other ``(..., H, W)``.
        lam: A number; one per filter ``(m,)``; per sample ``(B, m)`` or ``(B, C, m)``; or per pixel
            ``(B, C, H, W)`` or ``(B, C, m, H, W)``. Any axis may be 1. With ``dims=3``, ``D, H, W``
            stand for ``H, W``, and with ``dims=1``, ``W`` does.
        gamma: As ``lam``, but not per pixel: the FFT solve needs γ constant over the image, and γ
            does not change the minimiser. The default follows λ over the sample's span.
        iterations: How many to run.

    Example:
        >>> import torch
        >>> lam = torch.full((2, 1, 16, 16), 0.02, requires_grad=True)
        >>> split_bregman(torch.rand(2, 3, 16, 16), lam).square().sum().backward()
        >>> lam.grad.shape
        torch.Size([2, 1, 16, 16])
    """
    options = Options(tol, update, boundary, backend)
    call_checks.name_of_prox(prox)
    check_choice(dims, (1, 2, 3), "dims")
    if dims == 3 and not isinstance(filters, str):
        raise ValueError("with dims=3, filters must be the name of a bank")
    given = Arguments(kernel, mask, None, spacing, operator, data_term, bounds, initial, callback)
    if dims == 1:
        lam = as_row(lam, "lam") if getattr(lam, "ndim", 0) >= max(image.ndim, 2) else lam
        image, _, given = as_rows(image, None, given)
    with one_call(working_precision(image).device):
        call = Call(image, max(dims, 2), given)
        problem, schedule, _ = _pose(call, lam, gamma, filters, dims)
        if iterations is None:
            usual = max(schedule.iterations, presets.iterations(dims))
            iterations = presets.MOST_ITERATIONS if tol else usual
        check_count(iterations, "iterations")
        solution = solve(problem, schedule.replace(iterations=iterations, prox=prox), options)
    warn_unless_converged(solution)
    restored = call.to_caller(solution.image)
    return restored.squeeze(-2) if dims == 1 else restored


def energy(
    u: Tensor,
    f: Tensor,
    lam: float | Tensor,
    *,
    kernel: Tensor | None = None,
    mask: Tensor | None = None,
    boundary: str = "open",
    filters: str | Tensor = "linear",
    operator: Any = None,
    data_term: Any = None,
    bounds: Bounds | None = None,
) -> Tensor:
    """The energy at ``u`` that `split_bregman` minimises for the data ``f`` and the same arguments.

    It is summed over all samples, and infinite outside the bounds. With an open boundary it has to
    solve for the margin around ``u``, which takes 300 iterations.

    Example:
        >>> import torch
        >>> f = torch.rand(16, 16)
        >>> bool(energy(split_bregman(f, 0.02), f, 0.02) < energy(f, f, 0.02))
        True
    """
    options = Options(boundary=boundary)
    with full_precision(working_precision(f).device):
        call = Call(f, 2, Arguments(kernel, mask, None, None, operator, data_term, bounds))
        if u.shape != call.batch.shape:
            raise call.batch.mismatch(u, "u", "shaped as the result")
        planes = call.batch.flatten(u.to(torch.promote_types(call.batch.dtype, torch.float32)))
        total = solver_energy.energy(planes, *_pose(call, lam, None, filters), options)
    inside = call.bounds is None or (planes == torch.clamp(planes, *call.bounds)).all()
    return total if inside is True else total.where(inside, torch.inf)


def _features(batch: Batch, bank: Tensor, boundary: str) -> Tensor:
    """``(samples, channels, m, H + 1, W + 1)``: one more row and column for the differences."""
    check_choice(boundary, BOUNDARIES, "boundary")
    planes, (height, width) = batch.image.flatten(0, 1)[:, None], batch.shape[-2:]
    h, w = bank.shape[1:]
    frame = Frame((height, width), (height + 2 * h, width + 2 * w))
    wide = frame.mirror(planes) if boundary == "open" else wrap(planes, h, h, w, w)
    with full_precision(planes.device):
        z = reference.analyse(wide, bank[None])[:, 0, :, h : h + height + 1, w : w + width + 1]
    return z.unflatten(0, batch.image.shape[:2])


def feature_images(
    image: Tensor, filters: str | Tensor = "linear", boundary: str = "open"
) -> Tensor:
    """The feature images ``Fᵢu`` of ``(..., H, W)``, as ``(..., m, H, W)``.

    Example:
        >>> import torch
        >>> feature_images(torch.rand(8, 8)).shape
        torch.Size([9, 8, 8])
    """
    batch = Batch(image)
    z = _features(batch, bank_like(filters, batch.image), boundary)[..., :-1, :-1]
    return z.reshape(*image.shape[:-2], *z.shape[2:]).to(image.dtype)


def vtv_loss(
    image: Tensor,
    lam: float | Tensor | None = None,
    *,
    filters: str | Tensor = "linear",
    boundary: str = "open",
    reduction: str = "mean",
) -> Tensor:
    """The regulariser ``Σ λᵢ ‖∇Fᵢu‖₁`` of each sample, summed over its channels and pixels.

    Args:
        image: ``(..., H, W)``.
        lam: As for `split_bregman`. The default is the layer's.
        filters: As for `VTVSplitBregman`.
        boundary: ``"open"`` mirrors the image and takes no difference across its edge.
        reduction: The ``"mean"`` or ``"sum"`` over samples, or ``"none"`` for one value each.

    Returns:
        float64 for a float64 image and otherwise float32, since the sum would overflow float16.

    Example:
        >>> import torch
        >>> step = torch.tensor([[0.0, 0.0, 1.0, 1.0]])
        >>> vtv_loss(step, 0.5, filters="identity")
        tensor(0.5000)
    """
    check_choice(reduction, REDUCTIONS, "reduction")
    batch = Batch(image)
    bank = bank_like(filters, batch.image)
    given = presets.default_lam(len(bank)) if lam is None else lam
    weights = _per_band(given, "lam", batch, len(bank), maps=True)
    z = _features(batch, bank, boundary)
    across, down = z[..., :-1, :].diff(dim=-1).abs(), z[..., :-1].diff(dim=-2).abs()
    if boundary == "open":
        across, down = F.pad(across[..., :-1], (0, 1)), F.pad(down[..., :-1, :], (0, 0, 0, 1))
    each = (weights * (across + down)).sum((1, 2, 3, 4)).reshape(image.shape[:-3])
    return each if reduction == "none" else each.mean() if reduction == "mean" else each.sum()
