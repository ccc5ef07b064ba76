"""Data sets of degraded and clean images. A sample depends on the seed and its index alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from ..kernels import blur, trim
from ..solver.boundary import MARGIN, reflect
from ..solver.fourier import laplacian
from .degradations import random_kernel, random_sigma
from .sampling import bernoulli, integer, seeded, uniform
from .store import Pictures

# "clean" and "degraded"; and where they apply, "sigma", "kernel", the wider "context" to measure
# noise on, and "noisy_target", if "clean" is a second shot. A mixture adds "white_sigma", which is
# 0 for other noise; "tolerance", the error below which a sample earns little more; and a "gain" on
# what a meter reads. A "seamless" patch is to be solved as a periodic one.
Sample = dict[str, Tensor]

_EDGES = 0.2  # the probability, for each axis, that a seamless patch holds a picture's edge


def random_window(images: Tensor, side: int) -> Tensor:
    top, left = (integer(0, size - side) for size in images.shape[-2:])
    return images[..., top : top + side, left : left + side]


def with_context(pair: Tensor, side: int) -> Sample:
    """A patch of a clean and a degraded picture, with all of the degraded one."""
    clean, degraded = random_window(pair, side)
    return {"clean": clean, "degraded": degraded, "context": pair[1]}


def with_edge(sample: Sample, axis: int) -> Sample:
    """Replace one end of both pictures by a mirror image, as an open boundary extends them.

    A layer that never sees mirrored noise takes it for detail, and draws streaks along the frame.
    """
    size = sample["clean"].shape[axis]
    margin = min(MARGIN, size // 2)
    before = margin * bernoulli(0.5)
    kept = {x: sample[x].narrow(axis, before, size - margin) for x in ("clean", "degraded")}
    return sample | {name: reflect(x, axis, before, margin - before) for name, x in kept.items()}


def without_seam(sample: Sample) -> Sample:
    """Take from both pictures the smooth shading by which the clean one's opposite edges differ.

    What is left is the periodic part of Moisan (2011).
    """
    clean = sample["clean"]
    jumps, size = torch.zeros_like(clean), tuple(clean.shape[-2:])
    for axis in (-2, -1):
        jump = clean.select(axis, 0) - clean.select(axis, -1)
        jumps.select(axis, 0).add_(jump)
        jumps.select(axis, -1).sub_(jump)
    curvature = laplacian(size, clean)
    spectrum = torch.fft.rfft2(jumps) / curvature.where(curvature > 0, math.inf)
    shading = torch.fft.irfft2(spectrum, s=size)
    pair = {name: sample[name] - shading for name in ("clean", "degraded")}
    return sample | pair | {"seamless": torch.tensor(True)}


@dataclass(frozen=True)
class Degradation:
    """How to make a sample from an image ``(1, C, H, W)``, or a pair ``(2, C, H, W)``."""

    sigma: tuple[float, float]  # on [0, 1]
    blurs: Sequence[str] = ()
    kernel_size: int = 1
    periodic: bool = False
    clipped: float = 0.0  # the share of samples that are clipped and rounded to 8 bits
    tolerance: float = 0.0  # in units of σ
    even_sigma: bool = False

    @property
    def margin(self) -> int:
        """How many more pixels each way the image needs than the sample has."""
        return self.kernel_size - 1 if self.blurs and not self.periodic else 0

    def __call__(self, images: Tensor) -> Sample:
        if len(images) == 2:
            return {"clean": images[0], "degraded": images[1]}
        clean = degraded = images[0]
        draw = uniform if self.even_sigma else random_sigma
        sample = {"sigma": torch.tensor(draw(*self.sigma))}
        if self.tolerance:
            sample["tolerance"] = self.tolerance * sample["sigma"]
        if self.blurs:
            sample["kernel"] = kernel = random_kernel(self.blurs, self.kernel_size)
            degraded = blur(clean, kernel, self.periodic)
            clean = clean if self.periodic else trim(clean, kernel)
        degraded = degraded + sample["sigma"] * torch.randn(degraded.shape)
        if torch.rand(()) < self.clipped:
            degraded = (degraded.clamp(0, 1) * 255).round() / 255
        return sample | {"clean": clean, "degraded": degraded}


@dataclass(frozen=True)
class Cropping:
    """How patches are cut and varied."""

    size: int
    min_scale: float = 1.0
    recolor: bool = False
    context: int = 0  # the side of the picture around a patch of a pair, if that is wanted
    exchange: bool = False  # whether either picture of a pair may be the target
    seamless: bool = False


class Patches(Dataset[Sample]):
    """Random augmented patches, for any index at all. Large images are drawn more often."""

    def __init__(
        self, images: Pictures, degradation: Degradation, cropping: Cropping, seed: int
    ) -> None:
        self.images, self.degradation, self.cropping = images, degradation, cropping
        self.seed, self.areas = seed, images.areas()
        self.size = cropping.context or cropping.size + degradation.margin
        steps = [
            v2.Resize((self.size, self.size), v2.InterpolationMode.BICUBIC, antialias=True),
            v2.RandomHorizontalFlip(),
            v2.RandomVerticalFlip(),
        ]
        if len(images.items[0].paths) == 1:  # a real sensor's rows are not like its columns
            steps += [v2.RandomApply([v2.Lambda(_transpose)])]
        if cropping.recolor:
            jitter = v2.ColorJitter(brightness=0.25, contrast=0.25, saturation=0.5)
            steps += [v2.RandomApply([v2.RandomChannelPermutation()]), v2.RandomApply([jitter])]
        self.augment = v2.Compose(steps)

    def __getitem__(self, index: int) -> Sample:
        with seeded(self.seed, index):
            image = self.images[int(torch.multinomial(self.areas, 1))]
            # Half of the patches keep their scale, since resampling softens the finest detail.
            scale = self.cropping.min_scale ** max(0.0, 2 * torch.rand(()).item() - 1)
            side = min(round(self.size / scale), *image.shape[-2:])
            part = self.augment(v2.RandomCrop(side)(image))
            if self.cropping.exchange and bernoulli(0.5):
                part = part.flip(0)
            sample = self.degradation(part)
            if self.cropping.context:
                pair = torch.stack([sample["clean"], sample["degraded"]])
                sample |= with_context(pair, self.cropping.size)
            if self.cropping.seamless:
                for axis in (-2, -1):
                    sample = with_edge(sample, axis) if bernoulli(_EDGES) else sample
                sample = without_seam(sample)
            return sample | ({"noisy_target": torch.tensor(True)} if self.cropping.exchange else {})


def _transpose(image: Tensor) -> Tensor:
    return image.mT


class WholeImages(Dataset[Sample]):
    """The middle of each image, up to 512 pixels each way, always degraded in the same way.

    A few clean images are used several times, the noise levels are evenly spread, and nothing is
    clipped: otherwise one random draw would decide which checkpoint is best.
    """

    def __init__(self, images: Pictures, degradation: Degradation, seed: int) -> None:
        self.images, self.degradation, self.seed = images, degradation, seed

    def __len__(self) -> int:
        paired = len(self.images.items[0].paths) == 2
        return len(self.images) * (1 if paired else math.ceil(8 / len(self.images)))

    def __getitem__(self, index: int) -> Sample:
        image = self.images[index % len(self.images)]
        low, high = self.degradation.sigma
        sigma = low + (high - low) * (index + 0.5) / len(self)
        degrade = replace(self.degradation, sigma=(sigma, sigma), clipped=0.0, tolerance=0.0)
        image = v2.functional.center_crop(image, [min(side, 512) for side in image.shape[-2:]])
        with seeded(self.seed, -1 - index):
            return degrade(image)
