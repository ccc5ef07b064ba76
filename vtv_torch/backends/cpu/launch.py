"""Lay tensors out for the kernels, and cut the work into tasks."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..stage import Stage, state_shape
from .arrays import array, constant, room
from .backward import backward
from .forward import forward
from .linear import is_linear, sweep
from .recycling import recycled
from .strips import add_spills
from .threads import share, threads_for

_LEAST_ROWS, _MOST_ROWS = 16, 64  # of a strip. A gate repeats work at its ends, and takes more.


class _Call:
    """What both passes need of their inputs."""

    def __init__(self, u: Tensor, b: Tensor | None, stage: Stage, tracked: bool) -> None:
        self.room = recycled if tracked else room  # a training step will want as much again
        self.stage, self.u, self.bank = stage, array(u), array(stage.bank)
        self.tau, self.gamma = array(stage.threshold), array(stage.gamma)
        self.dtype, self.shape = self.u.dtype, state_shape(self.u, self.bank)
        self.b, self.slopes = self.state(b), (float(stage.slopes[0]), float(stage.slopes[1]))
        self.radius = 0 if stage.first is None else stage.radius
        self.mapped = self.tau.shape[3:] != (1, 1)
        plain = stage.first is None and stage.level is None and not self.mapped
        samples, channels, height, width = self.u.shape
        self.linear = plain and len(self.bank) == channels and is_linear(self.bank)

        self.threads = threads_for(self.u.size)
        each = self.threads // math.gcd(samples, self.threads)  # so that all get as many
        strips = each * -(-height // (each * _MOST_ROWS * (1 + 2 * self.radius)))
        self.strips = max(1, min(strips, height // _LEAST_ROWS))
        self.tasks = samples * self.strips
        self.image = self.room(self.u.shape, self.dtype)
        self.spills = np.empty((self.tasks, self.bank.shape[2], channels, width), self.dtype)

    def state(self, b: Tensor | None) -> Array:
        """``b``, or one row of zeros to stand for all."""
        return constant(0, (1, 1, *self.shape[2:]), self.dtype) if b is None else array(b)

    def new_state(self) -> Array:
        if self.linear and 0 in self.slopes:  # the shortcut leaves that direction out
            return room(self.shape, self.dtype, zeroed=True)
        return self.room(self.shape, self.dtype)

    def _map(self, values: Array) -> Array:
        spare = self.shape[3] - values.shape[3]
        return np.pad(values, [(0, 0)] * 3 + [(0, spare)], constant_values=1) if spare else values

    def weights(self) -> tuple[Array, ...]:
        """The fields of `Weights`. Numba takes a plain tuple much faster than a named one."""
        stage, (channels, _, h, _) = self.stage, self.bank.shape
        tau = self.tau.reshape(len(self.tau), -1, *self.tau.shape[3:])
        none = constant(0, (1, 0, 0), self.dtype)
        return (
            self.bank,
            self.bank[:, :, ::-1].transpose(2, 0, 1, 3).copy().reshape(h, -1),
            self._map(tau) if self.mapped else tau,
            constant(1, (1, channels, 1, 1), self.dtype)
            if stage.level is None
            else self._map(array(stage.level)),
            self.gamma,
            *(none if x is None else array(x) for x in (stage.first, stage.second)),
        )

    def halos(self) -> Array:
        near, edges = np.arange(self.radius), np.arange(self.strips + 1) * self.shape[1]
        edges = edges[:, None] // self.strips
        rows = np.concatenate([edges[:-1] - self.radius + near, edges[1:] + near], axis=1)
        b = self.b if len(self.b) == len(self.u) else self.b.repeat(len(self.u), axis=0)
        halos = b.take(rows, axis=1, mode="wrap")
        return halos.reshape(self.tasks, 2 * self.radius, *self.shape[2:])

    def run(self, kernel: Any, *args: Any) -> Tensor:
        share(kernel(self.dtype), self.tasks, self.threads, *args)
        add_spills(self.dtype)(self.spills, self.image)
        return torch.from_numpy(self.image)

    def sweep(self, seeds: tuple[Array, Array], state: Array, grads: Array) -> Tensor:
        given, out = (self.u, self.b, self.tau, self.gamma), (self.image, self.spills, state, grads)
        return self.run(sweep, given, self.slopes, seeds, out)

    def total(self, grad: Array, like: Tensor | None) -> Tensor | None:
        """Sum over the tasks, or samples, that share a weight."""
        if like is None:
            return None
        if len(grad) > like.shape[0]:
            grad = grad.reshape(like.shape[0], -1, *grad.shape[1:]).sum(1)
        return torch.from_numpy(np.ascontiguousarray(grad).reshape(like.shape))


def step(
    u: Tensor, b: Tensor | None, stage: Stage, in_place: bool, tracked: bool = False
) -> tuple[Tensor, Tensor]:
    """The pull and the new ``b``: the old one if ``in_place``, or a graph's if ``tracked``."""
    if in_place and not (b is not None and b.is_contiguous()):
        raise ValueError("the fused step writes b in place, so b must be contiguous")
    call = _Call(u, b, stage, tracked)
    state = call.b if in_place else call.new_state()
    if call.linear:
        none = constant(0, (0, 1, 1, 1), call.dtype)
        pull = call.sweep((none, none), state, none[0:, 0])
    else:
        given, weights = (call.u, call.b, call.halos()), (call.weights(), call.radius, call.slopes)
        pull = call.run(forward, given, weights, (call.image, call.spills, state))
    return pull, torch.from_numpy(state)


def step_backward(
    seeds: tuple[Tensor, Tensor | None],
    inputs: tuple[Tensor, Tensor | None, Stage],
    wants_bank: bool,
    in_place: bool,
) -> tuple[Tensor | None, ...]:
    """The gradients of `step`'s eight tensors, from those of its two results.

    With ``in_place``, that of the old ``b`` may overwrite that of the new one.
    """
    call, stage = _Call(*inputs, tracked=True), inputs[2]
    grad_pull, grad_b_new = array(seeds[0]), call.state(seeds[1])
    reuse = in_place and seeds[1] is not None and call.radius == 0
    grad_b = grad_b_new if reuse else call.new_state()
    bands, width = call.shape[2] // 2, call.u.shape[3]
    if call.linear and not wants_bank:
        sums = np.empty((call.tasks, bands, 2), call.dtype)
        grad_u = call.sweep((grad_pull, grad_b_new), grad_b, sums)
        tau, gamma = (
            call.total(sums[..., 0], stage.threshold),
            call.total(sums[..., 1], stage.gamma),
        )
        return grad_u, torch.from_numpy(grad_b), None, tau, gamma, None, None, None

    weights = call.weights()
    gate, samples = weights[-2:], len(call.u)
    transposed = (np.ascontiguousarray(x[..., :-1].swapaxes(1, 2)) for x in gate)
    shapes = (
        (call.tasks * wants_bank, bands, call.bank[0, 0].size),
        (samples if call.mapped else call.tasks, *weights[2].shape[1:]),
        (samples, *weights[3].shape[1:]),
        (call.tasks, bands, 1),
        *((call.tasks, *x.shape[1:]) for x in gate),
    )
    grads = tuple(np.zeros(shape, call.dtype) for shape in shapes)
    given = (call.u, call.b, grad_pull, grad_b_new, *transposed)
    out = call.image, call.spills, grad_b
    grad_u = call.run(backward, given, (weights, call.radius, call.slopes), out, grads)
    return (
        grad_u,
        torch.from_numpy(grad_b),
        torch.from_numpy(grads[0].sum(0).reshape(call.bank.shape)) if wants_bank else None,
        call.total(grads[1][..., :width], stage.threshold),
        call.total(grads[3], stage.gamma),
        call.total(grads[4], stage.first),
        call.total(grads[5], stage.second),
        call.total(grads[2][..., :width], stage.level),
    )
