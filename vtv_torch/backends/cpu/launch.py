"""Lay a solve's tables out for the kernels, and cut each step into tasks."""

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..stage import BLOCK, Stage, row_at, state_shape
from .arrays import array, constant, room
from .forward import forward
from .gating import FLAT
from .linear import is_linear, sweep
from .recycling import kept, recycled
from .strips import add_spills, save_halos
from .threads import share, threads_for

# Of a strip. A gate repeats work at its ends, and takes more; but its running sums must start anew.
_LEAST_ROWS, _TALL_ROWS, _MOST_ROWS = 16, 24, 64
_TASKS = 16  # that are enough for a thread
_AXES = 4, 5, 3, 3, 3, 4  # of a stage's tensors


def _takes_shortcut(channels: int, stage: Stage) -> bool:
    """The two kinds of kernel keep ``b`` differently, so this must hold for all of a solve."""
    plain = stage.first is None and stage.level is None and stage.threshold.shape[-2:] == (1, 1)
    if stage.learned or not plain or stage.bank.shape[-4] != channels:
        return False
    return is_linear(array(stage.bank))


@functools.lru_cache(64)
def order(width: int) -> tuple[Array, Array]:
    """The column in each lane of a row's `blocks`, and the place there of each column."""
    blocks, x = -(-width // BLOCK), np.arange(width)
    columns = np.add.outer(np.arange(blocks), blocks * np.arange(BLOCK)).ravel() % width
    return columns, x % blocks * BLOCK + x // blocks


def _strips(samples: int, height: int, radius: int, threads: int) -> int:
    """Of one sample. All threads get as many, and several each where those are still tall."""
    needed = -(-height // (_MOST_ROWS * (1 + 2 * radius)))
    shared = min(_TASKS * threads // samples, height // (_TALL_ROWS * (1 + radius)))
    each = threads // math.gcd(samples, threads)
    strips = each * max(-(-needed // each), shared // each * (threads > 1))
    return max(1, min(strips, height // _LEAST_ROWS))


def in_rows(b: Tensor, u: Tensor, stage: Stage) -> Tensor:
    """A state as ``(N, H, 2 · bands, W)``."""
    if not _takes_shortcut(u.shape[1], stage):
        b = b.reshape(*b.shape[:2], -1, b.shape[2], BLOCK).movedim(2, -1).flatten(-2)
    return b[..., : u.shape[3]]


def rows_at(k: int, *tables: Array) -> tuple[Array, ...]:
    return tuple([row_at(table, k) for table in tables])


class Steps:
    """The steps on images like ``u``. The stage's tensors may have a first axis of iterations."""

    def __init__(self, u: Array, stage: Stage, tracked: bool) -> None:
        self.stage, self.dtype, self.tracked = stage, u.dtype, tracked
        self.bank, self.tau, self.gamma, self.first, self.second, self.level = (
            constant(0, (1, 1, 0, 0), u.dtype)
            if x is None
            else array(x).reshape(-1, *x.shape[-axes:])
            for x, axes in zip(stage[:6], _AXES, strict=True)
        )
        self.shape, self.slopes = state_shape(u, self.bank[0]), tuple(map(float, stage.slopes))
        if stage.first is not None and self.slopes != FLAT:
            raise ValueError(f"the fused gate takes no slopes; got {self.slopes}")
        self.radius = 0 if stage.first is None else stage.radius
        samples, channels, height, width = u.shape
        self.linear, self.mapped = _takes_shortcut(channels, stage), self.tau.shape[-2:] != (1, 1)
        self.weights = () if self.linear else self._weights(width)

        self.threads = threads_for(u.size)
        self.strips = _strips(samples, height, self.radius, self.threads)
        self.tasks = samples * self.strips
        self.spills = np.empty((self.tasks, self.bank.shape[3], channels, width), self.dtype)

    def _weights(self, width: int) -> tuple[Array, ...]:
        """Tables of the fields of `Weights`."""
        (rows, channels, _, h, w), columns = self.bank.shape, order(width)[0]
        bank = self.bank.reshape(rows, -1, h, w)
        tau = self.tau.reshape(*self.tau.shape[:2], -1, *self.tau.shape[4:])
        ones = constant(1, (1, 1, channels, 1, 1), self.dtype)
        return (
            bank[..., ::-1, ::-1].transpose(0, 2, 3, 1).copy(),
            bank[:, :, ::-1].swapaxes(2, 3).copy(),
            tau.take(columns, axis=-1) if self.mapped else tau,
            ones if self.stage.level is None else self.level.take(columns, axis=-1),
            self.gamma,
            self.first.swapaxes(2, 3).copy(),
            self.second.swapaxes(2, 3).copy(),
        )

    def state(self, b: Array | None) -> Array:
        """``b``, or one row of zeros to stand for all."""
        return constant(0, (1, 1, *self.shape[2:]), self.dtype) if b is None else b

    def new_state(self) -> Array:
        if self.linear and 0 in self.slopes:  # the shortcut leaves that direction out
            return room(self.shape, self.dtype, zeroed=True)
        return (recycled if self.tracked else kept)(self.shape, self.dtype)

    @functools.cached_property
    def halos(self) -> Array:
        """Room for `save_halos`."""
        return room((self.tasks, 2 * self.radius, *self.shape[2:]), self.dtype)

    def run(self, kernel: Any, given: tuple[Array, ...], rest: Any, *out: Any) -> Array:
        """The image that a kernel makes. A training step will want as much memory again."""
        image = (recycled if self.tracked else room)(given[0].shape, self.dtype)
        out = image, self.spills, *out
        share(kernel(self.dtype), self.tasks, self.threads, given, rest, out)
        add_spills(self.dtype)(self.spills, image)
        return image

    def forward(
        self, k: int, u: Array, b: Array | None, in_place: bool, last: bool = False
    ) -> tuple[Array, Array]:
        """The pull and the new ``b``: none if ``last``, or else the old one if ``in_place``."""
        old, none = self.state(b), constant(0, (0, 1, 1, 1), self.dtype)
        new = none if last else b if in_place and b is not None else self.new_state()
        if self.linear:
            given = u, old, *rows_at(k, self.tau, self.gamma), none, none
            return self.run(sweep, given, self.slopes, new, none[:, 0]), new
        if self.radius:
            strips = self.strips, self.shape[1]
            share(save_halos(self.dtype), self.tasks, self.threads, old, self.halos, *strips)
        stage = rows_at(k, *self.weights), self.radius, self.slopes
        return self.run(forward, (u, old, self.halos), stage, new), new


def step(
    u: Tensor, b: Tensor | None, stage: Stage, in_place: bool, tracked: bool = False
) -> tuple[Tensor, Tensor]:
    """One step on tensors. If ``tracked``, a graph will hold on to its results."""
    if in_place and not (b is not None and b.is_contiguous()):
        raise ValueError("the fused step writes b in place, so b must be contiguous")
    image, state = array(u), None if b is None else array(b)
    pull, state = Steps(image, stage, tracked).forward(0, image, state, in_place)
    return torch.from_numpy(pull), torch.from_numpy(state)
