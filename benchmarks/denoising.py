"""Denoising: quality and time beside the peers."""

import functools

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


def gray(data: Data) -> list[Table]:
    clean = data.images("BSD68")
    methods = {
        name: functools.partial(m, sigma=SIGMA) for name, m in _models("gray-small", "gray").items()
    }
    scores = contest(
        methods | peers.tuned(data.for_tuning(), SIGMA), add_noise(clean, SIGMA), clean
    )
    unit = scores[peers.CHAMBOLLE][0]
    rows = [
        [name, f"{db:.2f}", f"{ms:.1f}", f"{ms / unit:.2f}"] for name, (ms, db) in scores.items()
    ]
    return [
        Table(
            "Quality against time",
            f"Grey, σ = 25, on {data.label('BSD68')}. The peers' weights were tuned on training"
            " images; the weight 0.07 is always run, as the unit of time.",
            [["method", "dB", "ms per image", "time / TV's"], *rows],
            scores,
        )
    ]


def color(data: Data) -> list[Table]:
    clean = data.images("CBSD68", 3)[:6]
    methods = {
        name: functools.partial(m, sigma=SIGMA)
        for name, m in _models("color-small", "color").items()
    }
    if peers.HAS_BM3D:
        methods["CBM3D"] = functools.partial(peers.bm3d, sigma=SIGMA)
    scores = contest(methods, add_noise(clean, SIGMA), clean)
    rows = [
        [name, f"{db:.2f}", f"{ms:.0f}", f"{ms / scores['color'][0]:.2f}"]
        for name, (ms, db) in scores.items()
    ]
    method = f"σ = 25, on only {len(clean)} of {data.label('CBSD68')}, since CBM3D is slow."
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
    tables = []
    for model, source, clean in (
        ("gray", data.label("Set12"), data.images("Set12")),
        ("color", "scikit-image's photographs", photos(3)[: data.limit]),
    ):
        layer = VTVSplitBregman.from_pretrained(model)
        methods = [layer, peers.bm3d][: 1 + peers.HAS_BM3D]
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
