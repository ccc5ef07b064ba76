"""What the deblurring methods share: measure, solve tile by tile, and keep the flux."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ....model.tiling import Tiling
from ... import report
from ...image import Image, Pixels, spread_over
from ...models import Model, Solver, load_model
from ...profile import NoiseModel
from ...request import Sigma
from ...tiles import WHOLE, Tile, Tiler, Window, each_tile, for_blur
from ..base import Method
from . import output
from .observation import Observation, observe, screened, with_errors

_FLUX_BLOCKS = 12  # of a lazy array, from which the one factor on its flux is found


class Setup(NamedTuple):
    """What the tiles of a picture or volume share. It holds neither pixels nor weights."""

    seen: Observation
    own: Any  # what the solver has measured for itself


class Solved(NamedTuple):
    """Before the flux is set."""

    image: Pixels  # with all that was found to be missing
    result: np.ndarray  # on the observation's range


@dataclasses.dataclass(frozen=True, eq=False)
class Deconvolution(Method):
    model: Model
    kernel: Tensor  # (1 or 3 colours, [d,] h, w)
    sigma: Sigma
    strength: float
    spacing: Sequence[float] | None
    is_dark: bool  # whether most of the scene lies at its lower bound

    @property
    def dims(self) -> int:
        return self.kernel.ndim - 1

    @property
    def layer(self) -> Solver:
        return load_model(self.model)

    def tiling(self, noise: NoiseModel | None) -> Tiling:
        """Tiles lie on a grid, so that a lazy array's chunks can be the same."""
        return for_blur(self.layer.tiling, self.kernel)._replace(is_grid=True)

    def prepare(self, image: Pixels, seen: Observation) -> Setup:
        """Add what the solver has to know of the whole picture."""
        seen = with_errors(image, seen, self.kernel, self.sigma, self.strength)
        report.current().levels.append(seen.level * seen.range.span)
        return Setup(seen, None)

    def solve(self, setup: Setup, tile: Tensor) -> Tensor:
        """``(colours, [D,] H, W)``, in which what is missing is NaN."""
        raise NotImplementedError

    def dark(self, seen: Observation) -> float | None:
        """The level above which the flux is kept, where the solver or its bound moves some."""
        return seen.lowest if self.is_dark else None

    def measure(self, image: Image) -> Any:
        return image.submit(self._measure, image.core())

    def _measure(self, image: Pixels) -> Setup:
        if (found := observe(image, self.kernel, self.layer)) is None:
            raise ValueError("its middle holds no data, so its noise cannot be measured")
        return self.prepare(*found)

    def restore(self, image: Pixels, tiler: Tiler, measured: Any = None) -> None:
        if (found := observe(image, self.kernel, self.layer)) is not None:
            setup = self.prepare(*found)
            solved = self._solved(found[0], tiler, setup)
            self._write(solved.image, setup, solved, self._flux(setup, [solved]))

    def restore_blocks(self, image: Image, tiler: Tiler, blocks: Sequence[Tile]) -> None:
        setup = self.measure(image)

        def solve(block: Tile, *waits_for: Any) -> Any:
            arguments = image.cut(block.source), tiler.at(block), block.keep, setup, *waits_for
            return image.submit(self._solved_block, *arguments)

        grid = [len({block.target[axis].start for block in blocks}) for axis in range(self.dims)]
        sampled = (int(np.ravel_multi_index(x, grid)) for x in spread_over(grid, _FLUX_BLOCKS))
        first = {n: solve(blocks[n]) for n in sampled if self.keeps_flux}
        sums = image.submit(self._flux, setup, [*first.values()])
        for n, block in enumerate(blocks):  # the others wait, or they would pile up in memory
            solved = first.get(n) or solve(block, sums)
            image.cut(block.target).write(WHOLE, self._write, setup, solved, sums)

    @property
    def keeps_flux(self) -> bool:
        return self.is_dark

    def _solved(self, image: Pixels, tiler: Tiler, setup: Setup) -> Solved:
        holes = image.holes
        holes = holes if holes is None or image.nodata is None else holes & ~image.nodata
        tiles = tiler.cut(image.size, self.tiling(None), holes, image.nodata)
        result, solve = (
            np.zeros(image.source.shape, np.float32),
            functools.partial(self.solve, setup),
        )

        def read(window: Window) -> list[Tensor]:
            return [setup.seen.read(image.cut(window))]

        for window, _, after in each_tile(solve, tiles, read, tiler.device, finite=True):
            result[window] = after.movedim(0, -1).numpy()
            report.current().advance(after[0].numel())
        return Solved(image, result)

    def _solved_block(
        self, block: Pixels, tiler: Tiler, keep: Window, setup: Setup, *waited_for: Any
    ) -> Solved | None:
        """Without its halo. ``None`` if it is blank, and stays as it is."""
        finite = block.source[np.isfinite(block.source)]
        is_blank = block.holes is None and (not finite.size or finite.min() == finite.max())
        if is_blank or (found := screened(block, self.kernel, setup.seen)) is None:
            return None
        return Solved(found.cut(keep), self._solved(found, tiler, setup).result[keep])

    def _flux(self, setup: Setup, parts: Sequence[Solved | None]) -> np.ndarray | None:
        if not self.keeps_flux or self.dark(setup.seen) is None or not any(parts):
            return None
        return np.sum([output.flux_sums(*x, setup.seen) for x in parts if x], axis=0)

    def _write(self, image: Pixels, setup: Setup, solved: Solved | None, sums: Any) -> None:
        if solved is not None:
            # A block's result must stay as it is, in case its task has to run again.
            result = solved.result if image is solved.image else solved.result.copy()
            if sums is not None and (dark := self.dark(setup.seen)) is not None:
                output.keep_flux(result, sums, setup.seen, dark)
            output.write(solved.image.replace(target=image.target), result, setup.seen)


def with_less_blur(kernel: Tensor, share: float) -> Tensor:
    """``(1, colours, ...)``, with this share of the kernel moved to its origin."""
    origin: Any = (..., *(side // 2 for side in kernel.shape[1:]))
    kernel = kernel[None] * (1 - share)
    kernel[origin] += share
    return kernel
