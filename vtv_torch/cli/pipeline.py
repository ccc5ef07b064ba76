"""Restore one `Picture` in its own type and range, converting a tile at a time."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..io.picture import Picture, cast
from ..layer import VTVSplitBregman
from ..noise import estimate_sigma
from ..pictures.tiles import default_overlap, tiles
from .options import default_model

_NOISE_SAMPLE = 4_000_000  # values that the noise estimate reads, at most


@dataclasses.dataclass(frozen=True)
class Job:
    """What to do to each picture. The kernel and the mask refer to it as a viewer shows it."""

    model: VTVSplitBregman | None
    sigma: float | None  # in the file's units
    kernel: Tensor | None
    observed: Tensor | None
    tile: int


def restore_picture(
    picture: Picture, job: Job, advance: Callable[[float], None]
) -> tuple[Picture, list[float]]:
    """The result, and each plane's noise level. ``advance`` is told each share that is done."""
    result = dataclasses.replace(picture, pixels=picture.pixels.copy())
    sources, targets = picture.upright(picture.colors), result.upright(result.colors)
    if picture.is_gray():
        sources = sources[..., :1]
    color = sources.shape[-1] == 3
    model = default_model(job.kernel is not None, color) if job.model is None else job.model
    _check(sources.shape[1:], model, job)
    scale, levels = _Scale(picture, sharpens=job.kernel is not None), []

    for source, target in zip(sources, targets, strict=True):
        observed = _observed(source, job.observed)
        sigma = _estimate(source, observed, scale) if job.sigma is None else job.sigma / scale.span
        levels.append(sigma * scale.span)
        height, width = source.shape[:2]
        tile = job.tile if model.options.boundary == "open" else max(height, width)
        parts = tiles(height, width, tile, default_overlap(job.kernel, observed))
        for part in parts:
            mask = (
                None if observed is None or observed[part.source].all() else observed[part.source]
            )
            before = scale.to_tensor(source[part.source])
            after = model(before, sigma, job.kernel, mask)
            if not after.isfinite().all():
                raise ValueError("its values span too wide a range to restore in float32")
            kept = (x[:, *part.keep] for x in (before, after))
            target[part.target] = scale.from_tensor(source[part.target], *kept)
            advance(1 / len(parts) / len(sources))
    return result, levels


def _check(shape: tuple[int, ...], model: VTVSplitBregman, job: Job) -> None:
    height, width, channels = shape
    size = f"the picture's {width}×{height}"
    if model.channels not in (None, channels):
        raise ValueError(f"the model takes {model.channels} channels, and this has {channels}")
    if job.observed is not None and job.observed.shape != (height, width):
        raise ValueError(f"the mask is {job.observed.shape[1]}×{job.observed.shape[0]}, not {size}")
    if job.kernel is not None and (job.kernel.shape[0] > height or job.kernel.shape[1] > width):
        raise ValueError(
            f"the kernel, {job.kernel.shape[1]}×{job.kernel.shape[0]}, is larger than {size}"
        )


def _observed(plane: np.ndarray, given: Tensor | None) -> Tensor | None:
    """The given mask, less the pixels that are not finite."""
    if plane.dtype.kind != "f" or (finite := torch.from_numpy(np.isfinite(plane).all(-1))).all():
        return given
    observed = finite if given is None else finite & given
    if not observed.any():
        raise ValueError("it has no finite pixel to restore from")
    return observed


class _Scale:
    """Between a file's values ``(H, W, C)`` and the layer's ``(C, H, W)`` on about [0, 1]."""

    def __init__(self, picture: Picture, sharpens: bool) -> None:
        self.black, self.span = picture.value_range()
        colors = picture.colors
        finite = np.isfinite(colors) if colors.dtype.kind == "f" else True
        first = colors.flat[np.argmax(finite)]
        low, high = colors.min(where=finite, initial=first), colors.max(where=finite, initial=first)
        # Only deblurring has cause to leave the range of the data, and 12 bits stay 12 bits.
        ceiling = self.span if colors.dtype.kind == "u" and high <= self.span == 4095 else np.inf
        self.limits = (-np.inf, ceiling) if sharpens else (float(low), float(high))

    def to_tensor(self, values: np.ndarray) -> Tensor:
        scaled = (np.moveaxis(values, -1, 0).astype(np.float64) - self.black) / self.span
        return torch.from_numpy(np.ascontiguousarray(scaled)).float()

    def from_tensor(self, values: np.ndarray, before: Tensor, after: Tensor) -> np.ndarray:
        """``values`` that the layer left alone stay exact, whatever their precision."""
        restored = after.permute(1, 2, 0).double().numpy() * self.span + self.black
        unchanged = (before == after).permute(1, 2, 0).numpy()
        return np.where(unchanged, values, cast(restored.clip(*self.limits), values.dtype))


def _estimate(plane: np.ndarray, observed: Tensor | None, scale: _Scale) -> float:
    """The noise level, from bands of eight rows spread over the plane."""
    rows = np.arange(len(plane))
    rows = rows[rows // 8 % -(-plane.size // _NOISE_SAMPLE) == 0]
    mask = None if observed is None else observed[rows]
    return estimate_sigma(scale.to_tensor(plane[rows]), mask).item()
