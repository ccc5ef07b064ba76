"""A draw: a scene, its channels, its noise, its frames and its storage, all at random."""

import functools
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from .scenes import KINDS, Random, field, log_uniform, scene

_CHANNELS = {
    "grey": 0.4,
    "colour": 0.2,
    "tinted": 0.1,
    "stains": 0.1,
    "bands": 0.05,
    "mosaic": 0.15,
}
_NOISES = {"none": 0.15, "white": 0.35, "photons": 0.35, "multiplicative": 0.15}
_X_TRANS = "110112 112110 201021 112110 110112 021201"


class Sources(NamedTuple):
    photos: Sequence[Path | str] = ("astronaut", "coffee", "chelsea", "rocket")
    textures: Sequence[Path | str] = ("brick", "gravel")

    @classmethod
    @functools.cache
    def of(cls, root: Path | None, final: bool) -> "Sources":
        """The final figure has scenes of its own, which choose nothing."""
        if root is None:
            return cls()
        folders = ("CBSD68",) if final else ("BSDS400", "Kodak24")
        photos = sorted(path for name in folders for path in (root / name).glob("*.[jp][pn]g"))
        return cls(photos, ("grass",) if final else cls().textures)


class Variance(NamedTuple):
    """``(read + gain · (mean - black)^power) · factor²``, in the stored units."""

    read: np.ndarray  # for each channel, as is the gain
    gain: np.ndarray
    power: int
    black: float
    factor: np.ndarray  # (H, W, 1)

    def at(self, mean: np.ndarray) -> np.ndarray:
        return (self.read + self.gain * (mean - self.black).clip(0) ** self.power) * self.factor**2


class Draw(NamedTuple):
    """The arrays are ``(frames, H, W, channels)``."""

    words: str
    stored: np.ndarray
    truth: np.ndarray
    span: float  # from black to white
    inside: np.ndarray  # (H, W): what is neither padded nor masked
    is_masked: bool
    variance: Variance
    lattice: np.ndarray | None  # a mosaic's colour at each site
    is_clipped: bool = False  # whether over a thousandth of its values did not fit the storage

    @property
    def is_clean(self) -> bool:
        return np.array_equal(self.stored[:, self.inside], self.truth[:, self.inside])

    def as_given(self) -> tuple[np.ndarray, str]:
        """As a user has it, and its axes."""
        hidden = np.broadcast_to(~self.inside[..., None], self.stored.shape)
        image = np.ma.array(self.stored, mask=hidden) if self.is_masked else self.stored
        frames, channels = len(image), image.shape[-1]
        axes = "T" * (frames > 1) + "YX" + {1: "", 3: "S"}.get(channels, "C")
        return image[
            slice(None) if frames > 1 else 0, ..., slice(None) if channels > 1 else 0
        ], axes


def _one_of(random: Random, shares: dict[str, float]) -> str:
    return str(random.choice([*shares], p=[*shares.values()]))


def _channels(
    random: Random, form: str, kind: str, size: Sequence[int], sources: Sources
) -> np.ndarray:
    def grey() -> np.ndarray:
        return np.atleast_3d(scene(random, kind, size, *sources)).mean(-1, keepdims=True)

    if form in ("colour", "mosaic") and kind == "photograph":
        return scene(random, kind, size, *sources)
    if form in ("tinted", "mosaic"):
        return grey() * random.permutation([1, random.uniform(0.5, 0.9), random.uniform(0.15, 0.6)])
    if form == "stains":
        amounts = [
            1,
            log_uniform(random, 0.1, 1),
            log_uniform(random, 0.1, 1) * (random.random() < 0.6),
        ]
        return np.dstack([grey() for _ in amounts]) * random.permutation(amounts)
    if form == "bands":
        return np.dstack([grey(), grey()]) @ random.uniform(0.05, 0.5, (2, random.integers(5, 9)))
    return grey()


def _lattice(random: Random) -> np.ndarray:
    period = int(random.choice([2, 2, 2, 3, 4, 5, 6]))
    if period == 6:
        return np.array([[*map(int, row)] for row in _X_TRANS.split()])
    if period % 2 == 0:
        return np.roll(
            np.kron([[0, 1], [1, 2]], np.ones([period // 2] * 2, int)), random.integers(2), 0
        )
    return random.permutation(np.arange(period**2) % 3).reshape(period, period)


def _film(random: Random, still: np.ndarray) -> np.ndarray:
    """A pan, or none, in which a few small spots are brighter for one frame."""
    speed = random.normal(0, random.choice([0, 0.5, 2]), 2)
    steps = range(random.integers(6, 12))
    frames = np.stack([np.roll(still, np.rint(t * speed).astype(int), (0, 1)) for t in steps])
    y, x = np.indices(still.shape[:2])
    for t, top, left in random.integers(0, frames.shape[:3], (3, 3)):
        frames[t, np.hypot(y - top, x - left) < random.uniform(3, 7)] += 0.15 * still.max()
    return frames / max(1, frames.max() / max(still.max(), 1e-9))


def _shading(random: Random, size: Sequence[int]) -> np.ndarray:
    """From 0 to 1: a vignette, its inverse, or a slow random field."""
    if random.random() < 0.5:
        return (1.6 * field(random, size, 4) - 0.3).clip(0, 1)
    y, x = np.indices(size) / np.reshape(size, (2, 1, 1)) - random.normal(0.5, 0.1, (2, 1, 1))
    return abs(random.integers(2) - np.exp(-(y**2 + x**2) / log_uniform(random, 0.05, 0.3)))


def _noise(
    random: Random, kind: str, clean: np.ndarray, is_mosaic: bool, is_wide: bool
) -> tuple[np.ndarray, Variance, list[str]]:
    (_, *size, channels), words, factor = clean.shape, [], np.ones((1, 1, 1))
    if kind != "none" and random.random() < 0.2:
        words, factor = (
            ["varying"],
            random.uniform(2, 6) ** (_shading(random, size) - 0.5)[..., None],
        )
    read, gain, power = np.zeros(channels), np.zeros(channels), 1 + (kind == "multiplicative")
    unit = random.normal(size=clean.shape)
    if channels > 1 and kind in ("white", "multiplicative") and random.random() < 0.3:
        share = random.choice([0.5, 1.0])
        unit = (1 - share) ** 0.5 * unit + share**0.5 * random.normal(size=(*clean.shape[:3], 1))
        words.append("shared")
    if kind == "photons":
        photons = log_uniform(random, 3, 1e5) if is_wide else log_uniform(random, 0.1, 1000)
        gain += max((clean.clip(0, 1) if is_wide else clean).mean(), 1e-6) / photons
        read += (gain * random.choice([0, 0, 0.3, 1.5])) ** 2
        noise = random.poisson(clean / (gain * factor**2)) * gain * factor**2 - clean
        noise += read**0.5 * factor * unit
        words.append(f"{photons:.2g} photons")
    else:
        level = (
            log_uniform(random, 2e-4, 0.02)
            if is_wide
            else log_uniform(random, 0.01, 0.2) * clean.max()
        )
        read += (kind == "white") * level**2
        gain += (kind == "multiplicative") * log_uniform(random, 0.04, 0.4) ** 2
        noise = unit * factor * (read + gain * clean**2) ** 0.5
        words.append(f"{kind} {max(read[0], gain[0]) ** 0.5:.2g}")
    if kind != "none" and not is_mosaic and random.random() < (0.5 if is_wide else 0.2):
        widths = random.uniform(0.5, 1.4, 2) if is_wide else random.uniform(0.5, 1)
        spread = ndimage.gaussian_filter(noise, widths, axes=(1, 2))
        if is_wide:  # the noise of filtered back-projection lacks the lowest frequencies too
            spread -= random.random() * ndimage.gaussian_filter(spread, (0, 2, 2, 0))
        noise, words = spread * noise.std() / max(spread.std(), 1e-30), [*words, "grain"]
    return noise, Variance(read, gain, power, 0.0, np.broadcast_to(factor, (*size, 1))), words


def _through_jpeg(image: np.ndarray, quality: int) -> np.ndarray:
    Image.fromarray(image[0].squeeze()).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file)).reshape(image.shape)


def _widened(random: Random, still: np.ndarray) -> np.ndarray:
    """Linear light, perhaps with a lamp; or a scene on plateaus or on black, as in a scan."""
    y, x = np.indices(still.shape[:2]) / np.reshape(still.shape[:2], (2, 1, 1))
    radius = np.hypot(y - random.random(), x - random.random())[..., None]
    if random.random() < 0.45:
        lamp = (radius < random.uniform(0.02, 0.1)) * (random.random() < 0.5)
        return still.clip(0) ** 2.2 + lamp * log_uniform(random, 5, 2000)
    if random.random() < 0.35:
        return (radius < random.uniform(0.3, 0.7)) * (0.2 + 0.8 * still.clip(0) ** 2)
    heights = field(random, still.shape[:2], 2.5)[..., None] if random.random() < 0.6 else radius
    plateaus = random.uniform(0, 1, 4)[np.searchsorted(np.sort(random.random(3)), heights)]
    plateaus = ndimage.gaussian_filter(plateaus, random.uniform(0, 1.5), axes=(0, 1))
    return plateaus + still * log_uniform(random, 0.003, 0.3)


def draw(
    seed: int,
    sources: Sources,
    form: str | None = None,
    largest: int = 512,
    is_wide: bool = False,
    kinds: Sequence[str] = KINDS,
) -> Draw:
    """If the ``form`` of the channels is given, it is a single frame.

    If it ``is_wide``, its range is up to thousands of times its noise, in 16 bits or floats.
    """
    random = np.random.default_rng(seed)
    is_film, form = form is None and random.random() < 0.1, form or _one_of(random, _CHANNELS)
    side = log_uniform(random, 48, min(largest, 160) if is_film or form == "bands" else largest)
    size = [int(np.clip(side * random.uniform(0.8, 1.25), 48, largest)) for _ in range(2)]
    kind = "photograph" if form == "colour" or random.random() < 0.2 else str(random.choice(kinds))
    still = _channels(random, form, kind, size, sources)
    if is_wide and kind == "stars":
        still = still + log_uniform(random, 1, 300) * still.clip(0) ** 4
    still = _widened(random, still) if is_wide and kind != "stars" else still
    brightness = log_uniform(random, 0.08, 0.4) if random.random() < 0.25 else 1.0
    clean, lattice = brightness * (_film(random, still) if is_film else still[None]), None
    if form == "mosaic":
        lattice = _lattice(random)
        colors = np.tile(lattice, size)[: size[0], : size[1]]
        clean, form = (
            np.take_along_axis(clean, colors[None, ..., None], -1),
            f"mosaic {len(lattice)}",
        )
    noise, variance, words = _noise(
        random, _one_of(random, _NOISES), clean, lattice is not None, is_wide
    )
    noisy, dtype = clean + noise, str(random.choice(["uint8", "uint16", "float32"][is_wide:]))

    span, black = log_uniform(random, 1e-3, 1e4), 0.0
    if dtype == "float32":
        span = span if random.random() < 0.6 else 1.0
        black = span * random.choice([0, 0, random.uniform(-2, 5)])
    else:
        white = 255 if dtype == "uint8" else random.choice([1023, 4095, 65535])
        black = random.choice([0, 0, round(0.06 * white)])
        span = (white - black) / max(1, np.quantile(noisy, 0.98))
        if variance.power == 1 and variance.gain[0] * span > 1 and random.random() < 0.6:
            span = 1 / variance.gain[0]  # a photon counter
    stored, truth = black + span * noisy, black + span * clean
    is_clipped = dtype != "float32" and np.mean((stored < -0.5) | (stored > white + 0.5)) > 1e-3
    if dtype != "float32":
        stored, truth = np.rint(stored).clip(0, white), truth.clip(0, white)
    stored = stored.astype(dtype)
    truth = truth if noise.any() else stored.astype(float)
    variance = variance._replace(
        read=variance.read * span**2, gain=variance.gain * span ** (2 - variance.power), black=black
    )

    inside, is_masked = np.ones(size, bool), random.random() < 0.3
    if (
        dtype == "uint8"
        and not is_film
        and form[:3] not in ("ban", "mos")
        and random.random() < 0.25
    ):
        quality = int(random.integers(30, 96))
        stored, words = _through_jpeg(stored, quality), [*words, f"JPEG {quality}"]
    elif random.random() < 0.12:
        y, x = np.indices(size) / np.reshape(size, (2, 1, 1)) - 0.5
        inside = np.hypot(y, x) < 0.5 if random.random() < 0.5 else x + 0.2 * y > -0.25
        stored[:, ~inside], words = 0, [*words, "masked" if is_masked else "padded"]
    words = [
        kind,
        form,
        f"{size[1]}×{size[0]}",
        *["film"] * is_film,
        *["dark"] * (brightness < 1),
        *words,
        dtype,
    ]
    is_masked &= not inside.all()
    return Draw(
        ", ".join(words),
        stored,
        truth,
        span,
        inside,
        is_masked,
        variance,
        lattice,
        bool(is_clipped),
    )
