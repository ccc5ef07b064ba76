"""Fit a `NoiseModel` to a picture whose noise may be of any kind."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation import enlargement, evidence, jpeg
from ..estimation.noise_statistics import NoiseStatistics, noise_statistics, position
from ..estimation.variance import fit_white
from . import report
from .models import FOR_A_CAMERA, FOR_ANY_NOISE, FOR_WHITE_NOISE, load_model
from .profile import NoiseModel
from .ranges import bulk

_TONES = np.array([0.1, 0.3, 0.6])  # at which the meter is read
_UNDER_JPEG = 1.5  # times its errors: stronger noise is the meter's to remove, with the blocks
_OF_A_CAMERA = 0.6  # the fineness of its grain, at most
_RELATED = 0.5  # the least correlation of channels that are restored as their principal components
_CLIPPED = 0.001  # of the values
_LEVELS = 256  # a picture with more has not come straight from a JPEG


def statistics_of(image: Tensor) -> NoiseStatistics:
    """For the meter, of ``(1 or 3, H, W)`` in which NaN is missing."""
    missing = image.isnan()[None]
    mask = ~missing if missing.any() else None
    return noise_statistics(image[None].masked_fill(missing, 0), mask, len(image) == 3)


def _meter(statistics: NoiseStatistics, is_color: bool) -> Any:
    meter: Any = load_model(FOR_ANY_NOISE[is_color]).meter
    return meter(statistics)


def _reading(statistics: NoiseStatistics, is_color: bool) -> np.ndarray:
    estimate = _meter(statistics, is_color)
    sigmas = (estimate.curves[0, 0, 0, 0].exp() * estimate.sigma[0, 0, 0]).numpy()
    knots = position(torch.from_numpy(_TONES), statistics.black.item()).numpy()
    return np.interp(knots, range(len(sigmas)), sigmas)


def descriptions(
    image: Tensor, statistics: NoiseStatistics, period: int = 1
) -> tuple[np.ndarray, list[NoiseModel | None]]:
    """The evidence; and the noise as white and even, as white and varying, and as the meter's."""
    fits, is_color = [fit_white(plane, period) for plane in image], len(image) == 3
    each = [evidence.of_fit(*pair) for pair in zip(fits, image, strict=True)]
    estimate = _meter(statistics, is_color)
    metered = evidence.of_meter(statistics, estimate.sigma, estimate.embedding) * (period == 1)
    own = evidence.of_channels(image, each) if is_color else np.append(each[0], period - 1)
    white = grain = None
    if all(fits):
        curves = tuple(fit.curve() for fit in fits if fit)
        white = NoiseModel(curves if is_color else curves[0], period=period)
    if white is not None and period > 1:
        planes = F.pixel_unshuffle(_whole_cells(image, period), period)
        white = white._replace(model=FOR_WHITE_NOISE.gray, basis=_principal(planes))
    if period == 1 and statistics.level.item():
        # A camera has smoothed its finest noise away, and what is left takes fewer iterations.
        is_smoothed = is_color and enlargement.fineness(statistics) < _OF_A_CAMERA
        is_camera = is_smoothed and _reading(statistics, True).max() > statistics.level.item() / 3
        grain = NoiseModel(statistics, FOR_A_CAMERA.color if is_camera else None)
    return np.concatenate([own, metered]), [white, white and white._replace(varies=True), grain]


def _whole_cells(image: Tensor, period: int) -> Tensor:
    return image[:, : image.shape[1] // period * period, : image.shape[2] // period * period]


def _principal(planes: Tensor) -> Tensor:
    """The rotation of ``(C, H, W)`` into the principal components of its gradients."""
    details = torch.cat([planes.diff(dim=axis).flatten(1) for axis in (1, 2)], 1).nan_to_num(
        0, 0, 0
    )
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
    image: Tensor, statistics: NoiseStatistics | None = None, period: int = 1
) -> NoiseModel:
    is_color = len(image) == 3
    features, found = descriptions(image, statistics or statistics_of(image), period)
    possible = [x is not None for x in found] + [True] * is_color
    best, share = evidence.decide(features, is_color, possible)
    if not any(possible) or not share:
        return NoiseModel(image.new_zeros(()), period=period, share=0.0)
    noise = [*found, None][best] or apart(image)
    # Clipping has shifted the mean of a camera's colours, which the meter undoes.
    is_clipped = is_color and ((image == 0) | (image == 1)).float().mean() > _CLIPPED
    return noise._replace(share=share, keeps_flux=not (is_clipped and noise is found[-1]))


def find_noise(bands: Tensor, middle: Tensor, corner: tuple[int, int], period: int) -> NoiseModel:
    """From samples ``(1 or 3, H, W)`` on [0, 1]: bands of rows, and a square at ``corner``."""
    is_color = len(bands) == 3

    def note(text: str) -> None:
        report.note(text, "model", FOR_ANY_NOISE[is_color])

    if period > 1:
        return _weighed(bands, period=period)
    if (repeats := enlargement.repetition(middle)) > 1:
        note("its pixels are repeated, so it is restored at its first size")
        return _weighed(enlargement.without_repeats(middle)[0])._replace(repeats=repeats)
    statistics, some = statistics_of(bands), middle[:, ::2, ::2]
    is_bytes = len(np.unique(some[some.isfinite()].numpy())) <= _LEVELS
    steps = jpeg.find_coarse(middle) if is_bytes else None
    if steps is not None and _reading(statistics, is_color).mean() < _UNDER_JPEG * steps.sigma:
        note("it is a coarse JPEG, whose blocks and ringing are removed")
        steps = steps._replace(top=steps.top + corner[0], left=steps.left + corner[1])
        return NoiseModel(torch.tensor(steps.sigma), FOR_WHITE_NOISE[is_color], jpeg=steps)
    coarse = (
        None if middle.isnan().any() else enlargement.find_factor(middle, statistics, statistics_of)
    )
    if coarse is not None:
        factor, statistics = coarse
        note(f"its grain is coarse, so it is restored {factor:g} times smaller")
        share = _weighed(enlargement.reduced(middle, factor), statistics).share
        return NoiseModel(statistics, enlargement=factor, share=share)
    noise = _weighed(bands, statistics)
    if noise.parts:
        note("its channels are unlike a photograph's, so they are restored apart")
    return noise
