"""`RestorationData`: folders of pictures as training and validation batches."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Dataset, DistributedSampler, Subset

from ..arrays.models import Solver
from ..common.checks import check_count
from ..common.ranges import Range
from ..io import EXAMPLES, example_path, list_images
from ..io.pairs import paired_files
from ..operators import Downsample
from .datasets import Patches, WholeImages
from .degrading import Degrader
from .mixture import GENERAL, Mixture, Rehearsed
from .parts import Cropping, Degradation, Sources, check_together, require_all
from .samples import Sample
from .store import Cache, Folder, Item, Pictures, scan

_Part = TypeVar("_Part", Sources, Degradation, Cropping)
_CONTEXT = 192  # the side of the picture on which a meter finds a patch's noise
_VALIDATION_PATCHES = 48  # of a mixture, or for an operator, which may take only one size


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


def _part(kind: type[_Part], given: _Part | None, arguments: dict[str, Any]) -> _Part:
    """The part, with those of the single arguments that are not at their default."""
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    own = {name: arguments[name] for name in defaults if name in arguments}
    own = {name: tuple(x) if name == "sigma" else x for name, x in own.items()}
    changed = {name: x for name, x in own.items() if x != defaults[name]}
    return dataclasses.replace(given or kind(), **changed)


class RestorationData(LightningDataModule):
    """Degrade clean pictures on the fly, or take pairs of degraded and clean ones.

    Files are checked from their headers when training starts, and read as they are needed. For a
    layer with ``dims=3`` they are read as volumes.

    Every other argument is short for the field of that name in one of the three parts. Where it
    is not at its default, it overrides that field.

    Args:
        batch_size: Patches per step, in each process.
        steps_per_epoch: Steps between validations and checkpoints.
        workers: `DataLoader` worker processes.
        seed: Fixes the split, the patches and the noise.
        patch_seed: In place of ``seed`` for the training patches and their noise. A later stage
            needs other patches, and the same split.
        sources: The files.
        degradation: The noise and the blur.
        cropping: The patches.
        operator: Measures each clean patch, before the noise. By default, the module's.
    """

    def __init__(
        self,
        clean: str | Path | list[str] | None = None,
        degraded: str | Path | None = None,
        channels: int | None = None,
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
        noisy_targets: bool = False,
        noise: dict[str, float] | None = None,
        pairs: list[str] | None = None,
        validation_pairs: list[str] | None = None,
        cache_megabytes: float = 500,
        rehearsal: float = 0.6,
        tolerance: float = 0.0,
        seamless: bool = False,
        patch_seed: int | None = None,
        even_sigma: bool = False,
        *,
        sources: Sources | None = None,
        degradation: Degradation | None = None,
        cropping: Cropping | None = None,
        operator: nn.Module | None = None,
    ) -> None:
        arguments = dict(locals())
        super().__init__()
        self.sources = _part(Sources, sources, arguments)
        self.degradation = _part(Degradation, degradation, arguments)
        self.cropping = _part(Cropping, cropping, arguments)
        check_together(self.sources, self.degradation, self.cropping)
        check_count(batch_size, "batch_size")
        check_count(steps_per_epoch, "steps_per_epoch")
        self.batch_size, self.steps_per_epoch, self.workers = batch_size, steps_per_epoch, workers
        self.seed, self.patch_seed = seed, seed if patch_seed is None else patch_seed
        self.operator: Any = operator
        self.channels, self.metered = self.sources.channels, False
        self.cache = Cache(self.sources.cache_megabytes)
        self.range: Range | None = None  # by which the pictures in `degraded` are scaled
        self.train_images = self.validation_images = self._pictures([])
        self.mixed_pairs = self.held_pairs = self._pictures([])

    def __getattr__(self, name: str) -> Any:
        """A part's field can be read here too."""
        for part in map(vars(self).get, ("sources", "degradation", "cropping")):
            if part is not None and name in vars(part):
                return vars(part)[name]
        raise AttributeError(f"RestorationData has no attribute {name!r}")

    def setup(self, stage: str | None = None) -> None:
        module = None if self.trainer is None else self.trainer.lightning_module
        self.prepare_for(getattr(module, "layer", None), getattr(module, "default_operator", None))

    def prepare_for(self, layer: Solver | None, operator: Any = None) -> None:
        """Check the files, and split them. Only the first call does anything."""
        layer = layer if isinstance(layer, Solver) else None  # what a model takes is not known
        needed, dims = (None, self.cache.dims) if layer is None else (layer.channels, layer.dims)
        if needed not in (None, self.channels or needed) or needed not in (None, 1, 3):
            raise ValueError(f"data.channels must be {needed} for this layer, and can be 1 or 3")
        self.metered = self.metered or (layer is not None and layer.meter is not None)
        self.operator = operator if self.operator is None else self.operator
        self._check_task(dims)
        is_read = self.train_images and self.train_images.channels == (needed or self.channels)
        if is_read and (dims, self._factor) == (self.cache.dims, self.train_images.factor):
            return
        follows, self.channels = self.channels is None, self.channels or needed or 1
        self.cache = Cache(self.cache_megabytes, dims)
        train: list[Item] = []
        held: list[Item] = []
        for files in self._files():
            folder = self._scan(files)
            if follows and needed == 3 and self.clean and not _has_color(folder):
                raise ValueError(
                    f"{files[0][-1].parent}: holds grey pictures, and the layer takes RGB"
                )
            for items, part in zip((train, held), self._split(folder), strict=True):
                items += part
            self.range = folder.range
        self.mixed_pairs, self.held_pairs = map(self._pairs, (self.pairs, self.validation_pairs))
        self.train_images, self.validation_images = self._pictures(train), self._pictures(held)
        if self.operator is not None:
            self.patches()[0]  # which names a patch that does not fit the operator

    def _check_task(self, dims: int) -> None:
        measures, paired = self.operator is not None, self.degraded is not None
        plain = not (self.blurs or self.noise or self.seamless or self.jpeg)
        enlarges = isinstance(self.operator, Downsample) and not self.noisy_targets
        fits = self.patch_size % self._factor == 0 and (self._factor == 1 or self.min_scale == 1)
        require_all(
            (
                measures or self.sigma[0],
                f"sigma must be above 0 with no operator; got {self.sigma}",
            ),
            (plain or not measures, "an operator rules out blurs, noise, seamless and jpeg"),
            (plain or dims == 2, "volumes rule out blurs, noise, seamless and jpeg"),
            (self.clean or dims == 2, "a layer with dims=3 needs a folder of volumes as clean"),
            (enlarges or not (measures and paired), "degraded takes no operator but a Downsample"),
            (fits, f"patch_size must be a multiple of the factor {self._factor}, with min_scale 1"),
        )

    @property
    def _factor(self) -> int:
        """How many times smaller the pictures in ``degraded`` are."""
        return 1 if self.degraded is None else getattr(self.operator, "factor", 1)

    def _split(self, folder: Folder) -> tuple[list[Item], list[Item]]:
        """Planes of one file are alike, so whole files are held out where there are several."""
        groups = folder.files if len(folder.files) > 1 else [[item] for item in folder.files[0]]
        if len(groups) == 1:
            if (only := groups[0][0]).header.depth < 4:
                raise ValueError(f"{only.paths[0].parent}: needs two pictures, to hold one out")
            first, last = only.parted(self.validation)
            return [first], [last]
        order = torch.randperm(len(groups), generator=torch.Generator().manual_seed(self.seed))
        count = min(max(1, round(self.validation * len(groups))), len(groups) - 1)
        train, held = (
            [x for i in some for x in groups[i]] for some in (order[count:], order[:count])
        )
        return train, held

    def _files(self) -> list[list[tuple[Path, ...]]]:
        if not self.clean:
            return [_examples()]
        if self.degraded is not None:
            return [paired_files(self.clean, self.degraded)]
        folders = [self.clean] if isinstance(self.clean, str | Path) else self.clean
        listed = ([Path(x)] if Path(x).is_file() else list_images(x) for x in folders)
        return [[(path,) for path in paths] for paths in listed]

    def _scan(self, files: list[tuple[Path, ...]]) -> Folder:
        folder = scan(files, self.channels or 1, self.cache, self._factor)
        least = self.patch_size // self._factor + self.degradation.margin
        for item in (item for items in folder.files for item in items):
            if self.cache.dims == 3 and item.header.depth < 2:
                raise ValueError(f"{item.paths[0]}: is a single plane, and the layer takes volumes")
            if min(item.header.size) < least:
                raise ValueError(
                    f"{item.paths[0]}: {item.header.width}×{item.header.height} is smaller than"
                    f" the {least}² that a patch needs"
                )
        return folder

    def _pairs(self, roots: list[str] | None) -> Pictures:
        files = (paired_files(Path(root, "clean"), Path(root, "noisy")) for root in roots or ())
        folders = map(self._scan, files)
        return self._pictures([item for one in folders for items in one.files for item in items])

    def _pictures(self, items: list[Item]) -> Pictures:
        return Pictures(items, self.channels or 1, self.cache, self._factor)

    def _context(self) -> int:
        """As much of `_CONTEXT` as every real pair has, since those cannot be enlarged."""
        pairs = self.mixed_pairs if self.noise else self.train_images
        return max(self.patch_size, min([_CONTEXT, *(min(x.header.size) for x in pairs.items)]))

    def _mixture(self, photos: Pictures, shares: dict[str, float], size: int, seed: int) -> Mixture:
        levels = self.degradation.levels
        return Mixture(photos, self.mixed_pairs, shares, levels, size, self._context(), seed)

    @property
    def rehearses(self) -> bool:
        """Whether a meter is to keep what it knows of other noise than that of the pairs."""
        return self.metered and self.degraded is not None and self.rehearsal > 0

    def _degrader(self) -> Degrader:
        return Degrader(self.degradation, self.operator, self._factor)

    def patches(self) -> Dataset[Sample]:
        """The training samples, for any index at all."""
        if self.noise:
            return self._mixture(self.train_images, self.noise, self.patch_size, self.patch_seed)
        context = self._context() if self.metered and not self.blurs else 0
        cropping = dataclasses.replace(self.cropping, patch_size=self.patch_size)
        patches = Patches(
            self.train_images,
            self._degrader(),
            cropping,
            self.patch_seed,
            context,
            self.noisy_targets,
        )
        if not self.rehearses:
            return patches
        examples = scan(_examples(), self.channels or 1, self.cache).files
        photos = self._pictures([item for items in examples for item in items])
        general = self._mixture(photos, GENERAL[photos.channels], self.patch_size, self.patch_seed)
        return Rehearsed(patches, general, self.rehearsal)

    def train_dataloader(self) -> DataLoader[Sample]:
        if getattr(self.trainer, "overfit_batches", 0):  # the same samples in every epoch
            same = Subset(self.patches(), range(self.batch_size * self.steps_per_epoch))
            return DataLoader(same, self.batch_size, num_workers=self.workers)
        return DataLoader(
            self.patches(),
            self.batch_size,
            sampler=_FreshIndices(self.batch_size, self.steps_per_epoch, self.trainer),
            num_workers=self.workers,
            persistent_workers=self.workers > 0,  # so that they keep their caches
        )

    def val_dataloader(self) -> DataLoader[Sample]:
        images, degrade, some = (
            self.validation_images,
            self._degrader(),
            range(-_VALIDATION_PATCHES, 0),
        )
        held: Dataset[Sample] = WholeImages(images, degrade, self.seed)
        if simulated := {kind: x for kind, x in (self.noise or {}).items() if kind != "pairs"}:
            held = Subset(self._mixture(images, simulated, self._context(), self.seed), some)
        if self.operator is not None:
            cropping = Cropping(self.patch_size, self.min_scale)
            held = Subset(Patches(images, degrade, cropping, self.seed), some)
        if self.held_pairs:
            held = ConcatDataset([held, WholeImages(self.held_pairs, degrade, self.seed)])
        return DataLoader(held)

    def test_dataloader(self) -> DataLoader[Sample]:
        """The validation pictures. For a true test set, give the trainer a loader."""
        return self.val_dataloader()

    def predict_dataloader(self) -> DataLoader[Sample]:
        return self.val_dataloader()


def _examples() -> list[tuple[Path, ...]]:
    return [(example_path(name),) for name in EXAMPLES]


def _has_color(folder: Folder) -> bool:
    """Clean pictures may have a few grey ones among them, and pairs may not."""
    colors = [item.header.color for items in folder.files for item in items]
    return any(colors) if folder.range is None else all(colors)
