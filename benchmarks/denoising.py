"""Denoising: quality and time beside the peers."""

import functools
from collections.abc import Callable

from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

from vtv_torch import VTVSplitBregman

from . import peers
from .common import PHOTOS, Data, Table, add_noise, contest, mean_psnr, photos, psnr

SIGMA = 25 / 255
_PUBLISHED = {
    "BSD68": {
        "BM3D": "31.07 28.57 25.62",
        "TNRD": "31.42 28.92 25.97",
        "DnCNN": "31.73 29.23 26.23",
    },
    "CBSD68": {"CBM3D": "33.52 30.71 27.38", "FFDNet": "33.87 31.21 27.96"},
}


def _models(*names: str) -> dict[str, VTVSplitBregman]:
    return {"fixed": VTVSplitBregman()} | {
        name: VTVSplitBregman.from_pretrained(name) for name in names
    }


def _rows(scores: dict[str, tuple[float, float]], unit: str) -> list[list[str]]:
    return [
        [name, f"{db:.2f}", f"{ms:.1f}", f"{ms / scores[unit][0]:.2f}"]
        for name, (ms, db) in scores.items()
    ]


def gray(data: Data) -> list[Table]:
    clean = data.images("BSD68")
    noisy, header = add_noise(clean, SIGMA), ["method", "dB", "ms per image", "time / TV's"]
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        name: functools.partial(layer, sigma=SIGMA)
        for name, layer in _models("gray-small", "gray").items()
    }
    methods[peers.CHAMBOLLE] = functools.partial(peers.chambolle, weight=0.07)
    fast = contest(methods, noisy, clean)
    every = contest(methods | peers.tuned(data.for_tuning(), SIGMA), noisy[::6], clean[::6])
    return [
        Table(
            "Beside plain TV",
            f"Grey, σ = 25, on {data.label('BSD68')}.",
            [header, *_rows(fast, peers.CHAMBOLLE)],
        ),
        Table(
            "Beside all peers",
            f"Grey, σ = 25, on every sixth image of {data.label('BSD68')}. Some peers take"
            " seconds per image. Their weights were tuned on training images.",
            [header, *_rows(every, peers.CHAMBOLLE)],
            every,
        ),
    ]


def color(data: Data) -> list[Table]:
    clean = data.images("CBSD68", 3)[:2]
    methods = {
        name: functools.partial(m, sigma=SIGMA)
        for name, m in _models("color-small", "color").items()
    }
    if peers.HAS_BM3D:
        methods["CBM3D"] = functools.partial(peers.bm3d, sigma=SIGMA)
    scores = contest(methods, add_noise(clean, SIGMA), clean)
    rows = _rows(scores, "color")
    method = f"σ = 25, on the first {len(clean)} of {data.label('CBSD68')}, since CBM3D is slow."
    return [
        Table("Time in colour", method, [["method", "dB", "ms per image", "time / color's"], *rows])
    ]


def levels(data: Data) -> list[Table]:
    tables = []
    for name, model, channels in (("BSD68", "gray", 1), ("CBSD68", "color", 3)):
        clean, rows = data.images(name, channels), [["dB at σ =", "15", "25", "50"]]
        noisy = {sigma / 255: add_noise(clean, sigma / 255) for sigma in (15, 25, 50)}
        for label, layer in _models(f"{model}-small", model).items():
            for blind in (False, True)[: 1 + (channels == 1 or label == model)]:
                scores = [
                    mean_psnr([layer(f, "auto" if blind else sigma) for f in images], clean)
                    for sigma, images in noisy.items()
                ]
                rows.append([label + ", σ estimated" * blind, *(f"{db:.2f}" for db in scores)])
        if data.label(name) == name:
            rows += [
                [f"{peer} (published)", *row.split()] for peer, row in _PUBLISHED[name].items()
            ]
        tables.append(Table(f"Noise levels: {model}", f"On {data.label(name)}.", rows))
    return tables


def elsewhere(data: Data) -> list[Table]:
    middles = [center_crop(photo, [256]) for photo in photos(3)]
    tables = []
    for model, source, clean in (
        ("gray", data.label("Set12"), data.images("Set12")),
        ("color", "the middle 256² of scikit-image's photographs", middles[: data.limit]),
    ):
        layer = VTVSplitBregman.from_pretrained(model)
        methods: list[Callable[..., Tensor]] = [layer, peers.bm3d] if peers.HAS_BM3D else [layer]
        pairs = zip(add_noise(clean, SIGMA), clean, strict=True)
        scores = [[psnr(method(f, SIGMA), image) for method in methods] for f, image in pairs]
        scores.append([sum(column) / len(clean) for column in zip(*scores, strict=True)])
        names = PHOTOS if model == "color" else [f"{i + 1:02}" for i in range(len(clean))]
        rows = [
            [name, *(f"{db:.2f}" for db in row)]
            for name, row in zip([*names[: len(clean)], "mean"], scores, strict=True)
        ]
        header = ["image", model, "BM3D" if model == "gray" else "CBM3D"][: 1 + len(methods)]
        tables.append(
            Table(
                f"Outside the Berkeley set: {model}", f"dB at σ = 25, on {source}.", [header, *rows]
            )
        )
    return tables
