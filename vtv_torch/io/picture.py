"""A picture in memory, with what it takes to write it back in kind."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

COLOR_CHANNELS = {"gray": 1, "rgb": 3, "cmyk": 4}


@dataclass
class Picture:
    """One page of a file.

    Attributes:
        pixels: ``(planes, H, W, channels)``, in the file's own type. Planes are the frames of a
            stack, each restored by itself. Channels after those of ``space``, such as alpha, are
            left alone.
        space: ``"gray"``, ``"rgb"`` or ``"cmyk"``.
        native: What only the file's own format knows how to write back, under that format's name.
        losses: What reading could not keep.
    """

    pixels: np.ndarray
    space: str
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    orientation: int = 1
    native: dict[str, Any] = field(default_factory=dict)
    losses: list[str] = field(default_factory=list)

    @property
    def colors(self) -> np.ndarray:
        """A view of the channels that are restored."""
        return self.pixels[..., : COLOR_CHANNELS[self.space]]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `pixels`, less an axis of a single plane or channel."""
        planes, height, width, channels = self.pixels.shape
        return (planes,) * (planes > 1) + (height, width) + (channels,) * (channels > 1)

    def is_gray(self) -> bool:
        """Whether it is grey, even if saved as RGB."""
        if self.space != "rgb":
            return self.space == "gray"
        red, green, blue = np.moveaxis(self.colors, -1, 0)
        floating = self.pixels.dtype.kind == "f"
        return all(np.array_equal(red, other, equal_nan=floating) for other in (green, blue))

    def value_range(self) -> tuple[float, float]:
        """The value that stands for black, and the distance to white.

        Only 8 bits and floats on about [0, 1] fix these. Otherwise the data decide: 12-bit values
        in a 16-bit file span 4095, and neither an offset nor a few hot pixels count.
        """
        colors = self.colors
        if colors.dtype == np.uint8:
            return 0.0, 255.0
        stride = max(1, int((colors.size / 4e6) ** 0.5))
        sample = colors[:, ::stride, ::stride].astype(np.float64)
        sample = sample[np.isfinite(sample)]
        if sample.size == 0:
            return 0.0, 1.0
        low, high = np.quantile(sample, [0.001, 0.999]).tolist()
        if high == low:
            low, high = float(sample.min()), float(sample.max())
        for white in (1.0, 255.0, 4095.0, 65535.0):
            if -0.5 * white < low and high < 1.5 * white and high - low > 0.4 * white:
                return 0.0, white
        return low, (high - low) or 1.0

    def upright(self, array: np.ndarray) -> np.ndarray:
        """A view of ``(planes, H, W, channels)`` turned as a viewer shows this picture."""
        if self.orientation in (5, 6, 7, 8):
            array = array.swapaxes(1, 2)
        rows = -1 if self.orientation in (3, 4, 7, 8) else 1
        columns = -1 if self.orientation in (2, 3, 6, 7) else 1
        return array[:, ::rows, ::columns]


def space_of(channels: int) -> str:
    return "gray" if channels < 3 else "rgb"


def check_size(pixels: int, max_megapixels: float) -> None:
    if pixels > max_megapixels * 1e6:
        raise ValueError(
            f"{pixels / 1e6:.6g} megapixels is over the limit of {max_megapixels:g};"
            " --max-megapixels raises it"
        )


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Floats as ``dtype``: rounded and clipped where that is an integer type."""
    if dtype.kind == "f":
        return values.astype(dtype)
    info = np.iinfo(dtype)
    top = float(info.max) if dtype.itemsize < 8 else np.nextafter(float(info.max), 0)
    return np.clip(np.rint(np.nan_to_num(values)), info.min, top).astype(dtype)
