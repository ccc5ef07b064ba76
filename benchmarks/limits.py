"""How near the fused step comes to the core's arithmetic and to its memory."""

import functools

import numpy as np
import torch

from vtv_torch import filter_bank
from vtv_torch.backends import Parameters, fused
from vtv_torch.backends.cpu.runtime.compiling import inlined, jit
from vtv_torch.backends.cpu.runtime.simd import LANES, Rows, Vec, load, store, view

from .common import Data, race
from .memory import alone
from .table import Table

_SIDE, _BANDS, _UNITS = 512, 9, 24  # the gate of `gray`
_CHAINS, _TURNS = 12, 1 << 20  # enough to hide the latency, and few enough for sixteen registers


@inlined
def _four(rows: Rows, i: int) -> tuple[Vec, ...]:
    return load(rows, i, 0), load(rows, i + 1, 0), load(rows, i + 2, 0), load(rows, i + 3, 0)


@inlined
def _turn(x: tuple[Vec, ...], term: Vec) -> tuple[Vec, ...]:
    return x[0] * term + term, x[1] * term + term, x[2] * term + term, x[3] * term + term


@jit
def _multiply_adds(values: np.ndarray) -> None:
    """Nothing else, in registers. A BLAS that is not tuned for the CPU is far from the peak."""
    rows = view(values, LANES)
    a, b, c, term = _four(rows, 0), _four(rows, 4), _four(rows, 8), load(rows, _CHAINS, 0)
    for _ in range(_TURNS):
        a, b, c = _turn(a, term), _turn(b, term), _turn(c, term)
    for i in range(4):
        store(rows, i, 0, a[i] + b[i] + c[i])


@torch.no_grad()
def _shares(rounds: int) -> list[float]:
    u, ones = torch.rand(1, 1, _SIDE, _SIDE), torch.ones(1, 1, _BANDS)
    plain = Parameters(filter_bank().float()[None], 0.1 * ones[..., None, None], ones)

    def gated(units: int) -> Parameters:
        first, second = torch.rand(1, units, 2 * _BANDS + 1), torch.rand(1, _BANDS, units + 1)
        return plain.replace(
            bank=torch.rand(1, _BANDS, 5, 5), gate_hidden=first, gate_output=second, gate_radius=3
        )

    b, values = fused.step(u, None, plain)[1], torch.rand(_CHAINS + 1, LANES).numpy()
    stages = {"plain": plain, "gated": gated(_UNITS), "wider": gated(5 * _UNITS)}
    ms = race(
        {name: functools.partial(fused.step, u, b, stage) for name, stage in stages.items()}
        | {"memory": b.neg_, "peak": functools.partial(_multiply_adds, values)},
        rounds,
    )
    peak, gate = _CHAINS * LANES * _TURNS / ms["peak"], 3 * _BANDS * _UNITS * u.numel()
    return [
        4 * gate / (ms["wider"] - ms["gated"]) / peak,
        (gate + 2 * _BANDS * 25 * u.numel()) / ms["gated"] / peak,
        ms["memory"] / ms["plain"],
    ]


def limits(data: Data) -> list[Table]:
    labels = (
        "the gate's two products, of the peak rate of multiply-adds",
        "a whole step of `gray`, of that rate",
        "the fixed step, of the memory's bandwidth",
    )
    shares = alone(_shares, data.limit or 31)
    rows = [[label, f"{share:.0%}"] for label, share in zip(labels, shares, strict=True)]
    method = (
        "At 512². The peak is that of a loop of nothing but multiply-adds in registers. The gate's"
        " rate is that of added units, and a whole step counts the gate and the filters. The"
        " bandwidth is that of negating `b` in place."
    )
    return [Table("Shares of the hardware", method, [["", "share"], *rows])]
