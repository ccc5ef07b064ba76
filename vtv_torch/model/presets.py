"""Fixed settings: the defaults and the paper's."""

import itertools
from typing import Any

NOMINAL_SIGMA = 0.1
LAM = (8 / 255, 4 / 255)  # the paper's, as (low-pass, each high-pass band)
GAMMA = 0.45
ITERATIONS = 10  # with that constant γ
MOST_ITERATIONS = 300  # with a stopping rule
# γ for each iteration and each of the paper's filters. It was tuned on training images, at σ from 3
# to 40, to restore as well in four iterations as a constant does in twelve. It overshoots on the
# way, so it is used whole or not at all.
FAST_GAMMA = (
    (2.93, 0.81, 0.48, 0.81, 0.62, 0.37, 0.48, 0.37, 0.20),
    (0.06, 0.58, 0.40, 0.58, 0.50, 0.32, 0.40, 0.32, 0.18),
    (1.17, 0.47, 0.34, 0.47, 0.49, 0.33, 0.34, 0.33, 0.18),
    (0.76, 0.35, 0.25, 0.35, 0.45, 0.31, 0.25, 0.31, 0.17),
)
# The same for volumes, in three iterations, by the sorted numbers of a band's three 1-D filters.
_KINDS = ("000", "001", "002", "011", "012", "022", "111", "112", "122", "222")
_FAST_VOLUME_GAMMA = (
    (2.74, 0.04, 0.57, 0.55, 0.39, 0.22, 0.36, 0.34, 0.20, 0.20),
    (0.08, 0.56, 0.37, 0.41, 0.32, 0.19, 0.32, 0.29, 0.22, 0.25),
    (0.30, 0.36, 0.24, 0.34, 0.26, 0.17, 0.52, 0.25, 0.37, 0.57),
)
VOLUME_LAM = (0.011, 0.010)
# For signals, tuned on steps, ramps, peaks and chirps. A sample has fewer neighbours than a pixel.
SIGNAL_LAM, SIGNAL_GAMMA, SIGNAL_ITERATIONS = (0.18, 0.08), 3.0, 20
ROF_LAM = 16 / 255  # for a bank of one filter

# λ on 0-255, γ and tol, corrected as the manual's page on the method explains.
_PAPER = {
    ("denoise", 13): ((8, 4), (0.2, 0.2), 1e-4),
    ("denoise", 17): ((12, 4.5), (2, 1.5), 5e-4),
    ("deblur", 13): ((0.4, 0.1), (0.006, 0.004), 5e-4),
    ("deblur", 17): ((0.4, 0.1), (0.004, 0.002), 5e-4),
}
PAPER_SIGMA = {"denoise": 0.1, "deblur": 5 / 255}


def iterations(dims: int) -> int:
    """With a constant γ."""
    return SIGNAL_ITERATIONS if dims == 1 else ITERATIONS


def per_band(values: tuple[float, float], count: int) -> list[float]:
    return [values[0]] + [values[1]] * (count - 1)


def default_lam(count: int, dims: int = 2) -> list[float]:
    """The paper's λ for its nine filters. It is scaled down for larger tight frames."""
    if dims == 1:
        return per_band(SIGNAL_LAM, count)
    if count == 1:
        return [ROF_LAM * (2 / dims) ** 0.5]
    pair = LAM if dims == 2 else VOLUME_LAM
    return [lam * (3**dims / count) ** 0.75 for lam in per_band(pair, count)]


def fast_volume_gamma() -> list[list[float]]:
    bands = ["".join(sorted(band)) for band in itertools.product("012", repeat=3)]
    return [[row[_KINDS.index(band)] for band in bands] for row in _FAST_VOLUME_GAMMA]


def paper_settings(task: str, equation: int) -> dict[str, Any]:
    """The arguments of `VTVSplitBregman` for one of the paper's experiments."""
    lam, gamma, tol = _PAPER[task, equation]
    return {
        "lam": [value / 255 for value in per_band(lam, 9)],
        "gamma": per_band(gamma, 9),
        "iterations": MOST_ITERATIONS,
        "tol": tol,
        "update": "exact" if equation == 13 else "simplified",
        "boundary": "periodic",
        "start": "zero",
        "nominal_sigma": PAPER_SIGMA[task],
    }
