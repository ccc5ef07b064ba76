"""Lay a solve's tables out for the kernels, and cut each step into tasks."""

import copy
import functools
import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..buffers import empty
from ..stage import BLOCK, Stage, row_at, state_shape
from .arrays import array, constant
from .forward import forward
from .gating import FLAT
from .linear import is_linear, sweep
from .strips import add_spills, save_halos
from .threads import share, threads_for

# Of a strip. A gate repeats work at its ends, and takes more; but its running sums must start anew.
_LEAST_ROWS, _TALL_ROWS, _MOST_ROWS = 16, 24, 64
_TASKS = 16  # that are enough for a thread
_AXES = 4, 5, 3, 3, 3, 4  # of a stage's tensors

Pair = tuple[Array, Array | None]  # an image and a state, or their gradients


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


def samples_of(part: slice, *arrays: Array) -> tuple[Array, ...]:
    """A first axis of 1 serves all samples."""
    return tuple([x[part] if len(x) > 1 else x for x in arrays])


class Steps:
    """The steps on images like ``u``. The stage's tensors may have a first axis of iterations."""

    def __init__(self, u: Array, stage: Stage) -> None:
        self.stage, self.size, self.dtype = stage, u.shape, u.dtype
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
        self.spills = np.empty((self.tasks, self.bank.shape[3], channels, width), self.dtype)

    @property
    def tasks(self) -> int:
        return self.size[0] * self.strips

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

    def alone(self, samples: int) -> "Steps":
        """Those of so many samples on one thread. The strips stay, and so does every bit."""
        steps = copy.copy(self)
        steps.size, steps.shape = (samples, *self.size[1:]), (samples, *self.shape[1:])
        steps.threads, steps.spills = 1, np.empty_like(self.spills[: steps.tasks])
        return steps

    def state(self, b: Array | None) -> Array:
        """``b``, or one row of zeros to stand for all."""
        return constant(0, (1, 1, *self.shape[2:]), self.dtype) if b is None else b

    def new_state(self, only_one: bool = False) -> Array:
        state = empty(self.shape, self.dtype, largest=only_one)
        if self.linear and 0 in self.slopes:  # the shortcut leaves that direction out
            state.fill(0)
        return state

    def new_image(self) -> Array:
        return empty(self.size, self.dtype)

    @functools.cached_property
    def halos(self) -> Array:
        """Room for `save_halos`."""
        return empty((self.tasks, 2 * self.radius, *self.shape[2:]), self.dtype)

    def run(self, kernel: Any, given: tuple[Array, ...], rest: Any, *out: Any) -> None:
        """Run a kernel that makes an image, which is the first of ``out``."""
        image, spills = out[0], self.spills[: len(out[0]) * self.strips]
        share(kernel(self.dtype), len(spills), self.threads, given, rest, (image, spills, *out[1:]))
        add_spills(self.dtype)(spills, image)

    def forward(
        self, k: int, given: Pair, pull: Array, new: Array | None, part: slice = slice(None)
    ) -> None:
        """Write the pull, and the ``new`` state unless that is none. It may be the old one.

        The arrays hold that ``part`` of the batch alone.
        """
        u, old, none = given[0], self.state(given[1]), constant(0, (0, 1, 1, 1), self.dtype)
        new = none if new is None else new
        if self.linear:
            own = samples_of(part, *rows_at(k, self.tau, self.gamma))
            self.run(sweep, (u, old, *own, none, none), self.slopes, pull, new, none[:, 0])
            return
        if self.radius:
            tasks, strips = len(u) * self.strips, (self.strips, self.shape[1])
            share(save_halos(self.dtype), tasks, self.threads, old, self.halos, *strips)
        rows = rows_at(k, *self.weights)
        stage = (*rows[:2], *samples_of(part, *rows[2:])), self.radius, self.slopes
        self.run(forward, (u, old, self.halos), stage, pull, new)


def step(u: Tensor, b: Tensor | None, stage: Stage, in_place: bool) -> tuple[Tensor, Tensor]:
    """One step on tensors."""
    if in_place and not (b is not None and b.is_contiguous()):
        raise ValueError("the fused step writes b in place, so b must be contiguous")
    image, state = array(u), None if b is None else array(b)
    steps = Steps(image, stage)
    pull, new = steps.new_image(), state if in_place else steps.new_state()
    steps.forward(0, (image, state), pull, new)
    return torch.from_numpy(pull), torch.from_numpy(new)
