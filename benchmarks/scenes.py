"""Simulated specimens and camera shake."""

import numpy as np
import torch
from scipy import ndimage

from vtv_torch.kernels import path_kernel

SPECIMENS = ("points", "fibres", "membranes", "nuclei")


def specimen(kind: str, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """A volume whose slices are twice as far apart as its pixels, at any scale."""
    scene, (z, y, x) = np.zeros(shape), np.indices(shape)
    if kind == "points":
        scene[*(random.integers(0, side, 150) for side in shape)] = random.uniform(0.2, 1, 150)
        return ndimage.gaussian_filter(scene, 0.6)
    for _ in range(20):
        place, brightness = random.uniform(0, 1, 3) * shape, random.uniform(0.4, 1)
        if kind == "fibres":
            heading = random.normal(size=3) + random.normal(0, 0.06, (400, 3)).cumsum(0)
            heading *= (0.3, 1, 1)
            path = place + (0.5 * heading / np.linalg.norm(heading, axis=1)[:, None]).cumsum(0)
            np.add.at(
                scene, tuple(path[((path >= 0) & (path < shape)).all(1)].astype(int).T), brightness
            )
            continue
        distance = np.sqrt(4 * (z - place[0]) ** 2 + (y - place[1]) ** 2 + (x - place[2]) ** 2)
        distance -= random.uniform(8, 16)
        profile = np.exp(-(distance**2) / 2) if kind == "membranes" else 0.5 - np.tanh(distance) / 2
        scene = np.maximum(scene, brightness * profile)
    if kind == "nuclei":
        grain = ndimage.gaussian_filter(random.normal(size=shape), (0.7, 1.5, 1.5))
        return scene * np.exp(0.4 * grain / grain.std())
    return ndimage.gaussian_filter(scene, 0.6 * (kind == "fibres"))


def shake(length: int, random: np.random.Generator) -> np.ndarray:
    """The path of a wandering velocity, which spans ``length`` pixels."""
    velocity = random.normal(size=2) + random.normal(0, random.uniform(0.03, 0.1), (800, 2)).cumsum(
        0
    )
    path = (velocity / np.linalg.norm(velocity, axis=1)[:, None].clip(1.5)).cumsum(0)
    path = (path - path.mean(0)) * ((length - 1) / np.ptp(path, axis=0).max())
    return path_kernel(*torch.from_numpy(path).T).numpy()
