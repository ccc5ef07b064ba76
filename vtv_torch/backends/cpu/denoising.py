"""All iterations of a denoising solve, with no tensor made between them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..stage import Stage, row_at
from .arrays import array
from .launch import Steps, rows_at, samples_of
from .launch_backward import Gradients
from .launch_spectral import filter_planes
from .threads import share_calls

_PART = 5 << 20  # bytes of b: few enough for a cache, and enough to outweigh Python's time
_PARTS = 8  # for each thread, so that none waits long for the last


def solve(
    f: Tensor, guess: Tensor, tables: Stage, denominators: Sequence[Tensor], count: int
) -> Tensor:
    """Of a large batch, each thread takes a few samples at a time through all iterations."""
    data, start, (curvature, left, right) = array(f), array(guess), map(array, denominators)
    whole = Steps(start, tables)
    few = max(1, _PART // (math.prod(whole.shape[1:]) * data.itemsize))
    parts = [slice(first, first + few) for first in range(0, len(data), few)]
    if apart := len(parts) >= (_PARTS * whole.threads if whole.threads > 1 else 2):
        solvers = [whole.alone(few) for _ in range(whole.threads)]
    else:
        solvers, parts = [whole], [slice(None)]
    result, rooms = (
        whole.new_image(),
        [(x, x.new_image(), x.new_state(only_one=True)) for x in solvers],
    )

    def iterate(task: int, thread: int) -> None:
        part, (steps, spare, state) = parts[task], rooms[thread]
        u, b = start[part], None
        for k, remaining in enumerate(reversed(range(count))):
            pull = spare[: len(u)] if remaining % 2 else result[part]
            new = state[: len(u)] if remaining else None
            steps.forward(k, (u, b), pull, new, part)
            multiplier = curvature[None, None], *samples_of(part, row_at(left, k)), right
            u, b = filter_planes(pull, multiplier, plus=data[part], alone=apart)[0], new

    share_calls(iterate, len(parts), len(solvers))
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
    steps, (curvature, left, right) = Steps(u, tables), map(array, denominators)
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
