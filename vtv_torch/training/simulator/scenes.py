"""Scenes that collections of photographs lack: graphics, plain objects, and specimens."""

import functools
import string
from typing import Any

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..draws import bernoulli, integer, log_uniform, one_of, uniform
from .steps import from_pillow, resize, rms, smooth

_LETTERS = string.ascii_letters + string.digits + ".,-" + " " * 12
_font = functools.cache(ImageFont.load_default)


def _color(channels: int, vivid: float) -> Any:
    light = one_of((0.0, 1.0)) if bernoulli(0.2) else uniform(0, 1)
    values = (light + vivid * (torch.rand(channels) - light)) * 255
    return tuple(values.round().int().tolist())


def _text(length: int) -> str:
    return "".join(_LETTERS[pick] for pick in torch.randint(len(_LETTERS), (length,)).tolist())


def _write(draw: ImageDraw.ImageDraw, side: int, height: int, fill: Any) -> None:
    left, top = integer(-side // 2, side // 2), integer(-side // 4, side - 1)
    length = 2 * side // height
    for line in range(integer(1, 2 if bernoulli(0.6) else 12)):
        text = _text(integer(2, length + 2))
        draw.text((left, top + 1.25 * line * height), text, fill=fill, font=_font(height))


def drawing(channels: int, side: int) -> Tensor:
    """Flat shapes, lines and text, as in a chart or a screenshot."""
    scale, vivid = one_of((1, 2)), uniform(0, 1) ** 2
    full = scale * side
    image = Image.new("RGB" if channels == 3 else "L", (full, full), _color(channels, vivid))
    draw = ImageDraw.Draw(image)
    for _ in range(round(log_uniform(2, 30))):
        size = full * log_uniform(0.05, 1.2)
        corner = torch.rand(2) * (full + size) - size
        points = [tuple(p) for p in (corner + size * torch.rand(4, 2)).tolist()]
        box = [*corner.tolist(), *(corner + size * (0.2 + torch.rand(2))).tolist()]
        fill, width, kind = _color(channels, vivid), round(log_uniform(1, 8)), integer(0, 5)
        if kind < 3:
            shape = (draw.rectangle, draw.ellipse, draw.ellipse)[kind]
            shape(box, **({"fill": fill} if bernoulli(0.7) else {"outline": fill, "width": width}))
        elif kind == 3:
            draw.polygon(points[:3], fill=fill)
        elif kind == 4:
            draw.line(points[: integer(2, 4)], fill=fill, width=width)
        elif bernoulli(0.6):
            _write(draw, full, scale * round(log_uniform(9, 40)), fill)
    if bernoulli(0.3):  # a page full of small print
        height = scale * integer(8, 16)
        for top in range(0, full, round(height * uniform(1.1, 1.6))):
            text = _text(2 * full // height)
            draw.text((0, top), text, fill=_color(channels, vivid), font=_font(height))
    return from_pillow(image.reduce(scale))


def _clouds(side: int, cells: int) -> Tensor:
    return resize(torch.randn(1, cells, cells), (side, side))


def objects(photo: Tensor) -> Tensor:
    """Made things under a lamp, partly out of focus, with a trace of the photo as their texture."""
    channels, side, _ = photo.shape
    shapes = drawing(channels, side) * 0.85 + 0.05
    shapes = shapes * (1 + uniform(0, 1) ** 3 * (photo - photo.mean((1, 2), keepdim=True)))
    shapes = shapes * (uniform(0.02, 0.3) * _clouds(side, integer(2, 5))).exp()
    depth = (2 * _clouds(side, 2)).sigmoid()
    near, far = smooth(shapes, uniform(0.6, 1.5)), smooth(shapes, log_uniform(0.8, 6))
    return (near + depth * (far - near)).clamp(0, 1)


def with_fabric(scene: Tensor) -> Tensor:
    """Give a part a fine random texture, such as cloth, skin or paper has. It is not noise."""
    side, width = scene.shape[-1], log_uniform(0.6, 2)
    fibres = smooth(torch.randn(1, side, side), width, width * log_uniform(0.5, 2))
    light = smooth(scene.mean(0), 2)
    field = _clouds(side, 3) if bernoulli(0.5) else (light - light.mean()) / (light.std() + 1e-3)
    part = (8 * (field * one_of((-1, 1)) - uniform(-0.6, 0.6))).sigmoid()
    return (scene * (1 + part * fibres * (log_uniform(0.02, 0.14) / rms(fibres)))).clamp(0, 1)


def specimen(photo: Tensor) -> Tensor:
    """Fibres, spots and bodies that glow on a dark ground, through a microscope's blur."""
    side = photo.shape[-1]
    if bernoulli(0.5):  # the photo's thin bright parts
        glow = (photo - smooth(photo, log_uniform(2, 12))).clamp_min(0)
        glow = glow / rms(glow) + uniform(0, 2) * photo / rms(photo)
    else:
        glow = ((photo - photo.min()) / (photo.max() - photo.min() + 1e-6)) ** log_uniform(1, 4)
    if bernoulli(0.55):  # separate cells
        outline = _clouds(side, integer(3, 9)) - uniform(-0.5, 0.9)
        body = glow + uniform(0, 2) * glow.mean()
        glow = body * (log_uniform(0.01, 0.3) + (log_uniform(3, 40) * outline).sigmoid())
    if bernoulli(0.25):
        spots = (torch.rand(1, side, side) < log_uniform(2e-4, 5e-3)) * torch.rand(1, side, side)
        spots = smooth(spots, uniform(0.8, 2.5))
        glow = glow + uniform(0.3, 2) * glow.max() * spots / (spots.max() + 1e-9)
    glow = smooth(glow, log_uniform(0.5, 2.2))
    return glow / (glow.max() + 1e-9)
