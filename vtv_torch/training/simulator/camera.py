"""A colour camera, from the light on its sensor to its JPEG.

The scene is first taken back to the sensor, much as in Brooks et al., *Unprocessing images for
learned raw denoising* (2019).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...solver.color import from_opponent, to_opponent
from ..draws import bernoulli, integer, log_uniform, uniform
from .steps import Shot, jpeg, resize, rms, smooth, to_bytes


def _power(x: Tensor, exponent: float) -> Tensor:
    return x.clamp_min(1e-6).log_().mul_(exponent).exp_()  # several times faster than `pow`


def _to_linear(x: Tensor) -> Tensor:
    return torch.where(x < 0.04045, x / 12.92, _power((x + 0.055) / 1.055, 2.4))


def _to_srgb(x: Tensor) -> Tensor:
    return torch.where(x < 0.0031308, 12.92 * x, 1.055 * _power(x, 1 / 2.4) - 0.055)


def _tent(x: Tensor) -> Tensor:
    """Convolve with [½, 1, ½] each way, which fills three of four pixels bilinearly."""
    x = F.pad(x, (1, 1, 1, 1), mode="reflect")
    x = x[..., 1:-1] + 0.5 * (x[..., :-2] + x[..., 2:])
    return x[..., 1:-1, :] + 0.5 * (x[..., :-2, :] + x[..., 2:, :])


def _demosaic(raw: Tensor, sites: Tensor, sharing: float) -> Tensor:
    """``(N, 3, H, W)`` from ``(N, 1, H, W)``, with a share of each colour's detail lent to all."""
    x = F.pad(raw, (2, 2, 2, 2), mode="reflect")
    beside = x[..., 1:-3, 2:-2] + x[..., 3:-1, 2:-2] + x[..., 2:-2, 1:-3] + x[..., 2:-2, 3:-1]
    alike = x[..., :-4, 2:-2] + x[..., 4:, 2:-2] + x[..., 2:-2, :-4] + x[..., 2:-2, 4:]
    green = torch.where(sites[1], raw, beside / 4 + sharing * (raw / 2 - alike / 8))
    red, blue = (_tent((raw - sharing * green) * sites[c]) + sharing * green for c in (0, 2))
    return torch.cat([red, green, blue], dim=1)


def _expose(scene: Tensor, strength: float, signs: tuple[int, ...]) -> Tensor:
    """Develop one draw of photon and read noise, added with each of the ``signs``.

    ``strength`` is the noise's variance at white, in linear light.
    """
    leak = torch.rand(3, 3) * torch.tensor([[0, 1, 0.2], [0.4, 0, 0.6], [0.1, 1, 0]])
    crosstalk = torch.eye(3) + uniform(0.1, 0.7) * leak
    crosstalk = crosstalk / crosstalk.sum(1, keepdim=True)
    balance = torch.tensor([uniform(1.1, 2.4), 1.0, uniform(1.2, 2.8)])[:, None, None]
    rows, columns = ((torch.arange(side) + integer(0, 1)) % 2 for side in scene.shape[1:])
    sites = rows[:, None] + columns == torch.arange(3)[:, None, None]

    light = torch.einsum("ij,jhw->ihw", crosstalk, _to_linear(scene))
    raw = (light / balance * sites).sum(0, keepdim=True)
    read = strength * log_uniform(1e-3, 0.1)
    noise = (strength * raw + read).sqrt() * torch.randn_like(raw)
    if bernoulli(0.15):
        noise = noise + uniform(0, 0.25) * read**0.5 * torch.randn(raw.shape[1], 1)
    shots = torch.stack([raw + sign * noise for sign in signs])
    shots = (shots.clamp_min(0) if bernoulli(0.6) else shots) * (balance * sites).sum(0)
    light = _demosaic(shots, sites, 1.0 if bernoulli(0.6) else uniform(0, 1))
    return _to_srgb(torch.einsum("ij,njhw->nihw", crosstalk.inverse(), light).clamp(0, 1))


def _as_scene(image: Tensor, scene: Tensor) -> Tensor:
    return image if len(scene) == 3 else image.mean(0, keepdim=True)


def raw_camera(scene: Tensor) -> Shot:
    """A raw file developed with no noise reduction: strong, coloured, and fine in grain."""
    shots = _expose(scene.expand(3, -1, -1), log_uniform(1e-4, 2e-2), (0, 1))
    clean, noisy = (_as_scene(shot, scene) for shot in shots)
    shot = Shot(clean, to_bytes(noisy))
    return jpeg(shot, integer(80, 98)) if bernoulli(0.25) else shot


def _reduce(noise: Tensor, clean: Tensor) -> Tensor:
    """What a camera's own noise reduction leaves: coarse grain, and coarser colour blotches."""
    light, colors = to_opponent(noise).split([1, 2])
    kept = uniform(0, 1) ** 3
    if bernoulli(0.4):  # it holds back near edges
        edges = smooth((clean - smooth(clean, 1.5)).mean(0).abs(), 1.5)
        kept = kept + (1 - kept) * uniform(0, 0.6) * (edges / (edges + 0.01))  # type: ignore[assignment]
    light = kept * light + (1 - kept) * smooth(light, uniform(0.5, 1.5))
    mottle = smooth(light, uniform(2, 6))
    light = light + uniform(0, 0.3) * rms(light) / rms(mottle) * mottle
    if bernoulli(0.25):  # it flattens weak grain, and leaves specks
        light = light - uniform(0.3, 0.8) * light.clamp(-rms(light), rms(light))
    fine, coarse = smooth(colors, log_uniform(0.6, 3)), smooth(colors, log_uniform(2, 8))
    colors = fine / rms(fine) + uniform(0, 1) * coarse / rms(coarse)
    share = log_uniform(0.2, 1.1) if bernoulli(0.9) else uniform(0, 0.2)
    return from_opponent(torch.cat([light / rms(light), share * colors / rms(colors)]))


def camera(scene: Tensor) -> Shot:
    """A camera's finished picture: denoised a little, sharpened, toned, resized and compressed."""
    size = (scene.shape[1], scene.shape[2])
    zoom = log_uniform(0.75, 1.4) if bernoulli(0.2) else 1
    sensor = resize(scene, (round(size[0] * zoom), round(size[1] * zoom))).clamp(0, 1)
    # Noise of both signs gives the mean of many shots, which is what the picture should become.
    shots = _expose(sensor.expand(3, -1, -1), log_uniform(1e-4, 3e-3), (1, -1))
    shots = shots + uniform(0, 0.7) * (shots * shots * (3 - 2 * shots) - shots)
    clean = shots.mean(0)
    noise = _reduce(shots[0] - clean, clean)
    # Cameras differ in how hard they work on the shadows.
    noise = noise * (smooth(clean.mean(0), 2) + 0.05) ** uniform(-0.15, 0.45)
    both = torch.stack([clean, noise])
    if bernoulli(0.6):
        light = both.mean(1, keepdim=True)
        both = both + uniform(0.2, 1.2) * (light - smooth(light, uniform(0.6, 1.6)))
    clean, noise = (_as_scene(resize(x, size), scene) for x in both)
    noisy = clean + noise * (log_uniform(1.3, 12) / 255 / rms(noise))
    shot = Shot(clean.clamp(0, 1), to_bytes(noisy))
    if bernoulli(0.15):
        return shot
    shot = jpeg(shot, integer(85, 99))
    if bernoulli(0.5):  # saved again, by an editor or a web site
        shot = jpeg(shot, integer(70, 90) if bernoulli(0.85) else integer(50, 70))
    return shot
