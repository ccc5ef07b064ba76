"""Restore a large image tile by tile, in bounded memory."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import noise
from ..common.checks import check_count
from ..solver.batch import Batch

TILE = 1008  # with the open boundary's margin, a fast size for the FFT
_OVERLAP = 32
_CELL = 16  # the grain at which holes are measured

Window = tuple[slice, slice]


class Tile(NamedTuple):
    source: Window  # the part of the image to restore
    keep: Window  # the part of that result to keep
    target: Window  # where that goes


def _hole_radius(observed: Tensor) -> int:
    """About how far a missing pixel of ``(H, W)`` can be from an observed one."""
    rows = torch.stack([band.any(0) for band in observed.split(_CELL)])
    near = F.max_pool2d(rows[None].float(), (1, _CELL), ceil_mode=True)
    radius = 0
    while near.any() and not near.all():
        near, radius = F.max_pool2d(near, 3, 1, 1), radius + _CELL
    return radius


def default_overlap(kernel: Tensor | None, observed: Tensor | None) -> int:
    """How much context a tile needs on each side for its seams not to show."""
    blur = 0 if kernel is None else _OVERLAP + 2 * max(kernel.shape[-2:])
    return _OVERLAP + blur + (0 if observed is None else 3 * _hole_radius(observed))


def _spans(size: int, tile: int, overlap: int) -> list[tuple[slice, slice, slice]]:
    tile = max(tile, 4 * overlap)
    count = 1 if size <= tile else -((2 * overlap - size) // (tile - 2 * overlap))
    inner = size - 2 * overlap
    cuts = [0, *(overlap + inner * i // count for i in range(1, count)), size]
    spans = []
    for start, stop in itertools.pairwise(cuts):
        first, last = max(start - overlap, 0), min(stop + overlap, size)
        spans.append((slice(first, last), slice(start - first, stop - first), slice(start, stop)))
    return spans


def tiles(height: int, width: int, tile: int, overlap: int) -> list[Tile]:
    """Even tiles of at most ``tile`` pixels a side, or four overlaps if that is more."""
    check_count(tile, "tile")
    check_count(overlap, "overlap", least=0)
    pairs = itertools.product(_spans(height, tile, overlap), _spans(width, tile, overlap))
    return [Tile(*zip(rows, columns, strict=True)) for rows, columns in pairs]


def restore_tiled(
    layer: Callable[..., Tensor],
    image: Tensor,
    sigma: Any = None,
    kernel: Tensor | None = None,
    mask: Tensor | None = None,
    *,
    tile: int = TILE,
    overlap: int | None = None,
) -> Tensor:
    """``layer(image, sigma, kernel, mask)``, computed in overlapping tiles and without gradients.

    Args:
        layer: A `VTVSplitBregman` with an open boundary.
        image: ``(..., H, W)``.
        sigma: As for the layer. ``"auto"`` is estimated once, from the whole image.
        kernel: As for the layer.
        mask: As for the layer.
        tile: The largest side of a tile, overlap included.
        overlap: The context on each side of a tile. The default grows with the kernel and with the
            largest hole.

    Example:
        >>> from vtv_torch import VTVSplitBregman
        >>> restore_tiled(VTVSplitBregman(), torch.rand(300, 200), sigma=0.1, tile=128).shape
        torch.Size([300, 200])
    """
    if getattr(getattr(layer, "options", None), "boundary", "open") != "open":
        raise ValueError("layer must have boundary='open': a tile is not periodic")
    batch = Batch(image)
    kernel, mask = batch.kernel(kernel), batch.mask(mask)
    sigma = noise.resolve(sigma, batch, mask, layer)
    if overlap is None:
        overlap = default_overlap(kernel, None if mask is None else mask.all(1).all(0))

    def cut(x: Tensor | None, window: Window) -> Tensor | None:
        flat = x is None or x.shape[-2:] == (1, 1) != image.shape[-2:]
        return x if x is None or flat else x.expand(-1, -1, *image.shape[-2:])[..., *window]

    result = torch.empty_like(batch.image)
    with torch.no_grad():
        for source, keep, target in tiles(image.shape[-2], image.shape[-1], tile, overlap):
            part = layer(batch.image[..., *source], cut(sigma, source), kernel, cut(mask, source))
            result[..., *target] = part[..., *keep]
    return batch.restore(result)
