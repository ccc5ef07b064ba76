"""White noise: quality against time, for every shipped model and every peer."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor, nn

from vtv_torch import VTVSplitBregman

from . import peers
from .common import FRONTIER, SIGMA, Data, Table, add_noise, contest, models, race

Scores = dict[str, tuple[float, float]]  # ms and dB
_SIZE = (321, 481)


def _told(*names: str) -> dict[str, Callable[[Tensor], Tensor]]:
    return {name: functools.partial(layer, sigma=SIGMA) for name, layer in models(*names).items()}


def _quoted(data: Data, name: str, noisy: Tensor, bm3d: str) -> Scores:
    """The slow peers' time on one picture, with their published PSNR on the whole set."""
    if data.label(name) != name:
        return {}
    forms = peers.dncnn(len(noisy))
    times = race({form: functools.partial(net, noisy) for form, net in forms.items()}, 2)
    times = {"DnCNN": min(times.values())}
    if peers.HAS_BM3D:
        times |= race({bm3d: lambda: peers.bm3d(noisy, SIGMA)}, 1)
    return {f"{x} (published dB)": (ms, peers.PUBLISHED[name][x][25]) for x, ms in times.items()}


def _table(kind: str, method: str, scores: Scores, unit: str, unit_name: str) -> Table:
    rows = [
        [name, f"{db:.2f}", f"{ms:.1f}", f"{ms / scores[unit][0]:.2f}"]
        for name, (ms, db) in scores.items()
    ]
    header = ["method", "dB", "ms per image", f"time / {unit_name}'s"]
    return Table(f"{FRONTIER}: {kind}", method, [header, *rows])


def gray(data: Data) -> list[Table]:
    clean = data.images("BSD68")
    noisy, tuned = add_noise(clean, SIGMA), peers.tuned(data.for_tuning(), SIGMA)
    ours = _told("gray-small", "gray", "gray-real", "gray-large", "deblur")
    scores = contest(ours | tuned, noisy, clean) | _quoted(data, "BSD68", noisy[0], "BM3D")
    method = (
        f"Grey, σ = 25, on {data.label('BSD68')}. Each method is told σ, or has a weight that was"
        " tuned on training images. `deblur` is not trained for so much noise. Where the PSNR is a"
        " published one, the time is that of the first image."
    )
    return [_table("gray", method, scores, next(iter(tuned)), "TV")]


def color(data: Data) -> list[Table]:
    clean = data.images("CBSD68", 3)
    noisy, ours = (
        add_noise(clean, SIGMA),
        _told("color-small", "color", "color-real", "color-large"),
    )
    scores = contest(ours, noisy, clean) | _quoted(data, "CBSD68", noisy[0], "CBM3D")
    method = f"Colour, σ = 25, on {data.label('CBSD68')}. The method is as for grey."
    return [_table("color", method, scores, "color", "color")]


def _parameters(module: nn.Module) -> str:
    return f"{sum(p.numel() for p in module.parameters()):,}"


def network(data: Data) -> list[Table]:
    rows = [["model", "parameters", "ms", "times faster than DnCNN"]]
    for kind, channels in (("gray", 1), ("color", 3)):
        ours = {name: VTVSplitBregman.from_pretrained(name) for name in (kind, f"{kind}-large")}
        forms, image = peers.dncnn(channels), torch.rand(channels, *_SIZE)
        calls = {name: functools.partial(layer, image, SIGMA) for name, layer in ours.items()}
        calls |= {form: functools.partial(net, image) for form, net in forms.items()}
        times = race(calls, data.limit or 5)
        best = min(forms, key=times.__getitem__)
        rows += [
            [name, _parameters(layer), f"{times[name]:.0f}", f"{times[best] / times[name]:.1f}"]
            for name, layer in ours.items()
        ]
        rows.append([f"DnCNN, {best}", _parameters(forms[best]), f"{times[best]:.0f}", "1"])
    method = (
        "One picture of 321×481. DnCNN is its untrained network without batch norm: 17 layers of 64"
        " channels in grey and 20 in colour, in the faster of torch's two memory formats."
    )
    return [Table("Beside DnCNN's network", method, rows)]
