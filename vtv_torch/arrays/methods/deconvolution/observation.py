"""What is measured on a blurred picture or volume, once for all its tiles."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ....estimation import unmeasured
from ....estimation.jpeg import compression_level
from ....estimation.kernel_error import USUAL_ERROR, stray_power
from ....estimation.noise_curve import NoiseCurve, fit_noise_curve
from ....estimation.white_noise import white_level
from ....layer import VTVSplitBregman
from ...image import Pixels, either
from ...measuring import range_for
from ...models import Solver
from ...ranges import Range, to_tensor
from ...report import note
from ...request import Sigma
from ..base import has_data

_SAMPLE = 2_000_000  # values that a measurement reads, at most
_SIGNED = 0.05  # of the range: data that go further below zero are signed, and not merely noisy
_PAPER = 0.2  # a picture with more than this share of clipped pixels is a page
_OF_BYTES = 3 / 255  # whatever JPEG or rounding has left of the noise, so small a step is no defect
_WRONG = 0.25  # the stray power of a kernel that is plainly wrong
_OF_JPEG = 6.0  # the stray power that compression alone can show, over its level
JPEG_AS_NOISE = "the picture has been through JPEG, whose errors are counted as noise"


class Observation(NamedTuple):
    """All values are on ``range``."""

    range: Range
    clipping: float | None = None  # what is this bright may have been brighter
    lowest: float | None = None  # the scene's bound
    noise: NoiseCurve = NoiseCurve(0.0, 0.0)
    mean: float = 0.0  # of the brightness
    is_paper: bool = False  # whether much of it is clipped, as a white page is
    is_white: bool = True  # whether neighbouring pixels have independent noise
    kernel_error: float = USUAL_ERROR
    distrust: float = 0.0  # the share of the kernel that is better not undone

    @property
    def level(self) -> float:
        """The noise's standard deviation at the mean brightness."""
        return self.noise.variance(torch.tensor(self.mean)).sqrt().item()

    def scaled(self, value: Any) -> Any:
        return (value - self.range.black) / self.range.span

    def read(self, image: Pixels) -> Tensor:
        """``(colours, [D,] H, W)``, with NaN for what is missing."""
        values = to_tensor(image.source, self.range)
        if (missing := either(image.missing())) is not None:
            values.masked_fill_(torch.from_numpy(missing).movedim(-1, 0), math.nan)
        return values

    def sample(self, image: Pixels) -> Tensor:
        """Evenly spread slices, or bands of rows."""
        return self.read(image.bands(_SAMPLE, 1 if len(image.size) > 2 else 128))

    def middle(self, image: Pixels, side: int = 1024) -> Tensor:
        return self.read(image.middle(side))


def observe(image: Pixels, kernel: Tensor, layer: Solver) -> tuple[Pixels, Observation] | None:
    """With all that holds no measurement marked as missing. ``None`` if it is all nodata."""
    if (found := _without_fill(image)) is None:
        return None
    seen = _measured(found, layer)
    if (defects := _find_defects(found, kernel, seen)).any():
        note("hot or dead pixels, which are sharper than the blur allows, are filled")
        found = found.replace(holes=either(found.holes, defects))
        seen = _measured(found, layer)
    return found, seen


def screened(block: Pixels, kernel: Tensor, seen: Observation) -> Pixels | None:
    """The same marks for a block, by what was measured on the whole."""
    found = _without_fill(block)
    return found and found.replace(holes=either(found.holes, _find_defects(found, kernel, seen)))


def _without_fill(image: Pixels) -> Pixels | None:
    """A constant fill is nodata. Its rim is a hole, since interpolation may have mixed the two."""
    given, holes = image.holes, either(image.holes, image.not_finite())
    image = image.replace(holes=holes, nodata=either(image.nodata))
    if not has_data(image, holes):
        return None
    fill, missing = unmeasured.find_fill(image.source), image.missing()
    if fill is not None and missing is not None:
        fill &= ~missing.all(-1)
        fill = fill if fill.any() and not (fill | missing.any(-1)).all() else None
    if fill is None:
        return image
    note(f"{fill.mean():.1%} of it is a constant fill, which is not read and stays as it is")
    rim, fill = unmeasured.grown(fill)[..., None], fill[..., None]
    nodata = either(image.nodata, fill if given is None else fill & ~given)
    return image.replace(holes=either(holes, rim), nodata=nodata)


def _measured(image: Pixels, layer: Solver) -> Observation:
    """The range, the limits and the noise of what is read."""
    source, missing = image.source, image.missing()
    values = source if missing is None else source[~np.broadcast_to(missing, source.shape)]
    seen = Observation(range_for(image, layer if isinstance(layer, VTVSplitBregman) else None))
    lowest, level = seen.scaled(min(0.0, float(values.min()))), unmeasured.clipping_level(values)
    sample, clipping = seen.sample(image), None if level is None else seen.scaled(level)
    is_paper = clipping is not None and bool((sample >= clipping).float().mean() > _PAPER)
    seen = Observation(
        seen.range, clipping, lowest, mean=sample.nanmean().item(), is_paper=is_paper
    )
    noise = fit_noise_curve(_unclipped(sample, seen), lowest)
    if is_paper:  # print leaks into the finest detail, and blank paper keeps half of its noise
        most = 4 * white_level(sample[None], None).item() ** 2
        noise = noise._replace(read=min(noise.read, most))
    return seen._replace(noise=noise)


def _unclipped(image: Tensor, seen: Observation) -> Tensor:
    """With NaN for clipped pixels, which have no noise. A page would keep only its print."""
    if seen.clipping is None or seen.is_paper:
        return image
    return image.masked_fill(image >= seen.clipping, math.nan)


def flat_kernel(kernel: Tensor) -> Tensor:
    """``(h, w)``: that of the mean of the colours, or of the sum of the slices."""
    return kernel[0].sum(0) if kernel.ndim == 4 else kernel.mean(0)


def _find_defects(image: Pixels, kernel: Tensor, seen: Observation) -> np.ndarray:
    found = np.zeros(image.source.shape, bool)
    if min(image.size[-2:]) < 5:
        return found
    kernels = kernel.flatten(0, -3)
    sharpest = kernels[kernels.flatten(1).amax(1).argmax()].numpy()
    noise = seen.noise.at_least(_OF_BYTES * (image.source.dtype == np.uint8))
    for index in np.ndindex(image.size[:-2]):
        for color, plane in enumerate(seen.read(image.cut(index)).numpy()):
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


def with_errors(
    image: Pixels, seen: Observation, kernel: Tensor, sigma: Sigma, strength: float
) -> Observation:
    """The noise that the caller states or JPEG has added, and the kernel's error."""
    assert seen.lowest is not None
    noise, middle, compression = seen.noise, seen.middle(image), 0.0
    if isinstance(sigma, float):
        noise = NoiseCurve(0.0, (sigma / seen.range.span) ** 2, seen.lowest)
    if middle.ndim == 3:
        compression = compression_level(middle)
    if sigma is None and compression**2 > noise.read:
        note(JPEG_AS_NOISE, "sigma", "auto")
        noise = noise.at_least(compression)
    projection = _unclipped(middle, seen).flatten(0, -3).mean(0)
    stray = stray_power(projection, flat_kernel(kernel))
    stray = max(0.0, stray - _OF_JPEG * compression)
    if stray > _WRONG:
        note(
            "the kernel does not fit: the picture has detail that this blur would have removed,"
            " so it is sharpened less. Check the kernel's size, angle and orientation",
            doubtful=True,
        )
    below = seen.scaled(0.0) - seen.lowest
    is_signed = below > _SIGNED + 8 * math.sqrt(seen.noise.read)
    return seen._replace(
        noise=noise.scaled(strength),
        is_white=not compression and not _is_coarse(middle, seen.level),
        distrust=min(max(2 * (stray - _WRONG), 0), 0.7),
        kernel_error=math.sqrt(USUAL_ERROR**2 + stray),
        lowest=None if is_signed else seen.lowest,
    )
