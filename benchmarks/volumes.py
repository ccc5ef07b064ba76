"""Volumes, beside BM4D and scikit-image."""

import contextlib
import functools
import importlib.util
import io
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import tifffile
from scipy import ndimage
from skimage import restoration
from torch import from_numpy

import vtv_torch as vtv
from vtv_torch.cli import main

from .common import Data, psnr, race
from .memory import alone, denoise_file
from .table import Table

SCANS, SIGMA, _CROP = ("spm152", "CT_pitch", "chris_t1"), 0.1, (64, 96, 96)
_ON = (
    "the middle 64×96×96 of each scan, scaled to a 99.9th percentile of 1. `chris_t1` is the test"
    " scan; the others guided the settings"
)
Method = Callable[[np.ndarray], np.ndarray]


def scans_of(data: Data) -> dict[str, np.ndarray]:
    if data.root is None:
        field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=_CROP), 3)
        return {"a phantom": (0.5 + 0.4 * np.tanh(4 * field / field.std())).astype(np.float32)}
    scans = {}
    for name in SCANS[: data.limit]:
        image: Any = nibabel.load(data.root / "volumes" / f"{name}.nii.gz")
        scan = image.get_fdata(dtype=np.float32).T
        corner = [max(0, n - side) // 2 for n, side in zip(scan.shape, _CROP, strict=True)]
        crop = scan[*(slice(start, start + n) for start, n in zip(corner, _CROP, strict=True))]
        scans[name] = (crop / np.percentile(crop, 99.9)).clip(0, 1).astype(np.float32)
    return scans


def noisy_scan(clean: np.ndarray, sigma: float = SIGMA) -> np.ndarray:
    return np.random.default_rng(0).normal(clean, sigma).astype(np.float32)


def _score(result: np.ndarray, clean: np.ndarray) -> float:
    return psnr(from_numpy(np.array(result, np.float32)), from_numpy(clean))


def _through_nifti(volume: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, target = f"{folder}/in.nii", f"{folder}/out.nii"
        nibabel.Nifti1Image(volume.T, np.eye(4)).to_filename(source)
        if main(["denoise", source, "-o", target]):
            raise RuntimeError("vtv denoise failed")
        image: Any = nibabel.load(target, mmap=False)
        return image.get_fdata().T


def _bm4d(volume: np.ndarray) -> np.ndarray:
    import bm4d

    profile = bm4d.BM4DProfile()
    profile.num_threads = 1
    return bm4d.bm4d(volume, SIGMA, profile)


def volumes(data: Data) -> list[Table]:
    scans = scans_of(data)
    methods: dict[str, Method] = {
        "`gray`, slice by slice": lambda x: vtv.denoise(x, SIGMA, model="gray", axes="ZYX"),
        "`denoise`, given σ": lambda x: vtv.denoise(x, SIGMA, axes="ZYX"),
        "`denoise`, no σ": lambda x: vtv.denoise(x, axes="ZYX"),
        "`vtv denoise` on NIfTI, no σ": _through_nifti,
    }
    for method in methods.values():
        method(noisy_scan(next(iter(scans.values()))[:16, :16, :16]))
    if importlib.util.find_spec("bm4d") and data.limit is None:
        methods["BM4D"] = _bm4d
    scores: dict[str, list[float]] = {name: [] for name in methods}
    seconds = dict.fromkeys(methods, 0.0)
    for clean in scans.values():
        for name, method in methods.items():
            noisy, start = noisy_scan(clean), time.perf_counter()
            result = method(noisy)
            seconds[name] += (time.perf_counter() - start) / len(scans)
            scores[name].append(_score(result, clean))
    rows = [
        [name, *(f"{x:.2f}" for x in (*each, statistics.mean(each), seconds[name]))]
        for name, each in scores.items()
    ]
    pages = np.stack([x[0, :256, :256].numpy() for x in data.images("Set12")])
    apart = [
        ["`gray`, slice by slice", "`denoise`, given σ"],
        [f"{_score(method(noisy_scan(pages)), pages):.2f}" for method in [*methods.values()][:2]],
    ]
    return [
        Table("Volumes", f"dB at σ = 0.1 on {_ON}.", [["", *scans, "mean", "seconds"], *rows]),
        Table("Unrelated pages", f"dB on 256² of {data.label('Set12')}, given as `ZYX`.", apart),
    ]


def volume_tv(data: Data) -> list[Table]:
    layer = vtv.VTVSplitBregman(dims=3)
    rows = [["", "the layer, dB", "ms", "scikit-image, dB", "ms", "its weight", "time / its"]]
    for name, clean in scans_of(data).items():
        noisy, weights = noisy_scan(clean), [step / 100 for step in range(3, 17)]
        ours = {w: functools.partial(layer, from_numpy(noisy), w) for w in weights}
        theirs = {w: functools.partial(restoration.denoise_tv_chambolle, noisy, w) for w in weights}
        (own, a), (other, b) = (
            max((_score(np.asarray(call()), clean), w) for w, call in calls.items())
            for calls in (ours, theirs)
        )
        ms, peer = race({"ours": ours[a], "theirs": theirs[b]}, data.limit or 7).values()
        cells = f"{own:.2f}", f"{ms:.0f}", f"{other:.2f}", f"{peer:.0f}", f"{b}", f"{ms / peer:.2f}"
        rows.append([name, *cells])
    method = (
        "`VTVSplitBregman(dims=3)` and `denoise_tv_chambolle` on the same crops in float32, each at"
        " its best σ or weight from 0.03 to 0.16. The latter's stopping rule makes its time jump"
        " from one weight to the next."
    )
    return [Table("The fixed layer on volumes", method, rows)]


def volume_deblurring(data: Data) -> list[Table]:
    kernel = vtv.kernels.gaussian_kernel((2.5, 1.2, 1.2)).numpy()
    rows = [["dB", "blurred", "`deblur`", '`model="fixed"`', "`richardson_lucy`", "its iterations"]]
    inside = tuple(slice(side // 2, -(side // 2)) for side in kernel.shape)
    for name, scene in scans_of(data).items():
        clean, blurred = (
            scene[inside].copy(),
            noisy_scan(ndimage.convolve(scene, kernel)[inside], 0.02),
        )
        padded = np.pad(blurred.clip(1e-6), 16, "symmetric")
        peer, count = max(
            (
                _score(
                    restoration.richardson_lucy(padded, kernel, n)[(slice(16, -16),) * 3], clean
                ),
                n,
            )
            for n in (5, 10, 15, 20, 30, 45, 70, 100)[: data.limit]
        )
        ours = (vtv.deblur(blurred, kernel, 0.02, axes="ZYX", model=x) for x in (None, "fixed"))
        scores = _score(blurred, clean), *(_score(x, clean) for x in ours), peer
        rows.append([name, *(f"{db:.2f}" for db in scores), str(count)])
    method = (
        "The same crops under a Gaussian of 2.5×1.2×1.2 voxels, cut by its reach, with σ = 0.02."
        " Richardson–Lucy runs on a mirrored pad, for its best number of iterations."
    )
    return [Table("Deblurring volumes", method, rows)]


def large_volume(data: Data) -> list[Table]:
    crop = next(iter(scans_of(data).values()))
    rows, random = (
        [["voxels", "seconds", "µs per voxel", "peak memory, GB"]],
        np.random.default_rng(0),
    )
    with tempfile.TemporaryDirectory() as folder:
        for shape in (crop.shape, (256, 512, 512))[: data.limit]:
            scene = np.pad(crop, [(0, n) for n in np.subtract(shape, crop.shape)], "symmetric")
            stack = np.stack(
                [random.normal(8e3 + 2e4 * x, 2e3).clip(0).astype("u2") for x in scene]
            )
            path = Path(folder) / "in.tif"
            tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZYX"})
            seconds, most = alone(denoise_file, path)
            cells = f"{seconds:.1f}", f"{1e6 * seconds / stack.size:.2f}", f"{most / 1e9:.2f}"
            rows.append(["×".join(map(str, shape)), *cells])
    method = (
        "`vtv denoise`, with no option, on a 16-bit ImageJ stack. Memory is the whole process's."
    )
    return [Table("Large volumes", method, rows)]
