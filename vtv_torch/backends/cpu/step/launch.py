"""Lay a solve's tables out for the kernels, and cut each step into tasks."""

import copy
import functools
import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...buffers import empty
from ...loading import compiling
from ...parameters import Parameters, row_at
from ..runtime.arrays import array, constant
from ..runtime.simd import BLOCK, WIDEST
from ..runtime.threads import share, threads_for
from .forward import forward
from .gating import UNIT_SPACING
from .layout import KernelParameters
from .linear import is_linear, sweep
from .strips import add_halo_contributions, save_halos

# Of a strip. A gate repeats work at its ends, so it gets taller ones, but its running sums drift.
_LEAST_ROWS, _TALL_ROWS, _MOST_ROWS = 16, 24, 64
_TASKS = 16  # that are enough for a thread

Pair = tuple[Array, Array | None]  # an image and a state, or their gradients


def _takes_shortcut(channels: int, params: Parameters) -> bool:
    """The two kinds of kernel keep ``b`` differently, so this must hold for all of a solve."""
    plain = params.gate_hidden is params.threshold_map is None
    plain = plain and params.threshold.shape[-2:] == (1, 1)
    if params.learned or not plain or params.bank.shape[-4] != channels:
        return False
    return is_linear(array(params.bank))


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


def state_shape(u: Any, bank: Any) -> tuple[int, int, int, int]:
    """That of ``b``: all that one image row needs lies together."""
    samples, _, height, width = u.shape
    return samples, height, 2 * bank.shape[0] * bank.shape[1], (width + BLOCK - 1) // BLOCK * BLOCK


def in_rows(b: Tensor, u: Tensor, params: Parameters) -> Tensor:
    """A state as ``(N, H, 2 · bands, W)``."""
    if not _takes_shortcut(u.shape[1], params):
        b = b.reshape(*b.shape[:2], -1, b.shape[2], BLOCK).movedim(2, -1).flatten(-2)
    return b[..., : u.shape[3]]


def rows_at(k: int, *tables: Array) -> tuple[Array, ...]:
    return tuple([row_at(table, k) for table in tables])


def samples_of(part: slice, *arrays: Array) -> tuple[Array, ...]:
    """A first axis of 1 serves all samples."""
    return tuple([x[part] if len(x) > 1 else x for x in arrays])


class Steps:
    """The steps on images like ``u``. The parameters may be a schedule."""

    def __init__(self, u: Array, params: Parameters) -> None:
        self.params, self.size, self.dtype = params, u.shape, u.dtype

        def table(x: Tensor | None, axes: int) -> Array:
            none = constant(0, (1, 1, 0, 0), u.dtype)
            return none if x is None else array(x).reshape(-1, *x.shape[-axes:])

        self.bank, self.gamma = table(params.bank, 4), table(params.gamma, 3)
        self.tau, self.level = table(params.threshold, 5), table(params.threshold_map, 4)
        self.first, self.second = table(params.gate_hidden, 3), table(params.gate_output, 3)
        self.shape = state_shape(u, self.bank[0])
        self.inverse_spacing = tuple(map(float, params.inverse_spacing))
        if params.gate_hidden is not None and self.inverse_spacing != UNIT_SPACING:
            raise ValueError(f"the fused gate takes no inverse spacing; got {self.inverse_spacing}")
        self.radius = 0 if params.gate_hidden is None else params.gate_radius
        samples, channels, height, width = u.shape
        self.linear, self.mapped = _takes_shortcut(channels, params), self.tau.shape[-2:] != (1, 1)
        if not self.linear:
            self.laid_out = self._laid_out(width)

        self.threads = threads_for(u.size)
        self.strips = _strips(samples, height, self.radius, self.threads)
        self.outgoing = np.empty((self.tasks, self.bank.shape[3], channels, width), self.dtype)

    @property
    def tasks(self) -> int:
        return self.size[0] * self.strips

    def _laid_out(self, width: int) -> KernelParameters:
        """With a first axis of iterations."""
        (rows, channels, _, h, w), columns = self.bank.shape, order(width)[0]
        bank = self.bank.reshape(rows, -1, h, w)
        tau = self.tau.reshape(*self.tau.shape[:2], -1, *self.tau.shape[4:])
        ones = constant(1, (1, 1, channels, 1, 1), self.dtype)
        return KernelParameters(
            taps=bank[..., ::-1, ::-1].transpose(0, 2, 3, 1).copy(),
            adjoint=bank[:, :, ::-1].swapaxes(2, 3).copy(),
            tau=tau.take(columns, axis=-1) if self.mapped else tau,
            level=ones if self.params.threshold_map is None else self.level.take(columns, axis=-1),
            gamma=self.gamma,
            first=self.first.swapaxes(2, 3).copy(),
            second=self.second.swapaxes(2, 3).copy(),
        )

    def of_iteration(self, k: int, part: slice = slice(None)) -> tuple[Any, ...]:
        """What the general kernels take for that ``part`` of the batch."""
        taps, adjoint, *of_samples = rows_at(k, *self.laid_out)
        return (taps, adjoint, *samples_of(part, *of_samples)), self.radius, self.inverse_spacing

    def alone(self, samples: int) -> "Steps":
        """Those of so many samples on one thread. The strips stay, and so does every bit."""
        steps = copy.copy(self)
        steps.size, steps.shape = (samples, *self.size[1:]), (samples, *self.shape[1:])
        steps.threads, steps.outgoing = 1, np.empty_like(self.outgoing[: steps.tasks])
        return steps

    def state(self, b: Array | None) -> Array:
        """``b``, or one row of zeros to stand for all."""
        return constant(0, (1, 1, *self.shape[2:]), self.dtype) if b is None else b

    def new_state(self, only_one: bool = False) -> Array:
        state = empty(self.shape, self.dtype, largest=only_one)
        if self.linear and 0 in self.inverse_spacing:  # the shortcut leaves that direction out
            state.fill(0)
        elif self.linear and self.shape[3] - self.size[3] >= WIDEST:  # and a vector of no pixels
            state[..., -WIDEST:] = 0
        return state

    def new_image(self) -> Array:
        return empty(self.size, self.dtype)

    @functools.cached_property
    def halos(self) -> Array:
        """A buffer for `save_halos`."""
        return empty((self.tasks, 2 * self.radius, *self.shape[2:]), self.dtype)

    def run(self, kernel: Any, given: tuple[Array, ...], rest: Any, *out: Any) -> None:
        """Run a kernel that makes an image, which is the first of ``out``."""
        image, outgoing = out[0], self.outgoing[: len(out[0]) * self.strips]
        out = image, outgoing, *out[1:]
        share(kernel(self.dtype), len(outgoing), self.threads, given, rest, out)
        with compiling():
            add_halo_contributions(self.dtype)(outgoing, image)

    def forward(
        self, k: int, given: Pair, rhs: Array, new: Array | None, part: slice = slice(None)
    ) -> None:
        """Write the right-hand side, and the ``new`` state, which may be the old one, or none.

        The arrays hold that ``part`` of the batch alone.
        """
        u, old, none = given[0], self.state(given[1]), constant(0, (0, 1, 1, 1), self.dtype)
        new = none if new is None else new
        if self.linear:
            own = samples_of(part, *rows_at(k, self.tau, self.gamma))
            self.run(sweep, (u, old, *own, none, none), self.inverse_spacing, rhs, new, none[:, 0])
            return
        if self.radius:
            tasks, strips = len(u) * self.strips, (self.strips, self.shape[1])
            share(save_halos(self.dtype), tasks, self.threads, old, self.halos, *strips)
        self.run(forward, (u, old, self.halos), self.of_iteration(k, part), rhs, new)


def step(u: Tensor, b: Tensor | None, params: Parameters, in_place: bool) -> tuple[Tensor, Tensor]:
    """One step on tensors."""
    if in_place and not (b is not None and b.is_contiguous()):
        raise ValueError("the fused step writes b in place, so b must be contiguous")
    image, state = array(u), None if b is None else array(b)
    steps = Steps(image, params)
    rhs, new = steps.new_image(), state if in_place else steps.new_state()
    steps.forward(0, (image, state), rhs, new)
    return torch.from_numpy(rhs), torch.from_numpy(new)
