"""Samples with a mixture of simulated and real noise, for layers that find the noise themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import Dataset

from .degradations import random_sigma
from .draws import bernoulli, by_share, integer, log_uniform, one_of, seeded, uniform
from .samples import Sample, random_window, with_context
from .simulator import Shot, camera, photon_counts, raw_camera, scenes
from .simulator.steps import jpeg, resize, smooth, to_bytes

KINDS = ("camera", "raw", "photons", "white", "none", "graphics", "pairs")
# Shares like those that the shipped meters learned from, by the number of channels.
GENERAL = {
    1: {"photons": 0.55, "camera": 0.1, "white": 0.25, "none": 0.07, "graphics": 0.03},
    3: {"camera": 0.55, "raw": 0.12, "white": 0.23, "none": 0.07, "graphics": 0.03},
}
_TOLERANCE = 1.4 / 255  # an error that no one sees in a photograph
# Real scenes are smoother than these, so the best level for a real camera is higher than for a
# simulated one. The meter's estimate of simulated ones is divided by this, and it learns to read
# that much more. The factor was chosen on validation pairs.
_CAMERA_BOOST = 1.3


@dataclass(frozen=True)
class Mixture(Dataset[Sample]):
    """Random patches, for any index at all, each with the wider picture that it was cut from."""

    photos: Sequence[Tensor]  # (1, C, H, W)
    pairs: Sequence[Tensor]  # (2, C, H, W): clean, then noisy
    shares: Mapping[str, float]  # of the KINDS
    sigma: tuple[float, float]  # of the white noise, on [0, 1]
    patch_size: int
    context_size: int
    seed: int

    def __getitem__(self, index: int) -> Sample:
        with seeded(self.seed, index):
            kind = by_share(self.shares)
            shot, sigma = self._shot(kind)
            both = torch.stack(shot)
            if bernoulli(0.12):
                both = _overlaid(both)
            sample = with_context(both, self.patch_size)
            if bernoulli(0.05):
                sample["context"] = _small_part(sample["context"], sample["degraded"])
            return sample | {
                "white_sigma": torch.tensor(sigma),
                "tolerance": torch.tensor(_TOLERANCE / (6 if kind == "graphics" else 1)),
                "gain": torch.tensor(1 / _CAMERA_BOOST if kind == "camera" else 1.0),
            }

    def _shot(self, kind: str) -> tuple[Shot, float]:
        """The shot, and its σ if the noise is white."""
        if kind == "pairs":
            return _vary(self._cut(one_of(self.pairs), self.context_size, 1.0)), 0.0
        if kind in ("camera", "raw"):
            return (camera if kind == "camera" else raw_camera)(self._camera_scene()), 0.0
        if kind == "photons":
            photo = self._photo(1, 2.5) if bernoulli(0.7) else self._photo(0.6, 1)
            return photon_counts(scenes.specimen(photo) if bernoulli(0.7) else photo), 0.0
        scene = self._photo(0.6, 1) if bernoulli(0.8) else self._photo(1, 1.6)
        if kind == "graphics" or (kind == "white" and bernoulli(0.06)):
            scene = scenes.drawing(len(scene), self.context_size)
        if kind == "graphics" and bernoulli(0.15):
            return jpeg(Shot(scene, scene), integer(70, 95)), 0.0
        if kind != "white":
            return Shot(*[to_bytes(scene)] * 2), 0.0
        sigma = random_sigma(*self.sigma)
        noisy = scene + sigma * torch.randn_like(scene)
        if bernoulli(0.2):
            return jpeg(Shot(scene, noisy), integer(60, 95)), 0.0
        return Shot(scene, to_bytes(noisy) if bernoulli(0.6) else noisy), sigma

    def _cut(self, images: Tensor, side: int, zoom: float) -> Tensor:
        """A square of ``(N, C, H, W)``, enlarged by ``zoom`` and turned any way."""
        part = random_window(images, min(round(side / zoom), *images.shape[-2:]))
        part = resize(part.flatten(0, 1), (side, side)).unflatten(0, part.shape[:2])
        part = part.flip([axis for axis in (-2, -1) if bernoulli(0.5)])
        return part.mT if bernoulli(0.5) else part

    def _photo(self, least: float, most: float) -> Tensor:
        """Most are made of four places, as a whole picture has variety, and flat areas too."""
        side, image = self.context_size, one_of(self.photos)
        zoom = 1.0 if most == 1 and bernoulli(0.6) else log_uniform(least, most)
        photo = self._cut(image, side, zoom)[0].clone()
        if bernoulli(0.7):
            half = max(side // 32 * 16, 1)
            for top, left in ((0, 0), (0, side - half), (side - half, 0)):
                source = min(round(half / zoom), *image.shape[-2:])
                places = [random_window(image, source) for _ in range(one_of((1, 4, 10)))]
                piece = self._cut(min(places, key=_roughness), half, zoom)[0]
                photo[:, top : top + half, left : left + half] = piece
        return photo.clamp(0, 1)

    def _camera_scene(self) -> Tensor:
        """Seen at full size, a photograph is softer and often darker than those in collections."""
        scene = self._photo(1.5, 5) if bernoulli(0.8) else self._photo(0.7, 1.3)
        if bernoulli(0.35):
            scene = scenes.objects(scene)
        elif bernoulli(0.5):
            scene = smooth(scene, log_uniform(0.5, 2.5))
        if bernoulli(0.5):
            scene = scene[torch.randperm(len(scene))] if bernoulli(0.3) else scene
            light = scene.mean(0)
            scene = (light + log_uniform(0.5, 2) * (scene - light)).clamp(0, 1)
            scene = scene ** log_uniform(0.8, 2) * log_uniform(0.35, 1.3)
        scene = scene.clamp(0, 1)
        return scenes.with_fabric(scene) if bernoulli(0.2) else scene


@dataclass(frozen=True)
class Rehearsed(Dataset[Sample]):
    """Real pairs among simulated samples, which keep a meter from forgetting all other noise."""

    pairs: Dataset[Sample]
    mixture: Mixture
    share: float  # of the simulated ones

    def __getitem__(self, index: int) -> Sample:
        if int((index + 1) * self.share) > int(index * self.share):
            return self.mixture[index]
        pair = self.pairs[index]
        plain = {"white_sigma": 0.0, "tolerance": _TOLERANCE / 6, "gain": 1.0}
        pictures = {name: pair[name] for name in ("clean", "degraded", "context")}
        return pictures | {name: torch.tensor(value) for name, value in plain.items()}


def _roughness(image: Tensor) -> float:
    return image[0, 0, ::4].diff().abs().mean().item()


def _vary(pair: Tensor) -> Shot:
    """A few real scenes go further with red and blue exchanged, and with less of their noise."""
    clean, noisy = pair.flip(1) if bernoulli(0.4) else pair
    return Shot(clean, clean + uniform(0.4, 1) * (noisy - clean) if bernoulli(0.15) else noisy)


def _overlaid(both: Tensor) -> Tensor:
    """Cover a part with a bar, a blown highlight or a graphic, which have no noise."""
    both, (channels, side, _) = both.clone(), both.shape[1:]
    cover = torch.full((channels, side, side), one_of((0.0, 1.0, uniform(0, 1))))
    if bernoulli(0.4):
        cover = scenes.drawing(channels, side)
    rows, columns = integer(4, side * 3 // 5), side if bernoulli(0.6) else integer(4, side)
    both[..., :rows, :columns] = cover[:, :rows, :columns]
    both = both.flip(-2) if bernoulli(0.5) else both
    return both.mT if bernoulli(0.5) else both


def _small_part(context: Tensor, patch: Tensor) -> Tensor:
    """Only a corner of the patch, on a blank that the meter leaves out: a tiny picture."""
    rows, columns = (16 * integer(1, max(1, side // 16)) for side in patch.shape[1:])
    part, blank = patch[:, :rows, :columns], torch.zeros_like(context)
    blank[:, : part.shape[1], : part.shape[2]] = part
    return blank
