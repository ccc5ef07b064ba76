"""`RestorationData`: folders of pictures as training and validation batches."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from ..inputs import check_choice, check_count
from ..io import EXAMPLES, example_path, list_images, read_image
from .degradations import BLURS
from .samples import Degradation, Patches, Sample, WholeImages


class _FreshIndices(DistributedSampler[int]):
    """Indices that no other step or process draws. Lightning leaves such a sampler in place."""

    def __init__(self, batch_size: int, steps: int, trainer: Trainer | None) -> None:
        world, rank = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        self.trainer, self.per_step = trainer, batch_size * world
        super().__init__(range(self.per_step * steps), world, rank, shuffle=False)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[int]:
        # The workers of a resumed run draw before Lightning has set its epoch, but not its step.
        start = self.epoch * self.total_size
        if self.trainer is not None:
            start = self.trainer.global_step * self.trainer.accumulate_grad_batches * self.per_step
        return (start + index for index in super().__iter__())


class RestorationData(LightningDataModule):
    """Degrade clean pictures on the fly, or take pairs of degraded and clean ones.

    All pictures are read, checked and kept in memory when training starts.

    Args:
        clean: A folder of clean pictures, or several. ``None`` takes scikit-image's examples.
        degraded: A folder with a degraded picture of the same name and size for each clean one.
            The noise and blur settings are then unused.
        channels: Pictures are converted to 1 (grey) or 3 (RGB).
        sigma: The range of noise levels, on 0-255.
        clipped: The share of samples whose noise is clipped and rounded to 8 bits.
        blurs: Kinds of kernel to draw from: shake, line, gaussian, defocus, paper.
        kernel_size: The odd side of the largest kernel.
        periodic: Let the blur wrap around, as in the paper.
        patch_size: The side of a training patch.
        min_scale: Half of the patches are shrunk, by a factor down to this one.
        recolor: Vary brightness, contrast, saturation and the order of the channels.
        batch_size: Patches per step, in each process.
        steps_per_epoch: Steps between validations and checkpoints.
        validation: The share of each folder's pictures that is held out, at least one.
        workers: `DataLoader` worker processes.
        seed: Fixes the split, the patches and the noise.
    """

    def __init__(
        self,
        clean: str | Path | list[str] | None = None,
        degraded: str | Path | None = None,
        channels: int = 1,
        sigma: tuple[float, float] = (5.0, 55.0),
        clipped: float = 0.0,
        blurs: list[str] | None = None,
        kernel_size: int = 25,
        periodic: bool = False,
        patch_size: int = 48,
        min_scale: float = 1.0,
        recolor: bool = False,
        batch_size: int = 8,
        steps_per_epoch: int = 250,
        validation: float = 0.05,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice(channels, (1, 3), "channels")
        counts = {
            "patch_size": patch_size,
            "batch_size": batch_size,
            "steps_per_epoch": steps_per_epoch,
        }
        for name, count in counts.items():
            check_count(count, name)
        for kind in blurs or ():
            check_choice(kind, BLURS, "each of blurs")
        for holds, rule in (
            (0 < sigma[0] <= sigma[1] < torch.inf, f"sigma must be 0 < low <= high; got {sigma}"),
            (0 < min_scale <= 1, f"min_scale must be in (0, 1]; got {min_scale}"),
            (0 < validation < 1, f"validation must be in (0, 1); got {validation}"),
            (0 <= clipped <= 1, f"clipped must be in [0, 1]; got {clipped}"),
            (kernel_size >= 9 and kernel_size % 2, "kernel_size must be odd and at least 9"),
            (not blurs or kernel_size <= patch_size, "kernel_size must be at most patch_size"),
            (degraded is None or isinstance(clean, str | Path), "degraded needs one clean folder"),
            (degraded is None or not (blurs or recolor), "degraded rules out blurs and recolor"),
        ):
            if not holds:
                raise ValueError(rule)
        self.folders = [clean] if isinstance(clean, str | Path) else clean
        self.degraded, self.channels, self.validation = degraded, channels, validation
        levels = (sigma[0] / 255, sigma[1] / 255)
        self.degradation = Degradation(levels, blurs or (), kernel_size, periodic, clipped)
        self.patch_size, self.min_scale, self.recolor = patch_size, min_scale, recolor
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self.workers, self.seed = workers, seed
        self.train_images: list[Tensor] = []
        self.validation_images: list[Tensor] = []

    def setup(self, stage: str | None = None) -> None:
        if self.train_images:
            return
        examples = [example_path(name) for name in EXAMPLES]
        groups = [list_images(folder) for folder in self.folders] if self.folders else [examples]
        partners = {} if self.degraded is None else _match(groups[0], list_images(self.degraded))
        train, held = [], []
        for paths in groups:
            images = [self._read(path, partners.get(path)) for path in paths]
            if len(paths) < 2:
                raise ValueError(f"{paths[0].parent}: needs two pictures, to hold one out")
            order = torch.randperm(len(paths), generator=torch.Generator().manual_seed(self.seed))
            count = min(max(1, round(self.validation * len(paths))), len(paths) - 1)
            held += [images[i] for i in order[:count]]
            train += [images[i] for i in order[count:]]
        self.train_images, self.validation_images = train, held

    def _read(self, path: Path, partner: Path | None) -> Tensor:
        images = [read_image(file, self.channels) for file in (path, partner) if file is not None]
        (height, width), least = images[0].shape[1:], self.patch_size + self.degradation.margin
        if images[-1].shape != images[0].shape:
            raise ValueError(f"{partner}: its size is not the {width}×{height} of {path}")
        if min(height, width) < least:
            raise ValueError(
                f"{path}: {width}×{height} is smaller than the {least}² that a patch needs"
            )
        return torch.stack(images)

    def train_dataloader(self) -> DataLoader[Sample]:
        patches = Patches(
            self.train_images, self.degradation, self.patch_size,
            self.min_scale, self.recolor, self.seed,
        )  # fmt: skip
        indices = _FreshIndices(self.batch_size, self.steps_per_epoch, self.trainer)
        return DataLoader(patches, self.batch_size, sampler=indices, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Sample]:
        return DataLoader(WholeImages(self.validation_images, self.degradation, self.seed))


def _match(clean: list[Path], degraded: list[Path]) -> dict[Path, Path]:
    """Pair files by their names, less the suffix."""
    for paths, others in ((clean, degraded), (degraded, clean)):
        stems = Counter(path.stem for path in others)
        for path in paths:
            if stems[path.stem] != 1:
                raise ValueError(
                    f"{path}: has {stems[path.stem]} partners in {others[0].parent}, not 1"
                )
    by_stem = {path.stem: path for path in degraded}
    return {path: by_stem[path.stem] for path in clean}
