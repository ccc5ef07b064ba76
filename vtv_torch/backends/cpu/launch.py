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
from .backward import Gradients, Inputs, backward
from .forward import Outputs, Strips, forward
from .framelet import Bank, add_spills
from .linear import is_linear
from .weights import WeightGradients, Weights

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


def _weights(stage: Stage, shape: tuple[int, ...], width: int) -> Weights:
    bank, threshold, gamma, first, second, level, radius = stage
    filters = _array(bank)
    channels, count, rows, _ = filters.shape
    taps = filters[..., ::-1, ::-1].copy().reshape(channels, count, -1)
    adjoint = filters[..., ::-1, :].swapaxes(1, 2).copy().reshape(channels, rows, -1)
    samples, height, bands = shape[0], threshold.shape[3], channels * count
    columns = LANES if threshold.shape[4] == 1 else shape[3]
    tau = np.ones((samples, height, channels, count, columns), filters.dtype)
    tau[..., :width] = threshold.numpy(force=True).transpose(0, 3, 1, 2, 4)
    none = np.empty((samples, 0, 0), filters.dtype)
    factor = np.ones((samples, 0 if level is None else shape[1], channels, shape[3]), tau.dtype)
    if level is not None:
        factor[..., :width] = level.numpy(force=True).swapaxes(1, 2)
    return Weights(
        Bank(taps, adjoint, is_linear(filters)),
        tau.reshape(samples, height, bands, columns),
        factor,
        _array(gamma).reshape(samples, bands),
        none if first is None else _array(first),
        none if second is None else _array(second),
        radius,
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
    cuts, outputs = Strips(edges, halos, spills), Outputs(pull.numpy(), b_new.numpy(force=True))
    _share(forward(image.dtype), samples * strips, threads, image, old, weights, cuts, outputs)
    add_spills(image.dtype)(spills, edges, pull.numpy())
    return pull


def step_backward(
    seeds: tuple[Tensor, Tensor | None], u: Tensor, b: Tensor | None, stage: Stage, wants_bank: bool
) -> tuple[Tensor, ...]:
    """The gradients of `step`'s eight tensors, from those of its two results.

    That of the bank is zero unless it is wanted.
    """
    bank, threshold = stage.bank, stage.threshold
    image, shape = _array(u), state_shape(u, bank)
    samples, channels, height, width = image.shape
    weights = _weights(stage, shape, width)
    gate = weights.first, weights.second
    given = Inputs(
        image,
        _state(b, shape, image),
        _array(seeds[0]),
        _state(seeds[1], shape, image),
        *(np.ascontiguousarray(matrix[..., :-1].swapaxes(1, 2)) for matrix in gate),
    )
    sums = WeightGradients(
        _lane_sums((samples if wants_bank else 0, *weights.bank.taps.shape), image),
        np.zeros((*weights.tau.shape[:3], shape[3]), image.dtype),
        np.zeros_like(weights.level),
        *(_lane_sums(x.shape, image) for x in (weights.gamma[..., None], *gate)),
    )
    grad_u, grad_b = u.new_empty(u.shape), new_state(u, bank)
    spills = np.empty((samples, 1, channels, bank.shape[2], width), image.dtype)
    out = Gradients(grad_u.numpy(), spills, grad_b.numpy(), sums)
    _share(backward(image.dtype), samples, _threads(u), given, weights, out)
    add_spills(image.dtype)(spills, np.array([0, height]), grad_u.numpy())

    grad_tau, grad_level = (x[..., :width].swapaxes(1, 2) for x in (sums.tau, sums.level))
    small = (
        _total(sums.taps.sum(0))[..., ::-1].reshape(bank.shape),
        (grad_tau.sum(-1) if threshold.shape[4] == 1 else grad_tau).reshape(threshold.shape),
        _total(sums.gamma).reshape(stage.gamma.shape),
        _total(sums.first),
        _total(sums.second),
        np.empty((samples, 0, 0), image.dtype) if stage.level is None else grad_level,
    )
    return grad_u, grad_b, *(torch.from_numpy(grad.copy()) for grad in small)
