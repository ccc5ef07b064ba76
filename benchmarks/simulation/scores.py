"""Score `denoise` on many draws, and print the worst."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import vtv_torch as vtv

from ..common import Data
from ..table import Table
from .draws import Draw, Sources, draw
from .oracle import oracle

_FINAL_SEEDS, _DRAWS = 10**9, 500
_WORST = 10


class Score(NamedTuple):
    words: str
    is_clean: bool
    gain: float  # in dB over the input; for a clean draw, the PSNR against it
    regret: float  # in dB under the oracle
    keeps_flux: bool
    is_clipped: bool = False  # whether the storage has cut its noise off


def error(case: Draw, result: np.ndarray) -> float:
    return float(np.mean((result - case.truth)[:, case.inside] ** 2)) + (1e-5 * case.span) ** 2


def score(case: Draw, least_error: float | None = None) -> Score:
    """A channel keeps its flux if that moves by under 1%, or by under its own standard error."""
    image, axes = case.as_given()
    with warnings.catch_warnings(action="ignore"):
        result = np.asarray(vtv.denoise(image, axes=axes), float).reshape(case.stored.shape)
    before = case.span**2 if case.is_clean else error(case, case.stored)
    after, least = error(case, result), least_error or error(case, oracle(case))
    stored, truth, result = (
        x[:, case.inside].astype(float) for x in (case.stored, case.truth, result)
    )
    flux, spread = (
        (truth - case.variance.black).sum((0, 1)),
        ((stored - truth) ** 2).sum((0, 1)) ** 0.5,
    )
    moved = np.minimum(*(abs((result - x).sum((0, 1))) for x in (stored, truth)))
    gain, regret = 10 * np.log10([before / after, after / least])
    return Score(
        case.words,
        case.is_clean,
        gain,
        regret,
        bool((moved <= np.maximum(0.01 * flux, spread)).all()),
        case.is_clipped,
    )


def summary(scores: Sequence[Score]) -> dict[str, str]:
    gains, regrets = np.array([(x.gain, x.regret) for x in scores if not x.is_clean]).T
    clean = np.array([x.gain for x in scores if x.is_clean] or [np.inf])
    unclipped = np.mean([x.keeps_flux for x in scores if not x.is_clipped])
    return {
        "noisy draws": str(len(gains)),
        "their median gain, dB": f"{np.median(gains):.2f}",
        "that lose over 0.5 dB": f"{np.mean(gains < -0.5):.1%}",
        "the least gain, dB": f"{gains.min():.2f}",
        "median regret, dB": f"{np.median(regrets):.2f}",
        "its 95th percentile, dB": f"{np.quantile(regrets, 0.95):.2f}",
        "all draws that keep each channel's flux": f"{np.mean([x.keeps_flux for x in scores]):.1%}",
        "the same, where no noise is clipped": f"{unclipped:.1%}",
        "clean draws under 40 dB": f"{np.mean(clean < 40):.1%}",
        "the worst clean draw, dB": f"{clean.min():.1f}",
    }


def worst(scores: Sequence[Score], first_seed: int) -> Table:
    noisy = [(seed, x) for seed, x in enumerate(scores, first_seed) if not x.is_clean]
    chosen = (
        sorted(noisy, key=lambda x: x[1].gain)[:_WORST]
        + sorted(noisy, key=lambda x: -x[1].regret)[:_WORST]
    )
    rows = [[x.words, str(seed), f"{x.gain:.1f}", f"{x.regret:.1f}"] for seed, x in chosen]
    return Table(
        "The worst draws", "By gain, and then by regret.", [["", "seed", "gain", "regret"], *rows]
    )


def _simulated(data: Data, final: bool) -> list[Table]:
    first, sources = _FINAL_SEEDS * final, Sources.of(data.root, final)
    scores = [score(draw(first + n, sources)) for n in range(data.limit or _DRAWS)]
    method = (
        f"`denoise` with no option, on {len(scores)} random draws of a scene, its channels,"
        " its noise, its frames and its storage. Regret is the loss beside an oracle that undoes"
        " the true variance, splits the true lattice and channels, and takes the best shipped model"
        " or the input."
        + final
        * f" The photographs are of {data.label('CBSD68')}, and the draws chose nothing."
    )
    rows = [["", "`denoise`"], *map(list, summary(scores).items())]
    return [
        Table("Simulated noise" + " for tuning" * (not final), method, rows),
        worst(scores, first),
    ]


def simulation(data: Data) -> list[Table]:
    return _simulated(data, final=True)


def simulation_for_tuning(data: Data) -> list[Table]:
    return _simulated(data, final=False)
