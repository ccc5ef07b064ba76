"""`deblur` with no kernel."""

import io
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from PIL import Image

import vtv_torch as vtv

from .common import Data, race
from .deconvolution import Shot, at_best_shift, decibels, levin, pixels, shot
from .scenes import shake
from .table import Table


def _stored(image: np.ndarray, **options: Any) -> np.ndarray:
    """Through a file of 8 bits."""
    Image.fromarray(np.rint(image).clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), **options
    )
    return np.array(Image.open(file))


def _row(name: str, shots: Iterable[Shot], score: Callable[..., float]) -> list[str]:
    scores, unchanged = [], 0
    for blurred, _, scene in shots:
        with warnings.catch_warnings(action="ignore"):
            result = vtv.deblur(blurred)
        scores.append((score(blurred, scene), score(result, scene)))
        unchanged += np.array_equal(result, blurred)
    (before, after), gains = zip(*scores, strict=True), [b - a for a, b in scores]
    figures = *map(statistics.mean, (before, after)), statistics.median(gains), min(gains)
    return [name, *(f"{x:.2f}" for x in figures), f"{unchanged} of {len(gains)}"]


def blind(data: Data) -> list[Table]:
    random, scenes = np.random.default_rng(0), [pixels(x) for x in data.images("CBSD68", 3)]
    lengths, widths = itertools.cycle((15, 25, 35, 45, 55)), itertools.cycle((1.0, 1.5, 2.0, 2.5))
    shaken = (shot(scene, shake(next(lengths), random)) for scene in scenes[::3][:20])
    soft = (
        shot(scene, vtv.kernels.gaussian_kernel(next(widths)).numpy()) for scene in scenes[1::6]
    )
    rows = [
        ["dB", "blurred", "restored", "median gain", "least gain", "left unchanged"],
        _row(data.label("Levin"), levin(data), at_best_shift),
        _row(
            "shake of 15 to 55 pixels",
            (
                Shot(_stored(random.normal(f, 2), format="JPEG", quality=90), k, x)
                for f, k, x in shaken
            ),
            at_best_shift,
        ),
        _row(
            "Gaussians of 1 to 2.5 pixels",
            (Shot(_stored(random.normal(f, 1), format="PNG"), k, x) for f, k, x in soft),
            decibels,
        ),
    ]
    sharp = [_stored(scene, format="PNG") for scene in scenes[2::3]]
    with warnings.catch_warnings(action="ignore"):
        changed = [db for x in sharp if (db := decibels(vtv.deblur(x), x)) < 100]
    method = (
        "Levin is scored as with its kernels. The other rows take pictures of"
        f" {data.label('CBSD68')}: the shake has σ = 2 and JPEG at quality 90, and is scored as"
        f" Levin is; the Gaussians have σ = 1. Of {len(sharp)} sharp pictures,"
        f" {len(sharp) - len(changed)} come back unchanged"
        + (f", and the worst has {min(changed):.1f} dB against itself." if changed else ".")
    )
    return [Table("With no kernel", method, rows)]


def blind_time(data: Data) -> list[Table]:
    random, scene = np.random.default_rng(0), pixels(data.images("CBSD68", 3)[0])
    height, width = (3000, 4000) if data.limit is None else (600, 800)
    scene = np.pad(scene, ((0, height), (0, width), (0, 0)), "symmetric")[
        : height + 80, : width + 80
    ]
    blurred = shot(scene.astype(np.float32), shake(35, random)).blurred[:height, :width]
    photo = _stored(random.normal(blurred, 2), format="JPEG", quality=90)
    calls = {"estimate": lambda: vtv.estimate_kernel(photo), "denoise": lambda: vtv.denoise(photo)}
    ours, peer = race(calls, 1).values()
    rows = [
        ["", "`estimate_kernel`, s", "`denoise`, s", "ratio"],
        [f"{width}×{height}", f"{ours / 1000:.1f}", f"{peer / 1000:.1f}", f"{ours / peer:.2f}"],
    ]
    return [
        Table("Time to find a kernel", "A mirrored photograph under a shake of 35 pixels.", rows)
    ]
