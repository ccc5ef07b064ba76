"""Data sets of degraded and clean images. A sample depends on the seed and its index alone."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from .degrading import Degrader
from .draws import bernoulli, integer, seeded
from .parts import Cropping
from .samples import Sample, with_context, with_edge, without_seam
from .store import Pictures

_EDGES = 0.2  # the probability, for each axis, that a seamless patch holds a picture's edge
_WHOLE = {
    2: 512,
    3: 64,
}  # the most of each side of a picture, and of a volume, that is validated on


class Patches(Dataset[Sample]):
    """Random augmented patches, for any index at all. Large images are drawn more often."""

    def __init__(
        self,
        images: Pictures,
        degrade: Degrader,
        cropping: Cropping,
        seed: int,
        context: int = 0,  # the side of the picture around a patch, if that is wanted
        exchange: bool = False,  # whether either picture of a pair may be the target
    ) -> None:
        self.images, self.degrade, self.cropping = images, degrade, cropping
        self.seed, self.areas, self.context, self.exchange = seed, images.areas(), context, exchange
        self.size = context or cropping.patch_size + degrade.settings.margin
        self.depth = min(self.size, *(item.header.depth for item in images.items))
        steps = [v2.Resize((self.size, self.size), v2.InterpolationMode.BICUBIC, antialias=True)]
        if degrade.factor == 1 or degrade.operator.kernel is None:  # whose samples are centred
            steps += [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
        if len(images.items[0].paths) == 1:  # a real sensor's rows are not like its columns
            steps += [v2.RandomApply([v2.Lambda(_transpose)])]
        if cropping.recolor:
            jitter = v2.ColorJitter(brightness=0.25, contrast=0.25, saturation=0.5)
            steps += [v2.RandomApply([v2.RandomChannelPermutation()]), v2.RandomApply([jitter])]
        self.augment = v2.Compose(steps)

    def _cut(self, image: Tensor) -> Tensor:
        # Half of the patches keep their scale, since resampling softens the finest detail.
        scale = self.cropping.min_scale ** max(0.0, 2 * torch.rand(()).item() - 1)
        side, step = min(round(self.size / scale), *image.shape[-2:]), self.degrade.factor
        if step > 1:
            top, left = (step * integer(0, (n - side) // step) for n in image.shape[-2:])
            return self.augment(image[..., top : top + side, left : left + side])
        if image.ndim == 4:
            return self.augment(v2.RandomCrop(side)(image))
        slices = image.narrow(2, integer(0, image.shape[2] - self.depth), self.depth)
        return self.augment(v2.RandomCrop(side)(slices.transpose(1, 2))).transpose(1, 2)

    def __getitem__(self, index: int) -> Sample:
        with seeded(self.seed, index):
            part = self._cut(self.images[int(torch.multinomial(self.areas, 1))])
            sample = self.degrade(part.flip(0) if self.exchange and bernoulli(0.5) else part)
            if self.context:
                pair = torch.stack([sample["clean"], sample["degraded"]])
                sample |= with_context(pair, self.cropping.patch_size)
            if self.cropping.seamless:
                for axis in (-2, -1):
                    sample = with_edge(sample, axis) if bernoulli(_EDGES) else sample
                sample = without_seam(sample)
            return sample | ({"noisy_target": torch.tensor(True)} if self.exchange else {})


def _transpose(image: Tensor) -> Tensor:
    return image.mT


class WholeImages(Dataset[Sample]):
    """The middle of each image, up to 512 pixels each way, always degraded in the same way.

    A few clean images are used several times, the noise levels are evenly spread, and nothing is
    clipped: otherwise one random draw would decide which checkpoint is best.
    """

    def __init__(self, images: Pictures, degrade: Degrader, seed: int) -> None:
        self.images, self.degrade, self.seed = images, degrade, seed

    def __len__(self) -> int:
        paired = len(self.images.items[0].paths) == 2
        return len(self.images) * (1 if paired else math.ceil(8 / len(self.images)))

    def __getitem__(self, index: int) -> Sample:
        image, settings = self.images[index % len(self.images)], self.degrade.settings
        low, high = settings.sigma
        sigma = low + (high - low) * (index + 0.5) / len(self)
        settings = replace(settings, sigma=(sigma, sigma), clipped=0.0, tolerance=0.0)
        for axis, side in enumerate(image.shape[2:], 2):
            kept = min(side, _WHOLE[image.ndim - 2])
            image = image.narrow(axis, round((side - kept) / 2), kept)
        with seeded(self.seed, -1 - index):
            return replace(self.degrade, settings=settings)(image)
