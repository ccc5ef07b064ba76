"""What is measured on a blurred picture or volume, once for all its tiles."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...estimation import unmeasured
from ...estimation.jpeg import compression_level
from ...estimation.kernel_error import USUAL_ERROR, stray_power
from ...estimation.noise_curve import NoiseCurve, fit_noise_curve
from ...estimation.white_noise import white_level
from ...solver.holes import fill_holes
from ..job import Job, Note, Observer
from ..planes import Planes, either
from ..ranges import Range, to_tensor, value_range
from ..tiles import Window

_SAMPLE = 2_000_000  # values that a measurement reads, at most
_SIGNED = 0.05  # of the range: data that go further below zero are signed, and not merely noisy
_PAPER = 0.2  # of the pixels
_OF_BYTES = 3 / 255
_WRONG = 0.25  # the stray power of a kernel that is plainly wrong
_OF_JPEG = 6.0  # the stray power that compression alone can show, over its level
_WITH_A_LAYER = "model", "fixed"  # which takes every pixel as it is


class Observation(NamedTuple):
    """The arrays are ``([D,] H, W, colours or 1)``. Other values are on ``range``."""

    source: np.ndarray
    range: Range
    unread: np.ndarray | None  # what holds no measurement
    kept: np.ndarray | None  # the part of that which comes back as it was
    clipping: float | None = None  # what is this bright may have been brighter
    lowest: float | None = None  # the scene's bound
    noise: NoiseCurve = NoiseCurve(0.0, 0.0)
    is_paper: bool = False  # whether much of it is clipped, as a white page is
    is_white: bool = True  # whether neighbouring pixels have independent noise
    kernel_error: float = USUAL_ERROR
    distrust: float = 0.0  # the share of the kernel that is better not undone

    def scaled(self, value: Any) -> Any:
        return (value - self.range.black) / self.range.span

    def read(self, window: Window = ()) -> Tensor:
        """``(colours, [D,] H, W)``, with NaN for what is not read."""
        image = to_tensor(self.source[window], self.range)
        if self.unread is not None:
            image.masked_fill_(torch.from_numpy(self.unread[window]).movedim(-1, 0), math.nan)
        return image

    def cut(self, window: Window) -> "Observation":
        source, unread, kept = (
            None if x is None else x[window].copy() for x in (self.source, self.unread, self.kept)
        )
        return self._replace(source=source, unread=unread, kept=kept)  # type: ignore[arg-type]

    def sample(self) -> Tensor:
        """Evenly spread slices, or bands of rows."""
        bands = np.arange(len(self.source)) // (1 if self.source.ndim > 3 else 128)
        every = -(-self.source.size // _SAMPLE)
        return self.read(() if every == 1 else (np.flatnonzero(bands % every == 0),))

    def level(self) -> float:
        """The noise's standard deviation at the mean brightness."""
        return self.noise.variance(self.sample().nanmean()).sqrt().item()

    def middle(self, side: int = 1024) -> Tensor:
        starts = (max(0, n - side) // 2 for n in self.source.shape[-3:-1])
        return self.read((..., *(slice(at, at + side) for at in starts), slice(None)))


def filled(image: Tensor) -> tuple[Tensor, Tensor | None]:
    """With a first guess in the place of NaN; and ones where it was read, unless that is all."""
    if (read := image.isfinite()).all():
        return image, None
    weights = read.to(image.dtype)
    return fill_holes(image.where(read, 0), weights), weights


def observe(
    plane: Planes, job: Job, observer: Observer, whole: Observation | None = None
) -> Observation | None:
    """``None`` if it is all nodata. A part of a ``whole`` takes over what was measured on that."""
    source, _, holes, nodata = plane
    broken = ~np.isfinite(source).all(-1, keepdims=True) if source.dtype.kind == "f" else None
    unread, kept = either(holes, nodata, broken), either(nodata)
    if unread is not None and unread.all():
        if nodata is not None and nodata.all():
            return None
        raise ValueError("the image has no finite pixel outside the holes to restore from")
    if (fill := _find_fill(source, unread)) is not None:
        text = f"{fill.mean():.1%} of it is a constant fill, which is not read and stays as it is"
        observer.note(Note(text, *_WITH_A_LAYER, doubtful=False))
        rim = unmeasured.grown(fill)[..., None]  # which interpolation may have mixed with it
        fill = fill[..., None] if holes is None else fill[..., None] & ~holes
        unread, kept = either(unread, rim), either(kept, fill)
    if whole is not None:
        seen = whole._replace(source=source, unread=unread, kept=kept)
        return seen._replace(unread=either(unread, _find_defects(seen, job)))
    seen = _measured(source, unread, kept)
    if (defects := _find_defects(seen, job)).any():
        text = "hot or dead pixels, which are sharper than the blur allows, are filled"
        observer.note(Note(text, *_WITH_A_LAYER, doubtful=False))
        seen = _measured(source, either(unread, defects), kept)
    return _with_errors(seen, job, observer)


def _find_fill(source: np.ndarray, unread: np.ndarray | None) -> np.ndarray | None:
    fill = unmeasured.find_fill(source)
    if fill is None or unread is None:
        return fill
    fill &= ~unread.all(-1)
    return fill if fill.any() and not (fill | unread.any(-1)).all() else None


def _measured(source: np.ndarray, unread: np.ndarray | None, kept: Any) -> Observation:
    """The range, the limits and the noise of what is read."""
    missing = None if unread is None else np.broadcast_to(unread, source.shape)
    values = source if missing is None else source[~missing]
    seen = Observation(source, value_range(source, missing), unread, kept)
    lowest, level = seen.scaled(min(0.0, float(values.min()))), unmeasured.clipping_level(values)
    seen = seen._replace(lowest=lowest, clipping=None if level is None else seen.scaled(level))
    sample = seen.sample()
    if seen.clipping is not None:
        seen = seen._replace(is_paper=bool((sample >= seen.clipping).float().mean() > _PAPER))
    noise = fit_noise_curve(_unclipped(sample, seen), lowest)
    if seen.is_paper:  # print leaks into the finest detail, and blank paper keeps half of its noise
        noise = noise._replace(
            read=min(noise.read, 4 * white_level(sample[None], None).item() ** 2)
        )
    return seen._replace(noise=noise)


def _unclipped(image: Tensor, seen: Observation) -> Tensor:
    """A page would have nothing left but its print."""
    if seen.clipping is None or seen.is_paper:
        return image
    return image.masked_fill(image >= seen.clipping, math.nan)


def flat_kernel(kernel: Tensor) -> Tensor:
    """``(h, w)``: that of the mean of the colours, or of the sum of the slices."""
    return kernel[0].sum(0) if kernel.ndim == 4 else kernel.mean(0) if kernel.ndim == 3 else kernel


def _find_defects(seen: Observation, job: Job) -> np.ndarray:
    assert job.kernel is not None
    found = np.zeros(seen.source.shape, bool)
    if min(seen.source.shape[-3:-1]) < 5:
        return found
    kernels = job.kernel.reshape(-1, *job.kernel.shape[-2:])
    sharpest = kernels[kernels.flatten(1).amax(1).argmax()].numpy()
    # Whatever JPEG or rounding has left of the noise, a small step of 8 bits is no defect.
    noise = seen.noise.at_least(_OF_BYTES * (seen.source.dtype == np.uint8))
    for index in np.ndindex(seen.source.shape[:-3]):
        for color, plane in enumerate(seen.read(index).numpy()):
            lines = unmeasured.find_dead_lines(plane, noise)
            hot = unmeasured.find_hot(unmeasured.bridged(plane, lines), sharpest, noise)
            found[*index, ..., color] = lines | hot
    return found


def _is_coarse(image: Tensor, level: float) -> bool:
    """Whether the colours' noise at half the size is not what white noise would leave."""
    if image.ndim > 3 or len(image) != 3 or min(image.shape[1:]) < 32:
        return False
    colors = F.avg_pool2d(image[None, :, :256, :256].diff(dim=1), 2) / math.sqrt(2)
    return not 0.5 * level < 2 * white_level(colors, None).item() < 1.3 * level


def _with_errors(seen: Observation, job: Job, observer: Observer) -> Observation:
    """The noise that the caller states or JPEG has added, and the kernel's error."""
    assert job.kernel is not None and seen.lowest is not None
    noise, middle, compression = seen.noise, seen.middle(), 0.0
    if isinstance(job.sigma, float):
        noise = NoiseCurve(0.0, (job.sigma / seen.range.span) ** 2, seen.lowest)
    if middle.ndim == 3:
        compression = compression_level(middle)
    if job.sigma is None and compression**2 > noise.read:
        text = "the picture has been through JPEG, whose errors are counted as noise"
        observer.note(Note(text, "sigma", "auto", doubtful=False))
        noise = noise.at_least(compression)
    projection = _unclipped(middle, seen).flatten(0, -3).mean(0)
    stray = stray_power(projection, flat_kernel(job.kernel))
    stray = max(0.0, stray - _OF_JPEG * compression)
    if stray > _WRONG:
        observer.note(
            Note(
                "the kernel does not fit: the picture has detail that this blur would have"
                " removed, so it is sharpened less. Check the kernel's size, angle and orientation"
            )
        )
    below = seen.scaled(0.0) - seen.lowest
    is_signed = below > _SIGNED + 8 * math.sqrt(seen.noise.read)
    return seen._replace(
        noise=noise.scaled(job.strength),
        is_white=not compression and not _is_coarse(middle, seen.level()),
        distrust=min(max(2 * (stray - _WRONG), 0), 0.7),
        kernel_error=math.sqrt(USUAL_ERROR**2 + stray),
        lowest=None if is_signed else seen.lowest,
    )
