"""White noise: quality against time, for every shipped model and every peer."""

import functools
from collections.abc import Callable

from torch import Tensor

from . import peers
from .common import FRONTIER, SIGMA, Data, add_noise, contest, models, race
from .dncnn import dncnn
from .table import Table

Scores = dict[str, tuple[float, float]]  # ms and dB
Methods = dict[str, Callable[[Tensor], Tensor]]
_QUOTED = " (published dB)"


def _told(*names: str) -> Methods:
    return {name: functools.partial(layer, sigma=SIGMA) for name, layer in models(*names).items()}


def _scores(data: Data, name: str, channels: int, methods: Methods) -> Scores:
    """With the time of the slow peers and their published PSNR, if the whole set is at hand."""
    clean = data.images(name, channels)
    noisy = add_noise(clean, SIGMA)
    if not data.is_whole:
        return contest(methods, noisy, clean)
    forms, bm3d = dncnn(channels), "BM3D" if channels == 1 else "CBM3D"
    trial = race({form: functools.partial(net, noisy[0]) for form, net in forms.items()}, 3)
    scores = contest(methods | {"DnCNN": forms[min(trial, key=trial.__getitem__)]}, noisy, clean)
    times = {"DnCNN": scores.pop("DnCNN")[0]}
    if peers.HAS_BM3D:
        times |= race({bm3d: lambda: peers.bm3d(noisy[0], SIGMA)}, 1)
    return scores | {x + _QUOTED: (ms, peers.PUBLISHED[name][x][25]) for x, ms in times.items()}


def _table(kind: str, method: str, scores: Scores, unit: str, unit_name: str) -> Table:
    rows = [["method", "dB", "ms per image", f"time / {unit_name}'s", "times faster than DnCNN"]]
    network, _ = scores.get("DnCNN" + _QUOTED, (None, None))
    for name, (ms, db) in scores.items():
        lead = f"{network / ms:.1f}" if network else ""
        rows.append([name, f"{db:.2f}", f"{ms:.1f}", f"{ms / scores[unit][0]:.2f}", lead])
    return Table(f"{FRONTIER}: {kind}", method, rows)


def gray(data: Data) -> list[Table]:
    tuned = peers.tuned(data.for_tuning(), SIGMA)
    ours = _told("gray-small", "gray", "gray-real", "gray-large", "deblur")
    method = (
        f"Grey, σ = 25, on {data.label('BSD68')}. Each method is given σ, or has a weight that was"
        " tuned on training images. `deblur` is not trained for so much noise. The methods take"
        " turns on each picture, and Berkeley's are 321×481. DnCNN is timed as its untrained"
        " network of 17 layers of 64 channels without batch norm, in the faster of torch's two"
        " memory formats. BM3D is timed on the first picture alone."
    )
    scores = _scores(data, "BSD68", 1, ours | tuned)
    return [_table("gray", method, scores, next(iter(tuned)), "TV")]


def color(data: Data) -> list[Table]:
    scores = _scores(data, "CBSD68", 3, _told("color-small", "color", "color-real", "color-large"))
    method = f"Colour, σ = 25, on {data.label('CBSD68')}. As for grey, with 20 layers in DnCNN."
    return [_table("color", method, scores, "color", "color")]
