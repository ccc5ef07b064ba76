"""All iterations of a denoising solve, with no tensor made between them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..parameters import Parameters, row_at
from .runtime.arrays import array
from .runtime.threads import share_calls
from .spectral.launch import filter_planes
from .step.launch import Steps, rows_at, samples_of
from .step.launch_backward import Gradients

_PART = 5 << 20  # bytes of b: few enough for a cache, and enough to outweigh Python's time
_PARTS = 8  # for each thread, so that none waits long for the last


def solve(
    f: Tensor,
    guess: Tensor,
    schedule: Parameters,
    regulariser: Sequence[Tensor],
    tape: list[Tensor | None] | None = None,
    spectra: bool = False,
) -> Tensor:
    """The last iterate. A ``tape`` gets each iteration's ``u``, ``b`` and, if wanted, ``spectra``.

    Without one, each thread takes a few samples of a large batch at a time through all iterations.
    """
    data, start, (curvature, left, right) = array(f), array(guess), map(array, regulariser)
    whole = Steps(start, schedule)
    few = max(1, _PART // (math.prod(whole.shape[1:]) * data.itemsize))
    parts = [slice(first, first + few) for first in range(0, len(data), few)]
    apart = tape is None and len(parts) >= (_PARTS * whole.threads if whole.threads > 1 else 2)
    solvers = [whole.alone(few) for _ in range(whole.threads)] if apart else [whole]
    result = whole.new_image()
    reused = [(x.new_image(), x.new_state(only_one=True)) for x in solvers if tape is None]

    def iterate(part: slice, thread: int) -> None:
        steps, u, b = solvers[thread], start[part], None
        for k, remaining in enumerate(reversed(range(schedule.iterations))):
            rhs, new = result[part], None
            if remaining and tape is not None:
                rhs, new = steps.new_image(), steps.new_state()
            elif remaining:  # two images take turns, so that the last is the result
                spare, new = (x[: len(u)] for x in reused[thread])
                rhs = spare if remaining % 2 else rhs
            steps.forward(k, (u, b), rhs, new, part)
            multiplier = curvature[None, None], *samples_of(part, row_at(left, k)), right
            kept = filter_planes(rhs, multiplier, spectra, plus=data[part], alone=apart)[1]
            if tape is not None:
                tape.extend(None if x is None else torch.from_numpy(x) for x in (u, b, kept))
            u, b = rhs, new

    if apart:
        share_calls(lambda task, thread: iterate(parts[task], thread), len(parts), len(solvers))
    else:
        iterate(slice(None), 0)
    return torch.from_numpy(result)


def solve_backward(
    grad: Tensor, schedule: Parameters, inverses: Tensor, tape: Sequence[Any], wants_bank: bool
) -> dict[str, Tensor | None]:
    """The gradients of ``f``, the guess, the inverses and the schedule's tensors."""
    grad_u, grad_b, table = array(grad), None, array(inverses)
    grad_f, grad_table = np.zeros_like(grad_u), np.zeros_like(table)
    gradients = Gradients(grad_u, schedule, wants_bank)
    for k in reversed(range(len(tape) // 3)):
        u, b, spectra = (None if x is None else array(x) for x in tape[3 * k : 3 * k + 3])
        assert u is not None
        grad_rhs, crossed = filter_planes(grad_u, rows_at(k, table), others=spectra)
        if crossed is not None:
            row = row_at(grad_table, k)
            row += crossed if len(crossed) == len(row) else crossed.sum(0)
        grad_u, grad_b = gradients.backward(k, (u, b), (grad_rhs, grad_b), in_place=True)
        grad_f += grad_rhs
    grads = {"f": grad_f, "guess": grad_u, "inverses": grad_table}
    return {name: torch.from_numpy(x) for name, x in grads.items()} | gradients.tables()
