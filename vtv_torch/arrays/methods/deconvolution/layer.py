"""Deblurring by a layer, which takes the kernel for exact and the noise for white."""

import torch
from torch import Tensor

from ....common.devices import moved
from ....estimation.jpeg import compression_level
from ... import report
from ...image import Pixels
from ...noise import Estimator
from ...ranges import Scale
from .base import Deconvolution, Setup
from .observation import JPEG_AS_NOISE, Observation


class LayerDeconvolution(Deconvolution):
    """It has no lower bound, and so moves no flux."""

    keeps_flux = False

    def prepare(self, image: Pixels, seen: Observation) -> Setup:
        level = Estimator(Scale(seen.range), self.model, self.sigma).of([image]).level
        if isinstance(level, Tensor) and not self.layer.trained_sigma:
            may_be_jpeg = self.sigma is None and self.dims == 2
            if may_be_jpeg and (compression := compression_level(seen.middle(image))) > level:
                report.note(JPEG_AS_NOISE, "sigma", "auto")
                level = torch.tensor(compression, dtype=torch.float32)
            report.current().levels.append(self.strength * level.item() * seen.range.span)
        return Setup(seen._replace(lowest=None), level * self.strength)

    def solve(self, setup: Setup, tile: Tensor) -> Tensor:
        mask = None if (read := tile.isfinite()).all() else read[None]
        spacing, noise = self.spacing if self.dims == 3 else None, moved(setup.own, tile.device)
        return self.layer(
            tile[None], noise, self.kernel[None], mask, data_range=1, spacing=spacing
        )[0]
