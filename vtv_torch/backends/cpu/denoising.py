"""All iterations of a denoising solve, with no tensor made between them."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..stage import Stage
from .arrays import array
from .launch import Steps
from .launch_backward import Gradients
from .launch_spectral import filter_planes


def _arrays(tensors: Iterable[Tensor | None]) -> list[Array | None]:
    return [None if x is None else array(x) for x in tensors]


def solve(
    f: Tensor, guess: Tensor, tables: Stage, inverses: Iterable[Tensor], tracked: bool
) -> tuple[Tensor, list[Tensor | None]]:
    """The result; and if ``tracked``, each iteration's ``u``, ``b`` and spectra."""
    data, u, b, tape = array(f), array(guess), None, []
    steps = Steps(u, tables, tracked)
    for k, inverse in enumerate(inverses):
        pull, following = steps.forward(k, u, b, in_place=not tracked)
        pull, spectra = filter_planes(
            pull, array(inverse), tracked and inverse.requires_grad, plus=data
        )
        if tracked:
            tape += [u, b, spectra]
        u, b = pull, following
    return torch.from_numpy(u), [None if x is None else torch.from_numpy(x) for x in tape]


def solve_backward(
    grad: Tensor,
    tables: Stage,
    inverses: Sequence[Tensor],
    tape: Sequence[Tensor | None],
    wants_bank: bool,
) -> tuple[Tensor | None, ...]:
    """The gradients of ``f``, the guess, the six tables, and each plane's of the inverses."""
    grad_u, grad_b, crossed = array(grad), None, []
    grad_f = np.zeros_like(grad_u)
    gradients = Gradients(grad_u, tables, wants_bank)
    for k in reversed(range(len(inverses))):
        u, b, spectra = _arrays(tape[3 * k : 3 * k + 3])
        assert u is not None
        grad_pull, product = filter_planes(grad_u, array(inverses[k]), others=spectra)
        crossed.append(None if product is None else torch.from_numpy(product))
        grad_u, grad_b = gradients.backward(k, (u, b), (grad_pull, grad_b), in_place=True)
        grad_f += grad_pull
    return torch.from_numpy(grad_f), torch.from_numpy(grad_u), *gradients.tables(), *crossed[::-1]
