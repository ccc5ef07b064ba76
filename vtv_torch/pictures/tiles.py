"""Restore a large image tile by tile, in bounded memory."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import noise
from ..common.checks import check_count
from ..model.survey import Survey
from ..solver import Problem
from ..solver.batch import Batch

TILE = 1008  # with the open boundary's margin, a fast size for the FFT
_OVERLAP = 32
_OVERLAP_OF_SCALES = 48  # coarse scales see further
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


def _halvings(layer: Any) -> int:
    """A meter's layer halves once for each scale: the coarsest takes its brightness from below."""
    return layer.settings.scales if getattr(layer, "meter", None) is not None else 0


def default_overlap(kernel: Tensor | None, observed: Tensor | None, layer: Any = None) -> int:
    """How much context a tile needs on each side for its seams not to show."""
    blur = 0 if kernel is None else _OVERLAP + 2 * max(kernel.shape[-2:])
    reach = _OVERLAP_OF_SCALES if _halvings(layer) > 1 else _OVERLAP
    return reach + blur + (0 if observed is None else 3 * _hole_radius(observed))


def _spans(size: int, tile: int, overlap: int, grain: int) -> list[tuple[slice, slice, slice]]:
    overlap = -(-overlap // grain) * grain
    tile = max(tile, 4 * overlap, 4 * grain - 3)
    count = 1 if size <= tile else -((2 * overlap - size) // (tile - grain + 1 - 2 * overlap))
    inner = size - 2 * overlap
    cuts = [0, *((overlap + inner * i // count) // grain * grain for i in range(1, count)), size]
    spans = []
    for start, stop in itertools.pairwise(cuts):
        first, last = max(start - overlap, 0), min(stop + overlap, size)
        spans.append((slice(first, last), slice(start - first, stop - first), slice(start, stop)))
    return spans


def tiles(height: int, width: int, tile: int, overlap: int, grain: int = 1) -> list[Tile]:
    """Even tiles of at most ``tile`` pixels a side, or four overlaps if that is more.

    Each begins at a multiple of ``grain``.
    """
    check_count(tile, "tile")
    check_count(overlap, "overlap", least=0)
    pairs = itertools.product(*(_spans(side, tile, overlap, grain) for side in (height, width)))
    return [Tile(*zip(rows, columns, strict=True)) for rows, columns in pairs]


def _is_periodic(layer: Any) -> bool:
    return getattr(getattr(layer, "options", None), "boundary", "open") != "open"


def plan_tiles(layer: Any, size: Sequence[int], tile: int, overlap: int) -> list[Tile]:
    """Tiles that halve as the whole picture does. A periodic picture is one tile."""
    tile = max(size) if _is_periodic(layer) else tile
    return tiles(size[0], size[1], tile, overlap, grain=2 ** _halvings(layer))


def walk(
    layer: Callable[..., Tensor],
    parts: list[Tile],
    read: Callable[[Window], Problem],
    sigma: Callable[[Window], Any],
) -> Iterator[tuple[Window, Tensor, Tensor]]:
    """Restore each tile. Yield where it belongs, and what stands there before and after."""
    for source, keep, target in parts:
        image, kernel, mask = read(source)
        with torch.no_grad():
            restored = layer(image, sigma(source), kernel, mask)
        yield target, image[..., *keep], restored[..., *keep]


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
        sigma: As for the layer. The noise is measured once, on the whole image.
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
    if _is_periodic(layer):
        raise ValueError("layer must have boundary='open': a tile is not periodic")
    batch = Batch(image, split_complex=True)
    kernel, mask, size = batch.kernel(kernel), batch.mask(mask), image.shape[-2:]
    with torch.no_grad():
        found = noise.resolve(sigma, batch, mask, layer)
    if overlap is None:
        overlap = default_overlap(kernel, None if mask is None else mask.all(1).all(0), layer)

    def cut(x: Any, window: Window) -> Any:
        if isinstance(x, Survey):
            return x._replace(gain=cut(x.gain, window))
        flat = x is None or x.shape[-2:] == (1, 1) != size
        return x if flat else x.expand(-1, -1, *size)[..., *window]

    def read(window: Window) -> Problem:
        return Problem(batch.image[..., *window], kernel, cut(mask, window))

    result, parts = torch.empty_like(batch.image), plan_tiles(layer, size, tile, overlap)
    for window, _, part in walk(layer, parts, read, lambda window: cut(found, window)):
        result[..., *window] = part
    return batch.restore(result)
