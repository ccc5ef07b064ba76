"""White noise: quality at each level, and on pictures of other kinds than the training sets."""

import statistics
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

from vtv_torch import VTVSplitBregman

from . import peers
from .common import PHOTOS, SIGMA, Data, add_noise, mean_psnr, models, photos, psnr
from .table import Table

_LEVELS = (5, 15, 25, 50, 75)
_BLIND = ("gray", "color")  # these are also run with σ estimated


def _levels(data: Data, name: str, model: str, channels: int) -> list[Table]:
    clean, rows = data.images(name, channels), [["dB at σ =", *map(str, _LEVELS)]]
    noisy = {sigma / 255: add_noise(clean, sigma / 255) for sigma in _LEVELS}
    for label, layer in models(f"{model}-small", model, f"{model}-large").items():
        for blind in (False, True)[: 1 + (label in _BLIND)]:
            scores = [
                mean_psnr([layer(f, "auto" if blind else sigma) for f in images], clean)
                for sigma, images in noisy.items()
            ]
            rows.append([label + ", σ estimated" * blind, *(f"{db:.2f}" for db in scores)])
    if data.is_whole:
        rows += [
            [f"{peer} (published)", *(f"{row[x]:.2f}" if x in row else "" for x in _LEVELS)]
            for peer, row in peers.PUBLISHED[name].items()
        ]
    return [Table(f"Noise levels: {model}", f"On {data.label(name)}.", rows)]


def levels(data: Data) -> list[Table]:
    return _levels(data, "BSD68", "gray", 1)


def color_levels(data: Data) -> list[Table]:
    return _levels(data, "CBSD68", "color", 3)


def _each_picture(
    names: Sequence[str], clean: list[Tensor], methods: Mapping[str, Callable[..., Tensor]]
) -> list[list[str]]:
    pairs = zip(add_noise(clean, SIGMA), clean, strict=True)
    scores = [[psnr(method(f, SIGMA), image) for method in methods.values()] for f, image in pairs]
    scores.append([statistics.mean(column) for column in zip(*scores, strict=True)])
    labelled = zip([*names[: len(clean)], "mean"], scores, strict=True)
    return [["image", *methods], *([name, *(f"{db:.2f}" for db in row)] for name, row in labelled)]


def _pair(model: str) -> dict[str, Callable[..., Tensor]]:
    return {name: VTVSplitBregman.from_pretrained(name) for name in (model, f"{model}-large")}


def elsewhere(data: Data) -> list[Table]:
    middles = [center_crop(photo, [256]) for photo in photos(3)][: data.limit]
    set12 = data.images("Set12")
    numbers = [f"{i + 1:02}" for i in range(len(set12))]
    gray, color = (
        _each_picture(names, clean, _pair(model) | ({peer: peers.bm3d} if peers.HAS_BM3D else {}))
        for model, peer, names, clean in (
            ("gray", "BM3D", numbers, set12),
            ("color", "CBM3D", PHOTOS, middles),
        )
    )
    in_gray, in_color = (
        _each_picture(PHOTOS, photos(channels)[: data.limit], _pair(model))
        for model, channels in (("gray", 1), ("color", 3))
    )
    return [
        Table("Outside the Berkeley set: gray", f"dB at σ = 25, on {data.label('Set12')}.", gray),
        Table(
            "Outside the Berkeley set: color",
            "dB at σ = 25, on the middle 256² of scikit-image's photographs, since CBM3D is slow.",
            color,
        ),
        Table(
            "Photographs from other collections",
            "dB at σ = 25, on the whole of scikit-image's photographs, in grey and in colour.",
            [left + right[1:] for left, right in zip(in_gray, in_color, strict=True)],
        ),
    ]
