"""Clean scenes on [0, 1]: ``(H, W)``, or ``(H, W, 3)`` for a photograph."""

import functools
import string
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from ..scenes import SPECIMENS, specimen

KINDS = ("photograph", "micrograph", "stars", "terrain", "print", "texture")
Random = np.random.Generator


def log_uniform(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def field(random: Random, size: Sequence[int], slope: float) -> np.ndarray:
    """Gaussian, with an amplitude that falls by this power of the frequency."""
    frequency = np.hypot(np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1]))
    spectrum = np.fft.rfft2(random.normal(size=size)) / (frequency + 1 / max(size)) ** slope
    values = np.fft.irfft2(spectrum, size)
    return (values - values.min()) / np.ptp(values)


@functools.cache
def _opened(source: Path | str) -> Image.Image:
    is_bundled = isinstance(source, str)
    return (
        Image.fromarray(getattr(data, str(source))()) if is_bundled else Image.open(source).copy()
    )


def _crop(random: Random, source: Path | str, size: Sequence[int]) -> np.ndarray:
    """A third of the pictures are at half size, where their detail is finest."""
    image = _opened(source)
    pixels = np.asarray(image.reduce(2) if random.random() < 1 / 3 else image) / 255
    short = [(0, max(0, n - have)) for n, have in zip(size, pixels.shape, strict=False)]
    pixels = np.pad(pixels, short + [(0, 0)] * (pixels.ndim - 2), "reflect")
    top, left = (random.integers(have - n + 1) for n, have in zip(size, pixels.shape, strict=False))
    return pixels[top : top + size[0], left : left + size[1]]


def _micrograph(random: Random, size: Sequence[int]) -> np.ndarray:
    cells = specimen(str(random.choice(SPECIMENS)), (3, *size), random).sum(0)
    cells = ndimage.gaussian_filter(cells, random.uniform(0.5, 1.5))
    return random.choice([0, 0.02, 0.15]) + 0.85 * cells / max(cells.max(), 1e-9)


def _stars(random: Random, size: Sequence[int]) -> np.ndarray:
    points = (random.random(size) < log_uniform(random, 1e-3, 1e-2)) * random.pareto(1, size)
    sky = ndimage.gaussian_filter(points, random.uniform(0.8, 2))
    sky = (sky / max(np.quantile(sky, 0.999), 1e-9)).clip(max=1)
    return 0.9 * sky + log_uniform(random, 0.003, 0.1) * (0.5 + 0.5 * field(random, size, 3))


def _print(random: Random, size: Sequence[int]) -> np.ndarray:
    paper, ink = (255, 0) if random.random() < 0.6 else random.permutation([30, 220]).tolist()
    page, height = Image.new("L", (size[1], size[0]), paper), int(random.integers(8, 20))
    font, letters = (
        ImageFont.load_default(height),
        [*string.ascii_letters, *" " * 9, *string.digits],
    )
    for top in range(2, size[0], round(height * random.uniform(1.1, 1.7))):
        line = "".join(random.choice(letters, 3 * size[1] // height))
        ImageDraw.Draw(page).text((3, top), line, ink, font)
    return ndimage.gaussian_filter(np.asarray(page) / 255, random.choice([0, 0, 0.6]))


def drawing(random: Random, size: Sequence[int]) -> np.ndarray:
    """Labels, a mask or contour lines: whole numbers in 8 bits, which have no noise."""
    heights = field(random, size, random.uniform(2, 3.5)) * random.integers(2, 12)
    regions = ndimage.label(heights % 2 < 1)[0] % 256
    lines = heights % 1 < log_uniform(random, 0.05, 0.5)
    kinds = regions, heights.astype(int) * random.integers(1, 22), lines * random.choice([1, 255])
    return kinds[random.integers(3)].astype("u1")


def colored_drawing(random: Random, size: Sequence[int]) -> np.ndarray:
    """Print in one colour, on a plain ground or on flat areas of others, in 8 bits."""
    colors = random.uniform(0, 255, (257, 3)) * random.random((257, 1)) ** 0.5
    areas = (field(random, size, 4) * random.uniform(0.5, 4)).astype(int)
    ground = colors[drawing(random, size) if random.random() < 0.3 else areas]
    page = _print(random, size)[..., None]
    cover = abs(page - page[0, 0]) / (np.ptp(page) + 1e-9)
    return np.rint(ground + cover * (colors[-1] - ground)).astype("u1")


def ct_slice(random: Random, photograph: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Noisy and clean, in Hounsfield units from 1024, with tissues in a grey picture's shapes."""
    shapes = ndimage.gaussian_filter(photograph, random.uniform(1, 3))
    tissues = random.choice([30, 180, 930, 1050, 1070, 1200, 1500], 6)
    clean = tissues[np.searchsorted(np.quantile(shapes, np.sort(random.random(5))), shapes)]
    widths = random.uniform(0.5, 1.1) * random.uniform(0.8, 1.3, 2)  # of the reconstruction kernel
    clean = ndimage.gaussian_filter(clean + log_uniform(random, 30, 400) * photograph, widths)
    noise = ndimage.gaussian_filter(random.normal(size=clean.shape), widths)
    noise -= random.random() * ndimage.gaussian_filter(noise, 2)
    noise *= log_uniform(random, 5, 40) / noise.std() * (0.7 + 0.6 * field(random, clean.shape, 4))
    return np.rint(clean + noise).astype(np.int16), clean


def raw_frame(random: Random, photograph: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Noisy and clean: a Bayer sensor's linear values above a black level, behind a lens."""
    light = ndimage.gaussian_filter(photograph**2.2, random.uniform(0.2, 0.7), axes=(0, 1))
    light *= random.uniform(0.4, 1, 3)
    colors = (np.indices(light.shape[:2]) + random.integers(2, size=(2, 1, 1))) % 2
    light = 3800 * np.choose(colors.sum(0), light.transpose(2, 0, 1))
    gain, black = log_uniform(random, 0.5, 60), random.choice([0, 64, 256])
    noisy = random.normal(gain * random.poisson(light / gain), 1 + random.uniform(0, 2) * gain)
    return np.rint(noisy + black).clip(0, 4095).astype(np.uint16), light + black


def _cloth(random: Random, size: Sequence[int]) -> np.ndarray:
    y, x = np.indices(size) + 12 * np.stack([field(random, size, 3.5) for _ in range(2)])
    angle, period = random.uniform(0, np.pi), random.uniform(2.5, 8)
    weave = np.sin(2 * np.pi * (y * np.sin(angle) + x * np.cos(angle)) / period)
    return 0.25 + 0.5 * field(random, size, 2) + random.uniform(0.05, 0.25) * weave


def scene(
    random: Random,
    kind: str,
    size: Sequence[int],
    photos: Sequence[Path | str],
    textures: Sequence[Path | str],
) -> np.ndarray:
    """``photos`` and ``textures`` are files, or the names of scikit-image's pictures."""
    if kind == "photograph":
        return _crop(random, photos[int(random.integers(len(photos)))], size)
    if kind == "texture" and random.random() < 0.6:
        return _crop(random, textures[int(random.integers(len(textures)))], size)
    if kind == "terrain":
        return field(random, size, random.uniform(1.6, 2.6))
    make = {"micrograph": _micrograph, "stars": _stars, "print": _print, "texture": _cloth}
    return make[kind](random, size)
