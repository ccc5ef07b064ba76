"""Run the steps' gradients, and gather those of the tables."""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...parameters import TENSORS, Parameters
from ..runtime.arrays import array
from ..runtime.simd import BLOCK
from .backward import backward
from .launch import Pair, Steps, order, rows_at
from .linear import sweep


class Gradients:
    """Sums for each row of the tables, and for each task; or each sample, if they are maps."""

    def __init__(self, u: Array, params: Parameters, wants_bank: bool) -> None:
        self.steps = steps = Steps(u, params)
        self.wants_bank, self.places = wants_bank, order(u.shape[3])[1]
        tasks, bands = steps.tasks, steps.shape[2] // 2
        if steps.linear and wants_bank:
            raise ValueError("parameters whose bank wants a gradient must be marked as learned")
        shapes: list[tuple[int, ...]]
        if steps.linear:
            shapes = [(max(len(steps.tau), len(steps.gamma)), tasks, bands, 2)]
        else:
            tau, level = steps.laid_out.tau, steps.laid_out.level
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
            steps.run(sweep, arrays, steps.inverse_spacing, *out, *sums)
        else:
            arrays = *inputs, *grads, *rows_at(k, steps.first, steps.second)
            steps.run(backward, arrays, steps.of_iteration(k), *out, sums)
        return out

    def tables(self) -> dict[str, Tensor | None]:
        """The gradients of the parameters' six tensors."""
        steps, params = self.steps, self.steps.params
        if steps.linear:
            tau, gamma = self.sums[0][..., 0], self.sums[0][..., 1]
            return dict.fromkeys(TENSORS) | {
                "threshold": _like(tau, steps.tau, params.threshold),
                "gamma": _like(gamma, steps.gamma, params.gamma),
            }
        taps, tau, level, gamma, first, second = self.sums
        tau = tau.take(self.places, -1) if steps.mapped else tau.sum(-1)
        level = level if params.threshold_map is None else level.take(self.places, -1)
        bank = params.bank if self.wants_bank else None
        return {
            "bank": _like(taps[..., ::-1], steps.bank[:, None], bank),
            "threshold": _like(tau, steps.tau, params.threshold),
            "gamma": _like(gamma.sum(-1), steps.gamma, params.gamma),
            "gate_hidden": _like(first, steps.first, params.gate_hidden),
            "gate_output": _like(second, steps.second, params.gate_output),
            "threshold_map": _like(level, steps.level, params.threshold_map),
        }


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
    inputs: tuple[Tensor, Tensor | None, Parameters],
    wants_bank: bool,
    in_place: bool,
) -> dict[str, Tensor | None]:
    """The gradients of `launch.step`'s eight tensors, from those of its two results."""
    given, grads = ((array(x), None if b is None else array(b)) for x, b in (inputs[:2], seeds))
    gradients = Gradients(given[0], inputs[2], wants_bank)
    grad_u, grad_b = gradients.backward(0, given, grads, in_place)
    return {"u": torch.from_numpy(grad_u), "b": torch.from_numpy(grad_b)} | gradients.tables()
