"""How near the fused step comes to the core's arithmetic and to its memory."""

import functools

import torch

from vtv_torch import filter_bank
from vtv_torch.backends import Stage, fused

from .common import Data, Table, race
from .memory import alone

_SIDE, _BANDS, _UNITS = 512, 9, 24  # the gate of `gray`


@torch.no_grad()
def _shares(rounds: int) -> list[float]:
    u, ones = torch.rand(1, 1, _SIDE, _SIDE), torch.ones(1, 1, _BANDS)
    plain = Stage(filter_bank().float()[None], 0.1 * ones[..., None, None], ones)

    def gated(units: int) -> Stage:
        first, second = torch.rand(1, units, 2 * _BANDS + 1), torch.rand(1, _BANDS, units + 1)
        return plain._replace(
            bank=torch.rand(1, _BANDS, 5, 5), first=first, second=second, radius=3
        )

    b, matrix = fused.step(u, None, plain)[1], torch.rand(768, 768)
    stages = {"plain": plain, "gated": gated(_UNITS), "wider": gated(5 * _UNITS)}
    ms = race(
        {name: functools.partial(fused.step, u, b, stage) for name, stage in stages.items()}
        | {
            "memory": b.neg_,
            "torch": lambda: matrix @ matrix,
            "numpy": lambda: matrix.numpy() @ matrix.numpy(),
        },
        rounds,
    )
    peak, gate = len(matrix) ** 3 / min(ms["torch"], ms["numpy"]), 3 * _BANDS * _UNITS * u.numel()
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
        "At 512². The peak is that of the faster of torch's and NumPy's matrix product. The gate's"
        " rate is that of added units, and a whole step counts the gate and the filters. The"
        " bandwidth is that of negating `b` in place."
    )
    return [Table("Shares of the hardware", method, [["", "share"], *rows])]
