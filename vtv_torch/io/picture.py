"""A picture in memory, with what it takes to write it back in kind."""

import dataclasses
import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..arrays.image import is_gray, marked
from ..arrays.ranges import value_range
from ..arrays.rounding import cast
from ..common.checks import check_spacing
from ..common.ranges import Range

__all__ = ["COLOR_CHANNELS", "Layout", "Picture", "Request", "Samples", "cast", "space_of"]

COLOR_CHANNELS = {"gray": 1, "rgb": 3, "cmyk": 4}


class Request(NamedTuple):
    """How to read a file."""

    kind: str
    max_megapixels: float
    decode: bool = True  # otherwise the file is only checked, and its pixels are blank

    def check_size(self, pixels: int) -> None:
        if pixels > self.max_megapixels * 1e6:
            raise ValueError(
                f"{pixels / 1e6:.6g} megapixels is over the limit of {self.max_megapixels:g};"
                " max_megapixels= raises it"
            )

    def check_still(self, frames: int) -> None:
        if frames > 1:
            raise ValueError("animations are not supported; save the frames as a multi-page TIFF")


class Layout(NamedTuple):
    """An array as its file has it, with a letter for each axis."""

    shape: tuple[int, ...]
    axes: str
    guessed: bool = False

    def order(self) -> list[int]:
        """The axes as `Picture.pixels` has them: those of the stack, Y, X, and any of samples."""
        rest = [self.axes.index("Y"), self.axes.index("X")]
        if "S" in self.axes or self.axes[-1] == "C":
            rest.append(self.axes.index("S" if "S" in self.axes else "C"))
        return [*(i for i in range(len(self.axes)) if i not in rest), *rest]

    def stack(self) -> "Layout":
        """The axes that the planes are counted along."""
        leading = list(itertools.takewhile(lambda i: self.axes[i] != "Y", self.order()))
        return Layout(tuple(self.shape[i] for i in leading), "".join(self.axes[i] for i in leading))

    def to_pixels(self, array: np.ndarray) -> np.ndarray:
        ordered = array.reshape(self.shape).transpose(self.order())
        depth = len(self.stack().axes)
        return ordered.reshape(-1, *(*ordered.shape[depth:], 1)[:3])

    def from_pixels(self, pixels: np.ndarray) -> np.ndarray:
        order = self.order()
        return pixels.reshape([self.shape[i] for i in order]).transpose(np.argsort(order))


class Samples(NamedTuple):
    """What the values mean, where that is not plain."""

    bands: tuple[int, ...] = ()  # the channels after the colours that are data, and not alpha
    bits: int | None = None  # if fewer than the type has. Under 8, the values are scaled to 8.
    inverted: bool = False  # zero is white. Unsigned values are turned on reading instead.
    premultiplied: bool = False
    no_data: float | None = None
    shown: Range | None = None  # the range that they were inverted in
    scaling: tuple[float, float] | None = None  # the slope and intercept to the true values


@dataclasses.dataclass
class Picture:
    """One page of a file.

    Attributes:
        pixels: ``(planes, H, W, channels)``, in the file's own type. Planes are the frames of a
            stack. Channels after those of ``space`` are alpha, unless ``samples`` says otherwise.
        space: ``"gray"``, ``"rgb"`` or ``"cmyk"``.
        native: What only the file's own format knows how to write back, under that format's name.
        losses: What reading could not keep.
        exclusive: What is lost in any other format.
        spacing: The sides of a voxel, ``(dz, dy, dx)``.
        microns: The length of their unit in micrometres, if the file names one.
        aspect: The pixels across and down in a square, where the file states no resolution.
        mask: A TIFF's transparency mask, which is zero where this page has no data.
    """

    pixels: np.ndarray
    space: str
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    orientation: int = 1
    native: dict[str, Any] = dataclasses.field(default_factory=dict)
    losses: list[str] = dataclasses.field(default_factory=list)
    xmp: bytes | None = None
    iptc: bytes | None = None
    exclusive: list[str] = dataclasses.field(default_factory=list)
    samples: Samples = dataclasses.field(default_factory=Samples)
    layout: Layout | None = None
    spacing: tuple[float, ...] | None = None
    microns: float | None = None
    aspect: tuple[int, int] | None = None
    mask: "Picture | None" = None

    @property
    def colors(self) -> np.ndarray:
        """A view of the channels of ``space``."""
        return self.pixels[..., : COLOR_CHANNELS[self.space]]

    @property
    def alphas(self) -> list[int]:
        extra = range(COLOR_CHANNELS[self.space], self.pixels.shape[-1])
        return [channel for channel in extra if channel not in self.samples.bands]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `pixels`, less an axis of a single plane or channel."""
        planes, height, width, channels = self.pixels.shape
        return (planes,) * (planes > 1) + (height, width) + (channels,) * (channels > 1)

    @property
    def stored_layout(self) -> Layout:
        planes, _, _, channels = self.pixels.shape
        return self.layout or Layout(self.shape, "Q" * (planes > 1) + "YX" + "S" * (channels > 1))

    def stored(self) -> np.ndarray:
        """The pixels with the axes that the file has."""
        return self.stored_layout.from_pixels(self.pixels)

    def read_as(self, layout: Layout, array: np.ndarray | None = None) -> "Picture":
        """The same values with other axes. Only an ``S`` of 3 or 4 is colour."""
        pixels = layout.to_pixels(self.stored() if array is None else array)
        channels = pixels.shape[-1]
        color = "S" in layout.axes and channels in (3, 4)
        samples = self.samples._replace(bands=() if color else tuple(range(1, channels)))
        space = "rgb" if color else "gray"
        return dataclasses.replace(self, pixels=pixels, space=space, samples=samples, layout=layout)

    def nodata(self) -> np.ndarray | None:
        """Where `pixels` is masked or has the mark of no data, a colour in all its channels."""
        mark, masked = self.samples.no_data, None
        if self.mask is not None:
            masked = np.broadcast_to(self.mask.pixels == 0, self.pixels.shape)
        if mark is None:
            return masked
        nodata = marked(self.pixels, [mark])
        colors = nodata[..., : COLOR_CHANNELS[self.space]]
        colors[...] = colors.all(-1, keepdims=True)
        return nodata if masked is None else nodata | masked

    def descriptive(self, kind: str) -> list[str]:
        """What a format of bare arrays loses."""
        kept = {
            "an ICC profile": self.icc,
            "a resolution": self.dpi,
            "the pixels' aspect ratio": self.aspect,
            "EXIF data or an orientation": self.exif or self.orientation != 1,
            "XMP data": self.xmp,
            "IPTC data": self.iptc,
            "the difference between CMYK and RGBA": self.space == "cmyk",
        }
        return [f"{kind} cannot hold {name}" for name, value in kept.items() if value]

    def is_gray(self) -> bool:
        """Whether it is grey, even if saved as RGB."""
        return self.space == "gray" or is_gray(self.colors)

    def value_range(self) -> Range:
        """The value that stands for black, and the distance to white."""
        nodata = self.nodata()
        return value_range(
            self.colors, None if nodata is None else nodata[..., : self.colors.shape[-1]]
        )

    def upright_spacing(self) -> tuple[float, ...] | None:
        """`spacing`, as a viewer shows this picture."""
        if self.spacing is None:
            return None
        dz, *sides = self.spacing
        return dz, *(sides[::-1] if self.orientation > 4 else sides)

    def voxel_in_microns(self) -> tuple[float, ...] | None:
        sides, unit = self.upright_spacing(), self.microns
        return None if sides is None or unit is None else tuple(side * unit for side in sides)

    def upright(self, array: np.ndarray) -> np.ndarray:
        """A view of ``(planes, H, W, channels)`` turned as a viewer shows this picture."""
        if self.orientation in (5, 6, 7, 8):
            array = array.swapaxes(1, 2)
        rows = -1 if self.orientation in (3, 4, 7, 8) else 1
        columns = -1 if self.orientation in (2, 3, 6, 7) else 1
        return array[:, ::rows, ::columns]


def space_of(channels: int) -> str:
    return "gray" if channels < 3 else "rgb"


def pixel_aspect(across: float, down: float) -> tuple[int, int] | None:
    """Two densities with no unit as 16-bit integers, unless the pixels are square."""
    if not (0 < across < np.inf and 0 < down < np.inf):
        return None
    ratio = (Fraction(min(across, down)) / Fraction(max(across, down))).limit_denominator(65535)
    less, more = ratio.as_integer_ratio()
    return None if ratio in (0, 1) else (less, more) if across < down else (more, less)


def voxel(sides: Sequence[Any]) -> tuple[float, ...] | None:
    """What a file says of a voxel's sides, if that is three usable numbers."""
    try:
        return check_spacing([float(side) for side in sides])
    except (TypeError, ValueError):
        return None


def blank(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)
