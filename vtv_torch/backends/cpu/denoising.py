"""All iterations of a denoising solve, with no tensor made between them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..stage import Stage, row_at
from .arrays import array, room
from .launch import Steps, rows_at, samples_of
from .launch_backward import Gradients
from .launch_spectral import filter_planes

_CACHED = 10 << 20  # bytes of a thread's state that the last cache is likely to hold


def solve(
    f: Tensor, guess: Tensor, tables: Stage, denominators: Sequence[Tensor], count: int
) -> Tensor:
    """A few samples at a time go through all iterations, so that their ``b`` stays in the cache."""
    data, start, (curvature, left, right) = array(f), array(guess), map(array, denominators)
    steps = Steps(start, tables, tracked=False)
    each = max(1, _CACHED // (math.prod(steps.shape[1:]) * data.itemsize))
    few, result = min(len(data), steps.threads * each), steps.new_image()
    state, spare = steps.new_state(few), room((few, *data.shape[1:]), data.dtype)
    for first in range(0, len(data), few):
        part = slice(first, first + few)
        u, b = start[part], None
        for k, remaining in enumerate(reversed(range(count))):
            pull = spare[: len(u)] if remaining % 2 else result[part]
            new = state[: len(u)] if remaining else None
            steps.forward(k, (u, b), pull, new, part)
            multiplier = curvature[None, None], *samples_of(part, row_at(left, k)), right
            u, b = filter_planes(pull, multiplier, plus=data[part])[0], new
    return torch.from_numpy(result)


def solve_taped(
    f: Tensor,
    guess: Tensor,
    tables: Stage,
    denominators: Sequence[Tensor],
    count: int,
    spectra: bool,
) -> tuple[Tensor, list[Tensor | None]]:
    """The same result, and a tape of each iteration's ``u``, ``b`` and, if wanted, ``spectra``."""
    data, u, b, tape = array(f), array(guess), None, []
    steps, (curvature, left, right) = Steps(u, tables, tracked=True), map(array, denominators)
    for k in range(count):
        pull, new = steps.new_image(), steps.new_state() if k < count - 1 else None
        steps.forward(k, (u, b), pull, new)
        multiplier = curvature[None, None], row_at(left, k), right
        tape += [u, b, filter_planes(pull, multiplier, spectra, plus=data)[1]]
        u, b = pull, new
    return torch.from_numpy(u), [None if x is None else torch.from_numpy(x) for x in tape]


def solve_backward(
    grad: Tensor, tables: Stage, inverses: Tensor, tape: Sequence[Tensor | None], wants_bank: bool
) -> tuple[Tensor | None, ...]:
    """The gradients of ``f``, the guess, the inverses and the six tables."""
    grad_u, grad_b, table = array(grad), None, array(inverses)
    grad_f, grad_table = np.zeros_like(grad_u), np.zeros_like(table)
    gradients = Gradients(grad_u, tables, wants_bank)
    for k in reversed(range(len(tape) // 3)):
        u, b, spectra = (None if x is None else array(x) for x in tape[3 * k : 3 * k + 3])
        assert u is not None
        grad_pull, crossed = filter_planes(grad_u, rows_at(k, table), others=spectra)
        if crossed is not None:
            row = row_at(grad_table, k)
            row += crossed if len(crossed) == len(row) else crossed.sum(0)
        grad_u, grad_b = gradients.backward(k, (u, b), (grad_pull, grad_b), in_place=True)
        grad_f += grad_pull
    return *map(torch.from_numpy, (grad_f, grad_u, grad_table)), *gradients.tables()
