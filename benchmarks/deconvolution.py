"""`deblur` with a kernel and no other option, beside the layer and Richardson–Lucy."""

import functools
import itertools
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal
from skimage.restoration import richardson_lucy
from torch import Tensor

import vtv_torch as vtv
from vtv_torch.io import read_image

from .common import Data, race
from .scenes import SPECIMENS, shake, specimen
from .table import Table

_BORDER, _SHIFT = 15, 12  # of Levin's score


class Shot(NamedTuple):
    blurred: np.ndarray
    kernel: np.ndarray
    scene: np.ndarray


def pixels(image: Tensor) -> np.ndarray:
    """``(H, W[, 3])`` on 0-255."""
    return 255 * image.permute(1, 2, 0).squeeze(-1).double().numpy()


def decibels(image: np.ndarray, scene: np.ndarray) -> float:
    return -10 * np.log10(max(np.mean((image.clip(0, 255) / 255 - scene / 255) ** 2), 1e-12))


def at_best_shift(image: np.ndarray, scene: np.ndarray) -> float:
    """dB without a border of 15, at the best shift of up to 12 pixels, in quarters of a pixel."""
    image, inner = image.clip(0, 255).astype(np.float32), (np.s_[_BORDER:-_BORDER],) * 2

    def moved(y: float, x: float) -> np.ndarray:
        (top, down), (left, right) = divmod(y, 1), divmod(x, 1)
        part = image[_BORDER + int(top) :, _BORDER + int(left) :]
        part = part[: scene[inner].shape[0] + 1, : scene[inner].shape[1] + 1]
        if not down and not right:
            return part[:-1, :-1]
        rows = (1 - down) * part[:-1] + down * part[1:]
        return (1 - right) * rows[:, :-1] + right * rows[:, 1:]

    whole, sparse = range(-_SHIFT, _SHIFT + 1), scene[inner][::2, ::2]
    y, x = max(itertools.product(whole, whole), key=lambda s: decibels(moved(*s)[::2, ::2], sparse))
    near = itertools.product(np.arange(-1, 1.1, 0.25).tolist(), repeat=2)
    return max(decibels(moved(y + a, x + b), scene[inner]) for a, b in near)


def shot(scene: np.ndarray, kernel: np.ndarray) -> Shot:
    """Cropped by the kernel's reach, and with no noise."""
    spread = kernel.reshape(kernel.shape + (1,) * (scene.ndim - kernel.ndim))
    blurred = signal.fftconvolve(scene, spread, "valid", range(kernel.ndim))
    return Shot(
        blurred,
        kernel,
        scene[
            *(
                np.s_[n // 2 : side - n // 2]
                for n, side in zip(kernel.shape, scene.shape, strict=False)
            )
        ],
    )


def _kernels(data: Data) -> list[np.ndarray]:
    if data.root is None:
        return [shake(15, np.random.default_rng(0))]
    return [np.load(path) for path in sorted(data.root.glob("Levin/kernels/*.npy"))]


def levin(data: Data) -> Iterator[Shot]:
    if data.root is None:
        blurred, kernel, scene = shot(pixels(data.images("Levin")[0]), _kernels(data)[0])
        yield Shot(np.rint(blurred).astype(np.uint8), kernel, scene)
        return
    for path in sorted(data.root.glob("Levin/blurred/*.png"))[: data.limit]:
        scene_name, kernel_name = path.stem.split("_")
        sharp = read_image(data.root / "Levin" / "sharp" / f"{scene_name}.png")
        kernel = np.load(data.root / "Levin" / "kernels" / f"{kernel_name}.npy")
        yield Shot(np.rint(pixels(read_image(path))).astype(np.uint8), kernel, pixels(sharp))


def lucy(image: np.ndarray, kernel: np.ndarray, mirrored: bool = True) -> np.ndarray:
    """30 steps of scikit-image's, in float32. Without a mirrored margin its edges ring."""
    if image.ndim > kernel.ndim:
        return np.dstack([lucy(channel, kernel) for channel in np.moveaxis(image, -1, 0)])
    reach = [mirrored * (side // 2 if kernel.ndim == 3 else 2 * side) for side in kernel.shape]
    padded = np.pad(image.astype(np.float32).clip(0), [(r, r) for r in reach], "reflect")
    result = richardson_lucy(padded, kernel.astype(np.float32), 30, clip=False)
    return result[*(np.s_[r : side - r] for r, side in zip(reach, result.shape, strict=True))]


def deconvolution(data: Data) -> list[Table]:
    methods: dict[str, Callable[..., np.ndarray]] = {
        "blurred": lambda f, kernel: f,
        "Richardson–Lucy": lucy,
        '`model="deblur"`': functools.partial(vtv.deblur, model="deblur"),
        "`deblur`": vtv.deblur,
    }
    rows, random = [["dB", *methods]], np.random.default_rng(0)
    scores = ([at_best_shift(x(f, k), s) for f, k, s in levin(data)] for x in methods.values())
    rows.append([data.label("Levin"), *(f"{statistics.mean(each):.2f}" for each in scores)])
    for (name, channels), sigma in itertools.product((("Set3c", 3), ("Set12", 1)), (2.55, 7.65)):
        scenes, kernels = [pixels(x) for x in data.images(name, channels)], _kernels(data)
        pairs = (
            itertools.product(scenes, kernels)
            if channels == 3
            else zip(scenes * 2, itertools.cycle(kernels))
        )
        shots = [(random.normal(f, sigma), k, s) for f, k, s in itertools.starmap(shot, pairs)]
        scores = ([decibels(x(f, k), s) for f, k, s in shots] for x in methods.values())
        rows.append(
            [f"{data.label(name)}, σ = {sigma}", *(f"{statistics.mean(x):.2f}" for x in scores)]
        )
    method = (
        "No method is given the noise. Levin is 16 captures with real shake, scored without a"
        " border of 15 at the best shift; it guided the settings, and is half of the published set."
        " The others are blurred by its 8 kernels and cropped by their reach: each colour picture"
        " by all, and each grey one by two. Richardson–Lucy is 30 steps of scikit-image's, on a"
        " mirrored margin."
    )
    return [Table("Deconvolution of photographs", method, rows)]


def _stacks() -> Iterator[tuple[str, Shot]]:
    optics = {
        "wide-field": vtv.kernels.microscope_psf(
            1.1, 600, (0.3, 0.15, 0.15), immersion=1.33, shape=(21, 27, 27)
        ),
        "confocal": vtv.kernels.microscope_psf(
            1.3, 520, (0.12, 0.06, 0.06), immersion=1.515, confocal=True
        ),
    }
    random = np.random.default_rng(7)
    for kind, (name, psf) in itertools.product(SPECIMENS, optics.items()):
        shape = tuple(n + m - 1 for n, m in zip((28, 80, 80), psf.shape, strict=True))
        blurred, kernel, scene = shot(specimen(kind, shape, random), psf.numpy())
        for photons in (30, 500):
            scale = photons / blurred.max()
            counts = random.poisson(blurred.clip(0) * scale + 1).astype(np.uint16)
            yield f"{kind}, {name}, {photons}", Shot(counts, kernel, scene * scale + 1)


def stacks(data: Data) -> list[Table]:
    rows = [["gain in dB; photons at the peak", "Richardson–Lucy", "`deblur`", "the difference"]]
    for name, (f, kernel, scene) in itertools.islice(_stacks(), data.limit):
        results = f, lucy(f, kernel), vtv.deblur(f, kernel, axes="ZYX")
        before, peer, ours = (-10 * np.log10(np.mean((x - scene) ** 2)) for x in results)
        rows.append([name, *(f"{x:.1f}" for x in (peer - before, ours - before, ours - peer))])
    method = (
        "Simulated photon counts, 28×80×80, on a background of 1. The settings were tuned on other"
        " draws of such specimens, under other optics. Richardson–Lucy has 30 steps, and a mirrored"
        " margin of the PSF's reach."
    )
    return [Table("Deconvolution of stacks", method, rows)]


def deconvolution_time(data: Data) -> list[Table]:
    random, (_, (stack, psf, _)) = np.random.default_rng(0), next(_stacks())
    blurred, kernel, _ = shot(pixels(data.images("CBSD68", 3)[0]), _kernels(data)[0])
    photo = np.rint(random.normal(blurred, 2.55)).clip(0, 255).astype(np.uint8)
    contests = {
        "a stack, beside Richardson–Lucy with no margin": (
            lambda: vtv.deblur(stack, psf, axes="ZYX"),
            lambda: lucy(stack, psf, mirrored=False),
        ),
        'a colour photograph, beside `model="deblur"`': (
            lambda: vtv.deblur(photo, kernel),
            lambda: vtv.deblur(photo, kernel, model="deblur"),
        ),
    }
    rows = [["", "`deblur`, ms", "the peer, ms", "ratio"]]
    for name, (ours, peer) in contests.items():
        ms, other = race({"ours": ours, "peer": peer}, data.limit or 5).values()
        rows.append([name, f"{ms:.0f}", f"{other:.0f}", f"{ms / other:.2f}"])
    method = f"The first of those stacks, and the first picture of {data.label('CBSD68')}."
    return [Table("Time of deconvolution", method, rows)]
