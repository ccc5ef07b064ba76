"""Restore a large image tile by tile, in bounded memory."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.buffers import reuse_buffers
from ..common.checks import check_count
from ..common.defaults import TILE
from ..common.devices import CPU, free_memory, moved
from ..common.tracing import checking_on_devices
from ..estimation.noise_statistics import NoiseStatistics
from ..layer import VTVSplitBregman
from ..model.tiling import Tiling
from ..solver.batch import Batch
from ..solver.boundary import MARGIN

_BYTES = 2048  # for each pixel: the peak of the torch path with `color-large`, the largest model
_LEAST_SIDE, _MOST_SIDE = 64, 2048  # on a device. A larger tile would only spare its halo.
_CELL = 16  # the side of the squares in which holes are measured
_FOR_BLUR = 32  # pixels of halo, besides twice the kernel's side

Window = tuple[Any, ...]  # a slice for each axis


class Tile(NamedTuple):
    source: Window  # the part of the image to restore
    keep: Window  # the part of that result to keep
    target: Window  # where that goes


WHOLE = Tile((...,), (...,), (...,))


def shifted(window: Window, shape: Sequence[int], first: Sequence[int]) -> Window:
    """A window of an array of this shape, for a larger array in which that begins at ``first``."""
    moved = []
    for x, side, at in zip(window, shape, first, strict=True):
        start, stop, step = x.indices(side) if isinstance(x, slice) else (0, 0, 0)
        moved.append(slice(at + start, at + stop, step) if step else x + at)
    return tuple(moved)


def _hole_radius(observed: Tensor) -> int:
    """About how far a missing pixel of ``([D,] H, W)`` can be from an observed one."""
    cell, grow = (_CELL, F.max_pool2d) if observed.ndim == 2 else (_CELL // 4, F.max_pool3d)
    rows = torch.stack([band.any(0) for band in observed.split(cell)])
    near, radius = grow(rows[None].float(), (1, *[cell] * (rows.ndim - 1)), ceil_mode=True), 0
    while near.any() and not near.all():
        near, radius = grow(near, 3, 1, 1), radius + cell
    return radius


def for_holes(tiling: Tiling, observed: Tensor) -> Tiling:
    """With the further halo that the largest hole needs."""
    more = 3 * _hole_radius(observed)
    return tiling._replace(halo=tiling.halo + (more // 2 if tiling.block_side else more))


def for_blur(tiling: Tiling, kernel: Tensor) -> Tiling:
    """With the further halo that a blur needs."""
    if tiling.block_side:
        return tiling._replace(halo=tiling.halo + max(kernel.shape[-3:]) // 2)
    return tiling._replace(halo=tiling.halo + _FOR_BLUR + 2 * max(kernel.shape[-2:]))


def _on_a_grid(size: int, count: int) -> list[int]:
    """Cuts at the multiples of a round number, which chunks of a usual size divide."""
    side = -(-size // count)
    unit = 1 << max(0, min(6, (side // 6).bit_length() - 1))
    return [*range(0, size, -(-side // unit) * unit), size]


def _spans(size: int, tile: int, tiling: Tiling) -> list[tuple[slice, slice, slice]]:
    step = tiling.alignment
    halo = -(-tiling.halo // step) * step
    tile = max(tile, 4 * halo, 4 * step - 3)
    count = 1 if size <= tile else -((2 * halo - size) // (tile - step + 1 - 2 * halo))
    inner = size - 2 * halo
    cuts = [0, *((halo + inner * i // count) // step * step for i in range(1, count)), size]
    spans = []
    for start, stop in itertools.pairwise(_on_a_grid(size, count) if tiling.is_grid else cuts):
        first, last = max(start - halo, 0) // step * step, min(stop + halo, size)
        spans.append((slice(first, last), slice(start - first, stop - first), slice(start, stop)))
    return spans


def _longest_side(size: Sequence[int], side: int) -> int:
    """For blocks of ``side³`` voxels: a thin volume's may be wider."""
    least, middle, _ = sorted(size)
    wide = int((side**3 / least) ** 0.5)
    return side if least >= side else wide if middle >= wide else side**3 // (least * middle)


def tile_for(device: torch.device, dims: int) -> int:
    """The side of a tile or a block that takes at most half of the memory that is free there."""
    if (free := free_memory(device)) is None:
        return TILE
    side = (free / 2 / _BYTES) ** (1 / dims)
    # A power of two, less the margin: the FFT is fast, and the tiles seldom change between calls.
    return min(max(1 << int(side).bit_length() - 1, _LEAST_SIDE), _MOST_SIDE) - 2 * MARGIN


def plan_tiles(size: Sequence[int], tile: int, tiling: Tiling) -> list[Tile]:
    """Even tiles or blocks of at most ``tile`` pixels a side, or four halos if that is more."""
    check_count(tile, "tile")
    check_count(tiling.halo, "overlap", least=0)
    tile = min(tile, _longest_side(size, tiling.block_side)) if tiling.block_side else tile
    tile = max(size) if tiling.periodic else tile
    spans = itertools.product(*(_spans(n, tile, tiling) for n in size))
    return [Tile(*zip(*each, strict=True)) for each in spans]


@dataclasses.dataclass(frozen=True, eq=False)
class Tiler:
    """How large the tiles are, and where they are restored. All is measured on the CPU."""

    side: int | None = None  # by default, what suits the device
    device: torch.device = CPU
    window: Window | None = None  # where a block of a lazy array lies. Such a block is one tile.

    def __post_init__(self) -> None:
        if self.side is not None:
            check_count(self.side, "tile")

    def at(self, block: Tile) -> "Tiler":
        return self if block == WHOLE else dataclasses.replace(self, window=block.source)

    def cut(
        self,
        size: Sequence[int],
        tiling: Tiling,
        holes: np.ndarray | None = None,
        nodata: np.ndarray | None = None,
    ) -> list[Tile]:
        """With a halo for the largest hole, and without the tiles that have no data."""
        if self.window is not None:
            return [Tile(*[(slice(None),) * len(size)] * 3)]
        tiling = tiling if holes is None else for_holes(tiling, torch.from_numpy(~holes.any(-1)))
        tiles = plan_tiles(size, self.side or tile_for(self.device, len(size)), tiling)
        return [tile for tile in tiles if nodata is None or not nodata[tile.target].all()]


def each_tile(
    model: Callable[..., Tensor],
    parts: Iterable[Tile],
    read: Callable[[Window], Sequence[Any]],
    device: torch.device,
    finite: bool = False,
) -> Iterator[tuple[Window, Tensor, Tensor]]:
    """The one loop over tiles. ``read`` gives the model's arguments, of which the image is first.

    The model gets them on ``device``. It yields where each tile belongs, and what stands there
    before and after, where the image lay.
    """
    for source, keep, target in parts:
        image, *others = read(source)
        try:
            with torch.no_grad(), checking_on_devices():
                restored = model(*moved([image, *others], device))[..., *keep].to(image.device)
        except torch.OutOfMemoryError:
            sides = "×".join(map(str, image.shape[-len(keep) :]))
            raise torch.OutOfMemoryError(
                f"{device} lacks the memory for a tile of {sides}; give a smaller tile (tile=)"
            ) from None
        if finite and not restored.isfinite().all():
            raise ValueError("its values span too wide a range to restore in float32")
        yield target, image[..., *keep], restored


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
    model: Any = layer if hasattr(layer, "tiling") else VTVSplitBregman()  # for any other function
    if model.tiling.periodic:
        raise ValueError("layer must have boundary='open': a tile is not periodic")
    if model.dims == 1:
        raise ValueError("layer must be for planes or volumes; a signal needs no tiles")
    batch = Batch(image, True, model.dims)
    with torch.no_grad():
        noise = (
            None if sigma is None and model is not layer else model.noise_level(image, sigma, mask)
        )
    kernel, mask, size = batch.kernel(kernel), batch.mask(mask), batch.size
    options: dict[str, Any] = {} if spacing is None else {"spacing": spacing}
    if isinstance(layer, VTVSplitBregman) and (ends := layer.own_range(batch.image, sigma, mask)):
        options["data_range"] = ends
    tiling = model.tiling if kernel is None else for_blur(model.tiling, kernel)
    tiling = tiling if mask is None else for_holes(tiling, mask.all(1).all(0))
    parts = plan_tiles(size, tile, tiling if overlap is None else tiling._replace(halo=overlap))

    def cut(x: Any, window: Window) -> Any:
        if isinstance(x, NoiseStatistics):
            return x._replace(gain=cut(x.gain, window))
        flat = x is None or x.shape[2:] == (1,) * len(size) != size
        return x if flat else x.expand(-1, -1, *size)[..., *window]

    def read(window: Window) -> tuple[Any, ...]:
        return batch.image[..., *window], cut(noise, window), kernel, cut(mask, window)

    result = torch.empty_like(batch.image)
    layer = functools.partial(layer, **options)
    with reuse_buffers():
        for window, _, part in each_tile(layer, parts, read, image.device):
            result[..., *window] = part
    return batch.to_caller(result)
