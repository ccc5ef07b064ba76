"""`RestorationData`: folders of pictures as training and validation batches."""

from collections.abc import Iterator
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import ConcatDataset, DataLoader, Dataset, DistributedSampler, Subset

from ..arrays.ranges import Range
from ..common.checks import check_choice, check_count, check_number
from ..io import EXAMPLES, example_path, list_images
from ..io.pairs import paired_files
from ..layer import VTVSplitBregman
from .degradations import BLURS
from .mixture import GENERAL, KINDS, Mixture, Rehearsed
from .samples import Cropping, Degradation, Patches, Sample, WholeImages
from .store import Cache, Folder, Item, Pictures, scan

_CONTEXT = 192  # the side of the picture on which a meter finds a patch's noise
_SIMULATED_VALIDATION = 48  # samples of a mixture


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

    Files are checked from their headers when training starts, and read as they are needed. Each
    plane of a stack, and each band of a file, is a picture.

    Args:
        clean: A folder of clean pictures, or several. ``None`` takes scikit-image's examples.
        degraded: A folder with a degraded picture of the same name and size for each clean one.
            The noise and blur settings are then unused.
        channels: Pictures are converted to 1 (grey) or 3 (RGB). By default, as the layer needs.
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
        noisy_targets: ``clean`` holds second noisy shots of the scenes in ``degraded``.
        noise: In place of white noise alone, the share of each kind: ``camera``, ``raw`` and
            ``photons`` from the simulator, ``white``, ``none`` for clean photographs, ``graphics``
            for clean drawings, and ``pairs``.
        pairs: The real pairs of that mixture: folders that each hold ``clean`` and ``noisy``.
        validation_pairs: More such folders, only to validate on.
        cache_megabytes: How much of the decoded files each process keeps.
        rehearsal: For a layer with a meter, the share of simulated samples among the pairs of
            ``degraded``. Without them, a few scenes make it forget every other kind.
        tolerance: An error under this share of σ earns a patch little more. Without it, flat
            patches weigh more in training than they do in a whole picture's PSNR.
        seamless: Shade each patch so that its opposite edges meet, and solve it as a periodic
            one. That saves the margin of an open boundary, which the layer keeps all the same.
        patch_seed: In place of ``seed`` for the training patches and their noise. A later stage
            needs other patches, and the same split.
        even_sigma: Draw σ evenly from its range, as validation does, and not low levels more often.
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
    ) -> None:
        super().__init__()
        if channels is not None:
            check_choice(channels, (1, 3), "channels")
        check_number(cache_megabytes, "cache_megabytes")
        for kind, share in (noise or {}).items():
            check_choice(kind, KINDS, "each kind of noise")
            check_number(share, f"the share of {kind}")
        check_count(patch_size, "patch_size")
        check_count(batch_size, "batch_size")
        check_count(steps_per_epoch, "steps_per_epoch")
        for kind in blurs or ():
            check_choice(kind, BLURS, "each of blurs")
        for holds, rule in (
            (0 < sigma[0] <= sigma[1] < torch.inf, f"sigma must be 0 < low <= high; got {sigma}"),
            (0 < min_scale <= 1, f"min_scale must be in (0, 1]; got {min_scale}"),
            (0 < validation < 1, f"validation must be in (0, 1); got {validation}"),
            (0 <= rehearsal < 1, f"rehearsal must be in [0, 1); got {rehearsal}"),
            (0 <= tolerance < torch.inf, f"tolerance must be 0 or more; got {tolerance}"),
            (0 <= clipped <= 1, f"clipped must be in [0, 1]; got {clipped}"),
            (kernel_size >= 9 and kernel_size % 2, "kernel_size must be odd and at least 9"),
            (not blurs or kernel_size <= patch_size, "kernel_size must be at most patch_size"),
            (degraded is None or isinstance(clean, str | Path), "degraded needs one clean folder"),
            (degraded is None or not (blurs or recolor), "degraded rules out blurs and recolor"),
            (degraded is not None or not noisy_targets, "noisy_targets needs degraded"),
            (not noise or not (blurs or degraded), "noise rules out blurs and degraded"),
            (not seamless or not (blurs or degraded or noise), "seamless is for white noise alone"),
            (not even_sigma or not (degraded or noise), "even_sigma rules out degraded and noise"),
            (bool(pairs) == ("pairs" in (noise or ())), "pairs and noise.pairs need each other"),
        ):
            if not holds:
                raise ValueError(rule)
        self.folders = [clean] if isinstance(clean, str | Path) else clean
        self.degraded, self.channels, self.validation = degraded, channels, validation
        levels = (sigma[0] / 255, sigma[1] / 255)
        self.degradation = Degradation(
            levels, blurs or (), kernel_size, periodic, clipped, tolerance, even_sigma
        )
        self.patch_size, self.min_scale, self.recolor = patch_size, min_scale, recolor
        self.batch_size, self.steps_per_epoch, self.seamless = batch_size, steps_per_epoch, seamless
        self.workers, self.seed, self.noisy_targets = workers, seed, noisy_targets
        self.patch_seed = seed if patch_seed is None else patch_seed
        self.noise, self.pairs, self.validation_pairs = noise, pairs or [], validation_pairs or []
        self.cache, self.metered, self.rehearsal = Cache(cache_megabytes), False, rehearsal
        self.range: Range | None = None  # by which the pictures in `degraded` are scaled
        self.train_images = self.validation_images = self._pictures([])
        self.mixed_pairs = self.held_pairs = self._pictures([])

    def setup(self, stage: str | None = None) -> None:
        module = None if self.trainer is None else self.trainer.lightning_module
        self.prepare_for(getattr(module, "layer", None))

    def prepare_for(self, layer: VTVSplitBregman | None) -> None:
        """Check the files, and split them. Only the first call does anything."""
        needed = None if layer is None else layer.channels
        if needed not in (None, self.channels or needed) or needed not in (None, 1, 3):
            raise ValueError(f"data.channels must be {needed} for this layer, and can be 1 or 3")
        self.metered = self.metered or (layer is not None and layer.meter is not None)
        if self.train_images and self.train_images.channels == (needed or self.channels):
            return
        follows, self.channels = self.channels is None, self.channels or needed or 1
        train: list[Item] = []
        held: list[Item] = []
        for files in self._files():
            folder = self._scan(files)
            if follows and needed == 3 and self.folders and not _has_color(folder):
                raise ValueError(
                    f"{files[0][-1].parent}: holds grey pictures, and the layer takes RGB"
                )
            if len(files) < 2 and len(folder.files[0]) < 2:
                raise ValueError(f"{files[0][0].parent}: needs two pictures, to hold one out")
            # Planes of one file are alike, so whole files are held out where there are several.
            groups = folder.files if len(files) > 1 else [[item] for item in folder.files[0]]
            order = torch.randperm(len(groups), generator=torch.Generator().manual_seed(self.seed))
            count = min(max(1, round(self.validation * len(groups))), len(groups) - 1)
            held += [item for i in order[:count] for item in groups[i]]
            train += [item for i in order[count:] for item in groups[i]]
            self.range = folder.range
        self.mixed_pairs, self.held_pairs = map(self._pairs, (self.pairs, self.validation_pairs))
        self.train_images, self.validation_images = self._pictures(train), self._pictures(held)

    def _files(self) -> list[list[tuple[Path, ...]]]:
        if not self.folders:
            return [_examples()]
        if self.degraded is not None:
            return [paired_files(self.folders[0], self.degraded)]
        return [[(path,) for path in list_images(folder)] for folder in self.folders]

    def _scan(self, files: list[tuple[Path, ...]]) -> Folder:
        folder = scan(files, self.channels or 1, self.cache)
        least = self.patch_size + self.degradation.margin
        for item in (item for items in folder.files for item in items):
            if min(item.header.size) < least:
                raise ValueError(
                    f"{item.paths[0]}: {item.header.width}×{item.header.height} is smaller than"
                    f" the {least}² that a patch needs"
                )
        return folder

    def _pairs(self, roots: list[str]) -> Pictures:
        folders = (self._scan(paired_files(Path(r, "clean"), Path(r, "noisy"))) for r in roots)
        return self._pictures([item for one in folders for items in one.files for item in items])

    def _pictures(self, items: list[Item]) -> Pictures:
        return Pictures(items, self.channels or 1, self.cache)

    def _context(self) -> int:
        """As much of `_CONTEXT` as every real pair has, since those cannot be enlarged."""
        pairs = self.mixed_pairs if self.noise else self.train_images
        return max(self.patch_size, min([_CONTEXT, *(min(x.header.size) for x in pairs.items)]))

    def _mixture(self, photos: Pictures, shares: dict[str, float], size: int, seed: int) -> Mixture:
        levels = self.degradation.sigma
        return Mixture(photos, self.mixed_pairs, shares, levels, size, self._context(), seed)

    @property
    def rehearses(self) -> bool:
        """Whether a meter is to keep what it knows of other noise than that of the pairs."""
        return self.metered and self.degraded is not None and self.rehearsal > 0

    def patches(self) -> Dataset[Sample]:
        """The training samples, for any index at all."""
        if self.noise:
            return self._mixture(self.train_images, self.noise, self.patch_size, self.patch_seed)
        context = self._context() if self.metered and not self.degradation.blurs else 0
        varied = self.patch_size, self.min_scale, self.recolor
        cropping = Cropping(*varied, context, self.noisy_targets, self.seamless)
        patches = Patches(self.train_images, self.degradation, cropping, self.patch_seed)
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
        held: Dataset[Sample] = WholeImages(self.validation_images, self.degradation, self.seed)
        simulated = {kind: share for kind, share in (self.noise or {}).items() if kind != "pairs"}
        if simulated:
            mixture = self._mixture(self.validation_images, simulated, self._context(), self.seed)
            held = Subset(mixture, range(-_SIMULATED_VALIDATION, 0))
        if self.held_pairs:
            held = ConcatDataset([held, WholeImages(self.held_pairs, self.degradation, self.seed)])
        return DataLoader(held)


def _examples() -> list[tuple[Path, ...]]:
    return [(example_path(name),) for name in EXAMPLES]


def _has_color(folder: Folder) -> bool:
    """Clean pictures may have a few grey ones among them, and pairs may not."""
    colors = [item.header.color for items in folder.files for item in items]
    return any(colors) if folder.range is None else all(colors)
