"""Restore a large image tile by tile, in bounded memory."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import noise
from ..backends.buffers import reuse_buffers
from ..common.checks import check_count
from ..model.survey import Survey
from ..solver import Problem
from ..solver.batch import Batch

TILE = 1008  # with the open boundary's margin, a fast size for the FFT
_OVERLAP = 32  # at least
_OVERLAP_IN_COLOR = 48  # at least, since colour differences are smoothed from further away
_OVERLAP_OF_METERS = 48  # whose coarse scales pass on little from afar
_OVERLAP_IN_REACHES = 0.7  # the shipped models' seams are then under 0.002, at σ up to 75 of 255
_BLOCK, _OVERLAP_OF_BLOCKS = 104, 12  # the side of a cube of the most voxels for a 3-D layer
_CELL = 16  # the grain at which holes are measured

Window = tuple[Any, ...]  # a slice for each axis


class Tile(NamedTuple):
    source: Window  # the part of the image to restore
    keep: Window  # the part of that result to keep
    target: Window  # where that goes


def _hole_radius(observed: Tensor) -> int:
    """About how far a missing pixel of ``([D,] H, W)`` can be from an observed one."""
    cell, grow = (_CELL, F.max_pool2d) if observed.ndim == 2 else (_CELL // 4, F.max_pool3d)
    rows = torch.stack([band.any(0) for band in observed.split(cell)])
    near, radius = grow(rows[None].float(), (1, *[cell] * (rows.ndim - 1)), ceil_mode=True), 0
    while near.any() and not near.all():
        near, radius = grow(near, 3, 1, 1), radius + cell
    return radius


def dims_of(layer: Any) -> int:
    return getattr(getattr(layer, "settings", None), "dims", 2)


def _halvings(layer: Any) -> int:
    """With a meter there is one more, since the coarsest scale takes its brightness from below."""
    settings = getattr(layer, "settings", None)
    return 0 if settings is None else settings.scales - (not settings.meter)


def _context(layer: Any) -> int:
    """An iteration sees as far as its filters and its gate. Like random steps, the squares add."""
    settings = getattr(layer, "settings", None)
    if settings is None:
        return _OVERLAP
    if settings.meter:
        return _OVERLAP_OF_METERS
    step = max(layer.bank.given.shape[-2:]) + settings.gate_window * bool(settings.gate)
    steps = sum(count * 4**scale for scale, count in enumerate(settings.counts(layer.iterations)))
    least = _OVERLAP_IN_COLOR if settings.color else _OVERLAP
    return max(least, math.ceil(_OVERLAP_IN_REACHES * step * math.sqrt(steps)))


def default_overlap(kernel: Tensor | None, observed: Tensor | None, layer: Any = None) -> int:
    """How much context a tile needs on each side for its seams not to show."""
    holes = 0 if observed is None else 3 * _hole_radius(observed)
    if dims_of(layer) == 3:
        return _OVERLAP_OF_BLOCKS + (holes + (0 if kernel is None else max(kernel.shape[-3:]))) // 2
    blur = 0 if kernel is None else _OVERLAP + 2 * max(kernel.shape[-2:])
    return _context(layer) + blur + holes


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


def cover(size: Sequence[int], tile: int, overlap: int, grain: int = 1) -> list[Tile]:
    """Even tiles of at most ``tile`` pixels a side, or four overlaps if that is more.

    Each begins at a multiple of ``grain``.
    """
    check_count(tile, "tile")
    check_count(overlap, "overlap", least=0)
    spans = itertools.product(*(_spans(side, tile, overlap, grain) for side in size))
    return [Tile(*zip(*each, strict=True)) for each in spans]


def tiles(height: int, width: int, tile: int, overlap: int) -> list[Tile]:
    """`cover`, for a plane."""
    return cover((height, width), tile, overlap)


def block_side(size: Sequence[int], side: int) -> int:
    """The longest side for blocks of ``side³`` voxels: a thin volume's may be wider."""
    least, middle, _ = sorted(size)
    wide = int((side**3 / least) ** 0.5)
    return side if least >= side else wide if middle >= wide else side**3 // (least * middle)


def _is_periodic(layer: Any) -> bool:
    return getattr(getattr(layer, "options", None), "boundary", "open") != "open"


def plan_tiles(layer: Any, size: Sequence[int], tile: int, overlap: int) -> list[Tile]:
    """Tiles that halve as the whole picture does. A periodic picture is one tile."""
    if len(size) == 3:
        tile = min(tile, block_side(size, _BLOCK))
    tile = max(size) if _is_periodic(layer) else tile
    return cover(size, tile, overlap, grain=2 ** _halvings(layer))


def walk(
    layer: Callable[..., Tensor],
    parts: list[Tile],
    read: Callable[[Window], Problem],
    sigma: Callable[[Window], Any],
    spacing: Sequence[float] | None = None,
) -> Iterator[tuple[Window, Tensor, Tensor]]:
    """Restore each tile. Yield where it belongs, and what stands there before and after."""
    extra = {} if spacing is None else {"spacing": spacing}
    for source, keep, target in parts:
        image, kernel, mask, _ = read(source)
        with torch.no_grad():
            restored = layer(image, sigma(source), kernel, mask, **extra)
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
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """``layer(image, sigma, kernel, mask)``, computed in overlapping tiles and without gradients.

    Args:
        layer: A `VTVSplitBregman` with an open boundary.
        image: As for the layer.
        sigma: As for the layer. The noise is measured once, on the whole image.
        kernel: As for the layer.
        mask: As for the layer.
        tile: The largest side of a tile, overlap included. A volume's are smaller still.
        overlap: The context on each side of a tile. The default grows with how far the layer
            sees, with the kernel and with the largest hole.
        spacing: As for the layer.

    Example:
        >>> from vtv_torch import VTVSplitBregman
        >>> restore_tiled(VTVSplitBregman(), torch.rand(300, 200), sigma=0.1, tile=128).shape
        torch.Size([300, 200])
    """
    if _is_periodic(layer):
        raise ValueError("layer must have boundary='open': a tile is not periodic")
    batch = Batch(image, True, dims_of(layer))
    kernel, mask, size = batch.kernel(kernel), batch.mask(mask), batch.size
    with torch.no_grad():
        found = noise.resolve(sigma, batch, mask, layer)
    if overlap is None:
        overlap = default_overlap(kernel, None if mask is None else mask.all(1).all(0), layer)

    def cut(x: Any, window: Window) -> Any:
        if isinstance(x, Survey):
            return x._replace(gain=cut(x.gain, window))
        flat = x is None or x.shape[2:] == (1,) * len(size) != size
        return x if flat else x.expand(-1, -1, *size)[..., *window]

    def read(window: Window) -> Problem:
        return Problem(batch.image[..., *window], kernel, cut(mask, window))

    result, parts = torch.empty_like(batch.image), plan_tiles(layer, size, tile, overlap)
    with reuse_buffers():
        for window, _, part in walk(layer, parts, read, lambda window: cut(found, window), spacing):
            result[..., *window] = part
    return batch.restore(result)
