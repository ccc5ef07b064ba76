"""How the general kernels lay a row out, so that a pixel's neighbour is in the same lane.

A row is cut into `BLOCK` runs of equal length, and *block* ``j`` has pixel ``j`` of each run. So no
load is out of line, and none needs a shuffle. A row of bands is `Rows` of blocks: all that one
block needs lies together. Lanes past the image's width hold something finite, which no pixel reads.
"""

from numpy import ndarray as Array

from ..runtime.compiling import allocating, inlined, routine
from ..runtime.rows import Pool, scratch
from ..runtime.simd import BLOCK, Rows, Vec, at, loader, prefetch, store
from .layout import Sizes
from .strips import state_row

_LINE = 16  # float32 in a cache line
_load, _spread = loader(BLOCK), loader(BLOCK, spreads=True)


@inlined
def block(row: Rows, j: int) -> Rows:
    return at(row, j, 0)


@inlined
def get(bands: Rows, i: int) -> Vec:
    return _load(bands, 0, i * BLOCK)


@inlined
def put(bands: Rows, i: int, value: Vec) -> None:
    store(bands, 0, i * BLOCK, value)


@inlined
def add(bands: Rows, i: int, value: Vec) -> None:
    put(bands, i, get(bands, i) + value)


@inlined
def number(values: Rows, i: int) -> Vec:
    """``values[0, i]`` in all lanes."""
    return _spread(values, 0, i)


@allocating
def blocks_of(pool: Pool, bands: int, blocks: int, halo: int) -> Rows:
    """Scratch for so many blocks, and a halo of blocks on each side."""
    return block(scratch(pool, blocks + 2 * halo, bands * BLOCK), halo)


@inlined
def state_blocks(b: Array, n: int, y: int) -> Rows:
    return Rows(state_row(b, n, y).data, b.shape[2] * BLOCK)


@routine
def fill_valid(bands: Rows, s: Sizes) -> None:
    """Put ones in the lanes that are pixels, with band ``j`` for block ``j``."""
    for x in range(s.width):
        bands.data[x % s.blocks * BLOCK + x // s.blocks] = 1


@inlined
def fetch_block(rows: Rows, i: int, x: int) -> None:
    prefetch(rows, i, x)
    if BLOCK > _LINE:
        prefetch(rows, i, x + _LINE)


@inlined
def fetch(state: Rows, i: int) -> None:
    """Ask for both directions of band ``i``, two blocks further on."""
    fetch_block(state, 2, 2 * i * BLOCK)
    fetch_block(state, 2, (2 * i + 1) * BLOCK)


@inlined
def _pixel(row: Rows, x: int, s: Sizes) -> Rows:
    """Where the first band of column ``x`` is."""
    lane, j = divmod(x % s.width, s.blocks)
    return at(row, j, lane)


@inlined
def _copy_pixel(source: Rows, target: Rows, bands: int) -> None:
    for i in range(bands):
        target.data[i * BLOCK] = source.data[i * BLOCK]


@routine
def wrap_blocks(row: Rows, bands: int, halo: int, s: Sizes) -> None:
    """Continue the row periodically: a run goes on with the next one, which is a lane further."""
    n = s.blocks
    for x in range(s.width, min(s.width + halo, BLOCK * n)):
        _copy_pixel(_pixel(row, x, s), at(row, x % n, x // n), bands)
    for j in range(halo):
        for i in range(bands):
            put(block(row, n + j), i, get(at(row, j, 1), i))
            put(block(row, -1 - j), i, get(at(row, n - 1 - j, -1), i))
        _copy_pixel(_pixel(row, BLOCK * n + j, s), at(row, n + j, BLOCK - 1), bands)
        _copy_pixel(_pixel(row, -1 - j, s), block(row, -1 - j), bands)
