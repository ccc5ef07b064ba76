"""What every method does."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.tiling import Tiling
from ..image import Image, Pixels
from ..profile import NoiseModel
from ..tiles import Tile, Tiler


class Method:
    """Restores ``([D,] H, W, colours)``. It names its model, so that tasks carry no weights."""

    @property
    def dims(self) -> int:
        return 2

    def tiling(self, noise: NoiseModel | None) -> Tiling:
        """What a tile needs, under this noise if that is known."""
        raise NotImplementedError

    def measure(self, image: Image) -> Any:
        """What all blocks of the image share, from samples of a bounded size."""

    def restore(self, image: Pixels, tiler: Tiler, measured: Any = None) -> None:
        """Fill the target. A block is given what was ``measured`` on the whole."""
        raise NotImplementedError

    def restore_blocks(self, image: Image, tiler: Tiler, blocks: Sequence[Tile]) -> None:
        measured = self.measure(image)
        for block in blocks:
            image.write(block, self._restore_block, tiler.at(block), measured)

    def _restore_block(self, block: Pixels, tiler: Tiler, measured: Any) -> None:
        """One with no data, such as the margin of a stitched picture, is not filled."""
        if not block.is_all(block.not_finite()):
            self.restore(block, tiler, measured)


class Unchanged(Method):
    def tiling(self, noise: NoiseModel | None) -> Tiling:
        return Tiling(halo=0)

    def restore(self, image: Pixels, tiler: Tiler, measured: Any = None) -> None:
        """The target is a copy already."""


def has_data(image: Pixels, holes: np.ndarray | None) -> bool:
    """False if it is all nodata. Holes with nothing to fill them from are an error."""
    if not image.is_all(holes):
        return True
    if image.is_all():
        return False
    raise ValueError("the image has no finite pixel outside the holes to restore from")
