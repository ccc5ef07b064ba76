"""All iterations of a denoising solve, with no tensor made between them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..stage import Stage, row_at
from .arrays import array
from .launch import Steps, rows_at
from .launch_backward import Gradients
from .launch_spectral import filter_planes


def solve(
    f: Tensor,
    guess: Tensor,
    tables: Stage,
    denominators: Sequence[Tensor],
    count: int,
    tracked: bool = False,
    spectra: bool = False,
) -> tuple[Tensor, list[Tensor | None]]:
    """The result; and if ``tracked``, a tape of each iteration's ``u``, ``b`` and ``spectra``."""
    data, u, b, tape = array(f), array(guess), None, []
    steps, (curvature, left, right) = Steps(u, tables, tracked), map(array, denominators)
    for k in range(count):
        pull, following = steps.forward(k, u, b, in_place=not tracked, last=k == count - 1)
        multiplier = curvature[None, None], row_at(left, k), right
        pull, kept = filter_planes(pull, multiplier, spectra, plus=data)
        if tracked:
            tape += [u, b, kept]
        u, b = pull, following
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
