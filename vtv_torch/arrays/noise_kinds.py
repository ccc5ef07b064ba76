"""Fit a `NoiseModel` to a picture whose noise may be of any kind."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation import enlargement, evidence, jpeg
from ..estimation.noise_statistics import NoiseStatistics, flattest_only, noise_statistics, position
from ..estimation.variance import WhiteNoise, fit_white
from . import report
from .models import FOR_A_CAMERA, FOR_ANY_NOISE, FOR_WHITE_NOISE, load_model
from .profile import NoiseModel
from .ranges import bulk, byte_range

_TONES = np.array([0.1, 0.3, 0.6])  # at which the meter is read
_UNDER_JPEG = 1.5  # times its errors: stronger noise is the meter's to remove, with the blocks
_OF_A_CAMERA = 0.6  # the fineness of its grain, at most
_RELATED = 0.5  # the least correlation of channels that are restored as their principal components
_EMPTY = 0.01  # a channel with less of the strongest noise than this is empty
_ROUNDING = 1e-6  # of the range: so little is the rounding of float32
_HEADROOM = 1.5  # white is at most this many times the brightest parts of a dark picture
_WEAKER = 0.6  # on σ
_CLIPPED = 0.001  # of the values
_LEVELS = 256  # a picture with more is no drawing, and has not come straight from a JPEG
_TRACE, _UNREAD = 1e-5, 0.1  # of the range; and of the flat blocks' detail


def _has_few_levels(image: Tensor) -> bool:
    some = image[:, :: max(1, image.numel() // 250_000)]
    return len(np.unique(some[some.isfinite()].numpy())) <= _LEVELS


def _statistics(image: Tensor) -> NoiseStatistics:
    missing = image.isnan()[None]
    mask = ~missing if missing.any() else None
    return noise_statistics(image[None].masked_fill(missing, 0), mask, len(image) == 3)


def statistics_of(image: Tensor) -> NoiseStatistics:
    """For the meter, of ``(1 or 3, H, W)`` in which NaN is missing.

    The meter takes blocks with no diagonal detail for a drawing, and reads no noise. With many
    levels they are a compressed scan's, so all but constant areas then get a trace of such detail.
    """
    found = _statistics(image)
    is_read = _reading(found, len(image) == 3).max() > _UNREAD * found.level.item()
    if is_read or _has_few_levels(image):
        return found
    highest, lowest = (k * F.max_pool2d(k * image, 4, ceil_mode=True) for k in (1, -1))
    varies = (highest > lowest).repeat_interleave(2, 1).repeat_interleave(2, 2)
    corners = (image := image.clone())[:, ::2, ::2]
    corners += _TRACE * varies[:, : corners.shape[1], : corners.shape[2]]
    return _statistics(image)


def _meter(statistics: NoiseStatistics, is_color: bool) -> Any:
    meter: Any = load_model(FOR_ANY_NOISE[is_color]).meter
    return meter(statistics)


def _reading(statistics: NoiseStatistics, is_color: bool) -> np.ndarray:
    estimate = _meter(statistics, is_color)
    sigmas = (estimate.curves[0, 0, 0, 0].exp() * estimate.sigma[0, 0, 0]).numpy()
    knots = position(torch.from_numpy(_TONES), statistics.black.item()).numpy()
    return np.interp(knots, range(len(sigmas)), sigmas)


def _as_white(image: Tensor, fits: list[WhiteNoise | None], period: int) -> list[NoiseModel | None]:
    """With a constant, a linear and a quadratic variance; and the best, varying over the frame."""
    shapes, levels = [], []
    for fit in filter(None, fits):
        misfits, fitted = zip(*fit.curves(), strict=True)
        best = fitted[misfits.index(min(misfits))]
        shapes.append([*fitted, best])
        levels.append(fit.level(best))
    if not all(fits) or min(levels) < max(_EMPTY * max(levels), _ROUNDING):
        return [None] * 4
    top = min(1.0, _HEADROOM * max(bulk(image.numpy())[1], *levels))
    common = NoiseModel(image.new_zeros(()), period=period, top=top)
    if period > 1:
        planes = F.pixel_unshuffle(_whole_cells(image, period), period)
        common = common._replace(model=FOR_WHITE_NOISE.gray, basis=_principal(planes))
    return [
        common._replace(level=curves if len(curves) > 1 else curves[0], varies=k == 3)
        for k, curves in enumerate(zip(*shapes, strict=True))
    ]


def _as_grain(statistics: NoiseStatistics, is_color: bool) -> NoiseModel | None:
    if not (level := statistics.level.item()):
        return None
    # A camera has smoothed its finest noise away, and what is left takes fewer iterations.
    is_smoothed = is_color and enlargement.fineness(statistics) < _OF_A_CAMERA
    is_camera = is_smoothed and _reading(statistics, True).max() > level / 3
    return NoiseModel(statistics, FOR_A_CAMERA.color if is_camera else None)


def descriptions(
    image: Tensor, statistics: NoiseStatistics | None = None, period: int = 1
) -> tuple[np.ndarray, list[NoiseModel | None]]:
    """The evidence, and each description of the noise, or ``None`` where one is not possible.

    Four are of white noise. Two are the meter's: from all blocks, and from the flattest alone. A
    mosaic has a weaker white one in their place, since its detail passes for noise more easily.
    """
    fits, is_color = [fit_white(plane, period) for plane in image], len(image) == 3
    each = [evidence.of_fit(*pair) for pair in zip(fits, image, strict=True)]
    white = _as_white(image, fits, period)
    if period > 1:
        weaker = (best := white[-1]) and best._replace(
            level=best.curves[0].scaled(_WEAKER), varies=False
        )
        return np.append(each[0], [period, period == 2, period % 2]), [*white, weaker]
    own = evidence.of_channels(image, each) if is_color else each[0]
    statistics = statistics or statistics_of(image)
    both = statistics, flattest_only(statistics)
    metered = evidence.of_meter(statistics, [_meter(x, is_color) for x in both])
    return np.concatenate([own, metered]), white + [_as_grain(x, is_color) for x in both]


def _whole_cells(image: Tensor, period: int) -> Tensor:
    return image[:, : image.shape[1] // period * period, : image.shape[2] // period * period]


def _principal(planes: Tensor) -> Tensor:
    """The rotation of ``(C, H, W)`` into the principal components of its gradients."""
    details = torch.cat([planes.diff(dim=axis).flatten(1) for axis in (1, 2)], 1)
    details = details.nan_to_num(0, 0, 0)
    axes = torch.linalg.eigh((details @ details.T).double())[1].flip(1).T
    return (axes * axes.sum(1, keepdim=True).sign().add(0.5).sign()).to(planes)


def apart(image: Tensor) -> NoiseModel:
    """RGB as three grey pictures, each with its own range and noise."""
    is_related = evidence.correlations(image, 6).min() > _RELATED
    basis = _principal(image) if is_related else torch.eye(3, dtype=image.dtype, device="cpu")
    planes = torch.einsum("kc,chw->khw", basis, image)
    low, high = image.new_tensor([bulk(x.numpy()) for x in planes]).T
    span = (high - low).clamp_min(1e-4 * (high - low).max() + 1e-20)
    parts = tuple(_weighed(x[None]) for x in (planes - low[:, None, None]) / span[:, None, None])
    basis = torch.cat([basis, -low[:, None]], 1) / span[:, None]
    return NoiseModel(image.new_zeros(()), basis=basis, parts=parts)


def _weighed(
    image: Tensor, statistics: NoiseStatistics | None = None, period: int = 1, is_sure: bool = False
) -> NoiseModel:
    is_color = len(image) == 3
    features, found = descriptions(image, statistics, period)
    possible = [x is not None for x in found] + [True] * is_color
    best, share = evidence.decide(
        features, "mosaic" if period > 1 else ("gray", "color")[is_color], possible, is_sure
    )
    if not any(possible) or not share:
        return NoiseModel(image.new_zeros(()), period=period, share=0.0)
    return checked([*found, None][best] or apart(image), image)._replace(share=share)


def checked(noise: NoiseModel, image: Tensor) -> NoiseModel:
    """It keeps its flux, unless it is a photograph in 8 bits whose noise was clipped at black.

    That has lifted the means of its colours, which the meter has learned to undo.
    """
    undoes = len(image) == 3 and isinstance(noise.level, NoiseStatistics)
    values = image[:, ::4, ::2].numpy()
    is_clipped = undoes and np.mean(values == 0) > _CLIPPED and byte_range(values, None)
    return noise._replace(keeps_flux=not is_clipped)


def find_noise(
    bands: Tensor, middle: Tensor, corner: tuple[int, int], period: int, is_sure: bool
) -> NoiseModel:
    """From samples ``(1 or 3, H, W)`` on [0, 1]: bands of rows, and a square at ``corner``.

    It ``is_sure`` to have noise if it is seen through windows, which were fitted to that.
    """
    is_color = len(bands) == 3

    def note(text: str) -> None:
        report.note(text, "model", FOR_ANY_NOISE[is_color])

    if period > 1:
        return _weighed(bands, None, period, is_sure)
    if (repeats := enlargement.repetition(middle)) > 1:
        note("its pixels are repeated, so it is restored at its first size")
        return _weighed(enlargement.without_repeats(middle)[0])._replace(repeats=repeats)
    statistics = statistics_of(bands)
    steps = jpeg.find_coarse(middle) if _has_few_levels(middle) else None
    if steps is not None and _reading(statistics, is_color).mean() < _UNDER_JPEG * steps.sigma:
        note("it is a coarse JPEG, whose blocks and ringing are removed")
        steps = steps._replace(top=steps.top + corner[0], left=steps.left + corner[1])
        return NoiseModel(
            torch.tensor(steps.sigma), FOR_WHITE_NOISE[is_color], jpeg=steps, keeps_flux=True
        )
    coarse = (
        None if middle.isnan().any() else enlargement.find_factor(middle, statistics, statistics_of)
    )
    if coarse is not None:
        factor, statistics = coarse
        note(f"its grain is coarse, so it is restored {factor:g} times smaller")
        share = _weighed(enlargement.reduced(middle, factor), statistics).share
        return NoiseModel(statistics, enlargement=factor, share=share, keeps_flux=True)
    noise = _weighed(bands, statistics, 1, is_sure)
    if noise.parts:
        note("its channels are unlike a photograph's, so they are restored apart")
    return noise
