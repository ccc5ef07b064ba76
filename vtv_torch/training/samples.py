"""Data sets of degraded and clean images. A sample depends on the seed and its index alone."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from ..kernels import blur, trim
from .degradations import random_kernel, random_sigma

Sample = dict[str, Tensor]


@contextlib.contextmanager
def _seeded(seed: int, index: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed((seed * 2_654_435_761 + index) % 2**32)
        yield


@dataclass(frozen=True)
class Degradation:
    """How to make a sample from an image ``(1, C, H, W)``, or a pair ``(2, C, H, W)``."""

    sigma: tuple[float, float]  # on [0, 1]
    blurs: Sequence[str] = ()
    kernel_size: int = 1
    periodic: bool = False
    clipped: float = 0.0  # the share of samples that are clipped and rounded to 8 bits

    @property
    def margin(self) -> int:
        """How many more pixels each way the image needs than the sample has."""
        return self.kernel_size - 1 if self.blurs and not self.periodic else 0

    def __call__(self, images: Tensor) -> Sample:
        if len(images) == 2:
            return {"clean": images[0], "degraded": images[1]}
        clean = degraded = images[0]
        sample = {"sigma": torch.tensor(random_sigma(*self.sigma))}
        if self.blurs:
            sample["kernel"] = kernel = random_kernel(self.blurs, self.kernel_size)
            degraded = blur(clean, kernel, self.periodic)
            clean = clean if self.periodic else trim(clean, kernel)
        degraded = degraded + sample["sigma"] * torch.randn(degraded.shape)
        if torch.rand(()) < self.clipped:
            degraded = (degraded.clamp(0, 1) * 255).round() / 255
        return sample | {"clean": clean, "degraded": degraded}


class Patches(Dataset[Sample]):
    """Random augmented patches, for any index at all. Large images are drawn more often."""

    def __init__(
        self, images: list[Tensor], degradation: Degradation, size: int,
        min_scale: float, recolor: bool, seed: int,
    ) -> None:  # fmt: skip
        self.images, self.degradation, self.seed = images, degradation, seed
        self.size, self.min_scale = size + degradation.margin, min_scale
        self.areas = torch.tensor([float(image[0, 0].numel()) for image in images])
        steps = [
            v2.ToDtype(torch.float32, scale=True),
            v2.Resize((self.size, self.size), v2.InterpolationMode.BICUBIC, antialias=True),
            v2.RandomHorizontalFlip(),
            v2.RandomVerticalFlip(),
            v2.RandomApply([v2.Lambda(_transpose)]),
        ]
        if recolor:
            jitter = v2.ColorJitter(brightness=0.25, contrast=0.25, saturation=0.5)
            steps += [v2.RandomApply([v2.RandomChannelPermutation()]), v2.RandomApply([jitter])]
        self.augment = v2.Compose(steps)

    def __getitem__(self, index: int) -> Sample:
        with _seeded(self.seed, index):
            image = self.images[int(torch.multinomial(self.areas, 1))]
            # Half of the patches keep their scale, since resampling softens the finest detail.
            scale = self.min_scale ** max(0.0, 2 * torch.rand(()).item() - 1)
            side = min(round(self.size / scale), *image.shape[-2:])
            return self.degradation(self.augment(v2.RandomCrop(side)(image)))


def _transpose(image: Tensor) -> Tensor:
    return image.mT


class WholeImages(Dataset[Sample]):
    """The middle of each image, up to 512 pixels each way, always degraded in the same way.

    A few images are used several times, the noise levels are evenly spread, and nothing is
    clipped: otherwise one chance draw would decide which checkpoint is best.
    """

    def __init__(self, images: list[Tensor], degradation: Degradation, seed: int) -> None:
        self.images, self.degradation, self.seed = images, degradation, seed

    def __len__(self) -> int:
        return len(self.images) * math.ceil(8 / len(self.images))

    def __getitem__(self, index: int) -> Sample:
        image = self.images[index % len(self.images)]
        low, high = self.degradation.sigma
        sigma = low + (high - low) * (index + 0.5) / len(self)
        degrade = replace(self.degradation, sigma=(sigma, sigma), clipped=0.0)
        image = v2.functional.center_crop(image, [min(side, 512) for side in image.shape[-2:]])
        with _seeded(self.seed, -1 - index):
            return degrade(v2.functional.to_dtype(image, torch.float32, scale=True))
