"""Noise that the meter alone misses: instruments, few photons, coarse JPEG and mosaics."""

import io
import itertools
from typing import Any

import nibabel
import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

import vtv_torch as vtv
from vtv_torch.estimation.mosaic import sites

from .common import Data
from .scenes import SPECIMENS, specimen
from .table import Table
from .volumes import SIGMA, noisy_scan, scans_of


def _decibels(result: np.ndarray, clean: np.ndarray, white: float = 255) -> float:
    return float(10 * np.log10(white**2 / np.mean((result.astype(float) - clean) ** 2)))


def _instruments(data: Data) -> list[Table]:
    if data.root is None:
        return []
    rows, folder = [["", "before", '`model="gray-real"`', "`denoise`"]], data.root / "instruments"
    for name, top, left in (("ct.tif", 171, 288), ("m67.tif", 220, 163)):
        image = tifffile.imread(folder / name)
        each = image, vtv.denoise(image, model="gray-real"), vtv.denoise(image)
        spreads = (x[top : top + 24, left : left + 24].std() for x in each)
        label = f"`{name}`: the standard deviation in 24² at ({top}, {left})"
        rows.append([label, *(f"{x:.3g}" for x in spreads)])
    file: Any = nibabel.load(folder / "b0.nii.gz")
    scan = np.squeeze(file.get_fdata(dtype=np.float32))
    brain = ndimage.gaussian_filter(scan, (1, 1, 0)) > 200
    results = (vtv.denoise(scan, model=x, axes="XYZ") for x in ("gray-real", None))
    removed = (f"{(x - scan)[brain].std():.3g}" for x in results)
    rows.append(["`b0.nii.gz`: removed in the brain; the air gives σ = 14", "", *removed])
    method = "A head CT, a scanned plate and an MRI, with no truth. They guided the settings."
    return [Table("Real instruments", method, rows)]


def _photons(data: Data) -> Table:
    rows = [["gain in dB", '`model="gray-real"`', "`denoise`", "at its best `strength`"]]
    for kind, photons in itertools.product(SPECIMENS[: data.limit], (1, 5)):
        random = np.random.default_rng(7)
        layers = [specimen(kind, (16, 128, 128), random).sum(0) for _ in range(3)]
        clean = ndimage.gaussian_filter(sum(layers), 1)
        clean *= photons / np.quantile(clean, 0.99)
        counts = random.poisson(clean).astype(np.float32)
        results = [vtv.denoise(counts, model="gray-real")]
        results += [vtv.denoise(counts, strength=x) for x in (1, 0.5, 0.7, 1.4, 2, 3)]
        alone, own, *others = (_decibels(x, clean) - _decibels(counts, clean) for x in results)
        rows.append([f"{kind}, {photons}", *(f"{x:.1f}" for x in (alone, own, max(own, *others)))])
    method = "Three simulated specimens on top of each other, with so many photons at the peak."
    return Table("Few photons", method, rows)


def _pixels(data: Data, name: str, channels: int) -> list[np.ndarray]:
    images = data.images(name, channels)
    return [(255 * x).round().byte().permute(1, 2, 0).squeeze(-1).numpy() for x in images]


def _jpeg(data: Data) -> Table:
    rows, images = [["dB", "JPEG", "`denoise`"]], _pixels(data, "Classic5", 1)
    for quality in (10, 30):
        scores = []
        for clean in images:
            Image.fromarray(clean).save(file := io.BytesIO(), "JPEG", quality=quality)
            packed = np.asarray(Image.open(file))
            scores.append([_decibels(x, clean) for x in (packed, vtv.denoise(packed))])
        rows.append([f"quality {quality}", *(f"{x:.2f}" for x in np.mean(scores, 0))])
    method = f"On {data.label('Classic5')}. ARCNN has 29.03 and 32.51 (published)."
    return Table("Coarse JPEG", method, rows)


def _mosaics(data: Data) -> Table:
    rows = [["dB", "`gray` on the planes, given σ", "`denoise`"]]
    for sigma in (5, 10, 25):
        random, scores = np.random.default_rng(0), []
        for photo in _pixels(data, "CBSD68", 3)[::7]:
            clean = np.empty(photo.shape[:2])
            for site, color in zip(sites(2), (0, 1, 1, 2), strict=True):
                clean[site] = photo[..., color][site]
            noisy = random.normal(clean, sigma)
            results = vtv.denoise(noisy, sigma, bayer=True), vtv.denoise(noisy)
            scores.append([_decibels(x, clean) for x in results])
        rows.append([f"σ = {sigma}", *(f"{x:.2f}" for x in np.mean(scores, 0))])
    return Table("Mosaics", f"Every seventh picture of {data.label('CBSD68')}, as RGGB.", rows)


def _orders(data: Data) -> Table:
    rows = [["dB over being given σ", "ZYX", "YXZ", "XZY"]]
    for name, scan in scans_of(data).items():
        rows.append([name])
        for order in ((0, 1, 2), (1, 2, 0), (2, 0, 1))[: data.limit]:
            clean = scan.transpose(order)[: 16 if data.limit else None]
            noisy = noisy_scan(clean)
            found, given = (vtv.denoise(noisy, x, axes="ZYX").clip(0, 1) for x in (None, SIGMA))
            rows[-1].append(f"{_decibels(found, clean) - _decibels(given, clean):+.2f}")
        rows[-1] += [""] * (4 - len(rows[-1]))
    method = "The crops of [Volumes](#volumes), with each axis in turn as the slices'."
    return Table("Volumes with no σ", method, rows)


def scientific(data: Data) -> list[Table]:
    return [*_instruments(data), _photons(data), _jpeg(data), _mosaics(data), _orders(data)]
