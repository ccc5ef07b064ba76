"""Run the steps' gradients, and gather those of the tables."""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..stage import BLOCK, Stage
from .arrays import array
from .backward import backward
from .launch import Pair, Steps, order, rows_at
from .linear import sweep


class Gradients:
    """Sums for each row of the tables, and for each task; or each sample, if they are maps."""

    def __init__(self, u: Array, stage: Stage, wants_bank: bool) -> None:
        self.steps = steps = Steps(u, stage)
        self.wants_bank, self.places = wants_bank, order(u.shape[3])[1]
        tasks, bands = steps.tasks, steps.shape[2] // 2
        if steps.linear and wants_bank:
            raise ValueError("a stage whose bank wants a gradient must be marked as learned")
        shapes: list[tuple[int, ...]]
        if steps.linear:
            shapes = [(max(len(steps.tau), len(steps.gamma)), tasks, bands, 2)]
        else:
            tau, level = steps.weights[2:4]
            of_tau = (len(u), *tau.shape[2:]) if steps.mapped else (tasks, bands, 1, BLOCK)
            shapes = [
                (len(steps.bank), tasks * wants_bank, bands, steps.bank[0, 0, 0].size),
                (len(tau), *of_tau),
                (1, len(u), *level.shape[2:]),
                (len(steps.gamma), tasks, bands, BLOCK),
                *((len(x), tasks, *x.shape[2:]) for x in (steps.first, steps.second)),
            ]
        self.sums = [np.zeros(shape, u.dtype) for shape in shapes]

    def backward(self, k: int, given: Pair, seeds: Pair, in_place: bool) -> tuple[Array, Array]:
        """The gradients of ``u`` and ``b``. With ``in_place``, the second may be the seed's."""
        steps, sums = self.steps, rows_at(k, *self.sums)
        inputs, grads = ((image, steps.state(b)) for image, b in (given, seeds))
        reuse = in_place and seeds[1] is not None and steps.radius == 0
        out = steps.new_image(), grads[1] if reuse else steps.new_state()
        if steps.linear:
            arrays = *inputs, *rows_at(k, steps.tau, steps.gamma), *grads
            steps.run(sweep, arrays, steps.slopes, *out, *sums)
        else:
            arrays = *inputs, *grads, *rows_at(k, steps.first, steps.second)
            stage = rows_at(k, *steps.weights), steps.radius, steps.slopes
            steps.run(backward, arrays, stage, *out, sums)
        return out

    def tables(self) -> tuple[Tensor | None, ...]:
        """The gradients of the stage's six tensors."""
        steps, stage = self.steps, self.steps.stage
        if steps.linear:
            tau, gamma = self.sums[0][..., 0], self.sums[0][..., 1]
            grads = _like(tau, steps.tau, stage.threshold), _like(gamma, steps.gamma, stage.gamma)
            return None, *grads, None, None, None
        taps, tau, level, gamma, first, second = self.sums
        tau = tau.take(self.places, -1) if steps.mapped else tau.sum(-1)
        level = level if stage.level is None else level.take(self.places, -1)
        return (
            _like(taps[..., ::-1], steps.bank[:, None], stage.bank if self.wants_bank else None),
            _like(tau, steps.tau, stage.threshold),
            _like(gamma.sum(-1), steps.gamma, stage.gamma),
            _like(first, steps.first, stage.first),
            _like(second, steps.second, stage.second),
            _like(level, steps.level, stage.level),
        )


def _like(sums: Array, table: Array, tensor: Tensor | None) -> Tensor | None:
    """Add up the iterations, and the tasks or samples, that share an entry of a table."""
    if tensor is None:
        return None
    rows, samples = table.shape[:2]
    if len(sums) > rows:
        sums = np.add.reduceat(sums, np.arange(rows))
    if sums.shape[1] > samples:
        sums = sums.reshape(rows, samples, -1, *sums.shape[2:]).sum(2)
    return torch.from_numpy(sums.flatten().reshape(tensor.shape))


def step_backward(
    seeds: tuple[Tensor, Tensor | None],
    inputs: tuple[Tensor, Tensor | None, Stage],
    wants_bank: bool,
    in_place: bool,
) -> tuple[Tensor | None, ...]:
    """The gradients of `launch.step`'s eight tensors, from those of its two results."""
    given, grads = ((array(x), None if b is None else array(b)) for x, b in (inputs[:2], seeds))
    gradients = Gradients(given[0], inputs[2], wants_bank)
    grad_u, grad_b = gradients.backward(0, given, grads, in_place)
    return torch.from_numpy(grad_u), torch.from_numpy(grad_b), *gradients.tables()
