"""Lay tensors out for the kernels, and share the work among threads."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..stage import LANES, Stage, state_shape
from .backward import backward
from .forward import forward
from .framelet import Bank, add_spills
from .linear import is_linear

_PIXELS_PER_THREAD = 8192  # below this, waking a thread costs more than it saves
_ROWS_PER_STRIP = 16
_HUGE_PAGES = 4 << 20  # bytes from which NumPy uses them


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="vtv")


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool, but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _threads(u: Tensor) -> int:
    return max(1, min(torch.get_num_threads(), u.numel() // _PIXELS_PER_THREAD))


def _share(kernel: Callable[..., None], tasks: int, threads: int, *args: Any) -> None:
    threads = max(1, min(threads, tasks))
    cuts = [tasks * i // threads for i in range(threads + 1)]
    jobs = [_pool().submit(kernel, cuts[i], cuts[i + 1], *args) for i in range(1, threads)]
    kernel(cuts[0], cuts[1], *args)
    for job in jobs:
        job.result()


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def new_state(u: Tensor, bank: Tensor) -> Tensor:
    """Room for ``b``."""
    shape = state_shape(u, bank)
    size = math.prod(shape) * u.element_size()
    if size < _HUGE_PAGES:
        return u.new_empty(shape)
    # NumPy asks Linux for huge pages and torch does not; small ones cost a whole iteration to map.
    memory = np.empty(size + 64, np.uint8)
    return torch.from_numpy(memory[-memory.ctypes.data % 64 :][:size]).view(u.dtype).view(shape)


def _state(b: Tensor | None, shape: tuple[int, ...], like: Array) -> Array:
    """``b``, or one row of zeros per sample to stand for all rows."""
    return np.zeros((shape[0], 1, *shape[2:]), like.dtype) if b is None else _array(b)


def _weights(stage: Stage, shape: tuple[int, ...], width: int) -> tuple[Any, ...]:
    """The bank, the thresholds as rows, γ and the gate's two matrices."""
    bank, threshold, gamma, first, second, _ = stage
    filters = _array(bank)
    channels, count, rows, _ = filters.shape
    taps = filters[..., ::-1, ::-1].copy().reshape(channels, count, -1)
    adjoint = filters[..., ::-1, :].swapaxes(1, 2).copy().reshape(channels, rows, -1)
    samples, height, bands = shape[0], threshold.shape[3], channels * count
    columns = LANES if threshold.shape[4] == 1 else shape[3]
    tau = np.ones((samples, height, channels, count, columns), filters.dtype)
    tau[..., :width] = threshold.numpy(force=True).transpose(0, 3, 1, 2, 4)
    none = np.empty((samples, 0, 0), filters.dtype)
    return (
        Bank(taps, adjoint, is_linear(filters)),
        tau.reshape(samples, height, bands, columns),
        _array(gamma).reshape(samples, bands),
        none if first is None else _array(first),
        none if second is None else _array(second),
    )


def _lane_sums(shape: tuple[int, ...], like: Array) -> Array:
    """Room to sum the gradient of a weight of this shape in each lane by itself."""
    return np.zeros((*shape[:-1], shape[-1] * LANES), like.dtype)


def _total(sums: Array) -> Array:
    return np.einsum("...l->...", sums.reshape(*sums.shape[:-1], sums.shape[-1] // LANES, LANES))


def step(u: Tensor, b: Tensor | None, stage: Stage, b_new: Tensor) -> Tensor:
    """Return the pull and write ``b_new``, which may be ``b``."""
    if not b_new.is_contiguous():
        raise ValueError("the fused step writes b in place, so b must be contiguous")
    bank, radius = stage.bank, stage.radius
    image, shape = _array(u), state_shape(u, bank)
    samples, channels, height, width = image.shape
    threads = _threads(u)
    strips = max(1, min(threads, height // _ROWS_PER_STRIP)) if samples % threads else 1
    edges = np.arange(strips + 1) * height // strips
    old, near = _state(b, shape, image), np.arange(radius)
    beside = np.concatenate([edges[:-1, None] - radius + near, edges[1:, None] + near], axis=1)
    halos = old.take(beside, axis=1, mode="wrap")
    weights = _weights(stage, shape, width)
    pull = u.new_empty(u.shape)
    spills = np.empty((samples, strips, channels, bank.shape[2], width), image.dtype)
    outputs = pull.numpy(), spills, b_new.numpy(force=True)
    _share(forward, samples * strips, threads, edges, image, old, halos, *weights, radius, *outputs)
    add_spills(spills, edges, pull.numpy())
    return pull


def step_backward(
    grad_pull: Tensor, grad_b_new: Tensor | None, u: Tensor, b: Tensor | None, stage: Stage,
    wants_bank: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    """The gradients of `step`'s seven tensors. That of ``bank`` is zero unless it is wanted."""
    bank, threshold, gamma, _, _, radius = stage
    image, shape = _array(u), state_shape(u, bank)
    samples, channels, height, width = image.shape
    weights = _weights(stage, shape, width)
    (taps, _, _), tau, penalties, *gate = weights
    transposed = [np.ascontiguousarray(matrix[..., :-1].swapaxes(1, 2)) for matrix in gate]
    grad_u, grad_b = u.new_empty(u.shape), new_state(u, bank)
    grad_tau = np.zeros((*tau.shape[:3], shape[3]), tau.dtype)
    spills = np.empty((samples, 1, channels, bank.shape[2], width), image.dtype)
    grad_taps = _lane_sums((samples if wants_bank else 0, *taps.shape), image)
    sums = [_lane_sums(x.shape, image) for x in (penalties[..., None], *gate)]
    _share(
        backward, samples, _threads(u), _array(grad_pull), _state(grad_b_new, shape, image),
        image, _state(b, shape, image), *weights, radius, *transposed, wants_bank,
        grad_u.numpy(), spills, grad_b.numpy(), grad_taps, grad_tau, *sums,
    )  # fmt: skip
    add_spills(spills, np.array([0, height]), grad_u.numpy())
    grad_bank = _total(grad_taps.sum(0))[..., ::-1].reshape(bank.shape)
    grad_tau = grad_tau[..., :width].swapaxes(1, 2)
    if threshold.shape[4] == 1:
        grad_tau = grad_tau.sum(-1)
    grad_gamma, *grad_gate = map(_total, sums)
    small = grad_bank, grad_tau.reshape(threshold.shape), grad_gamma.reshape(gamma.shape)
    return grad_u, grad_b, *(torch.from_numpy(grad.copy()) for grad in (*small, *grad_gate))
