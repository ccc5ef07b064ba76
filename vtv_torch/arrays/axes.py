"""What each axis of an array means, as a letter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .image import Pixels, either, marked, with_transparent
from .report import note

_MEANINGS = "Y, X, S (RGB or RGBA), C (channels), Z, T, or N (separate pictures)"
_LETTERS = "YXSCZTNIQ"  # tifffile has I for a sequence and Q for an unknown axis; both are stacks
_REPEATABLE = "NQ"
_DEPTHS = "ZTIQ"  # the axes that may be a volume's depth, the likeliest first
_MUCH_LONGER = 4  # times: a picture's sides, beside its number of bands
_MOST_BANDS = 512  # a hyperspectral camera has a few hundred


def check_axes(axes: Any, shape: tuple[int, ...]) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    once = all(letters.count(letter) == 1 for letter in {*letters, "Y", "X"} - {*_REPEATABLE})
    if len(letters) != len(shape) or not {*letters} <= {*_LETTERS} or not once:
        raise ValueError(
            f"axes must have one letter for each axis of the shape {shape}, with Y and X among"
            f" them and none twice: {_MEANINGS}; got {axes!r}"
        )
    return letters


def looks_like_bands(shape: tuple[int, ...]) -> bool:
    """Whether the last axis is much shorter than the two before it."""
    short = shape[-1] <= 2 or _MUCH_LONGER * shape[-1] <= min(shape[-3:-1])
    return len(shape) > 2 and shape[-1] <= _MOST_BANDS and short


def array_axes(shape: tuple[int, ...]) -> str:
    """NumPy's convention: colour or bands come last, and what comes first is a stack."""
    last = (
        "" if len(shape) < 3 else "S" if shape[-1] in (1, 3, 4) else "C" * looks_like_bands(shape)
    )
    return "Q" * (len(shape) - 2 - len(last)) + "YX" + last


def tensor_axes(shape: tuple[int, ...]) -> str:
    """torch's convention, ``(..., C, H, W)``, unless the last axis can only be colour."""
    if len(shape) < 3:
        return "YX"
    if shape[-1] in (3, 4) and shape[-3] not in (1, 3, 4) and looks_like_bands(shape):
        return "N" * (len(shape) - 3) + "YXS"
    return "N" * (len(shape) - 3) + ("S" if shape[-3] in (1, 3, 4) else "C") + "YX"


def describe(shape: tuple[int, ...], axes: str) -> str:
    sizes = dict(zip(axes, shape, strict=True))
    kind = {3: "RGB", 4: "RGB with an alpha channel that is left alone"}.get(sizes.get("S", 1))
    kind = kind or (f"{sizes['C']} separate channels" if "C" in sizes else "grey")
    several = any(size > 1 for axis, size in zip(axes, shape, strict=True) if axis not in "YXSC")
    size = f"{sizes['X']}×{sizes['Y']}"
    return f"the shape {shape} is read as {axes}: {kind}, {size}" + " a plane" * several


def guess_axes(array: np.ndarray, tensor: bool) -> str:
    """The axes by the convention of the array's library, with a note where that could be wrong."""
    shape = array.shape
    axes = tensor_axes(shape) if tensor else array_axes(shape)
    if "S" not in axes:
        doubtful = len(shape) > 2 and (not tensor or looks_like_bands(shape))
    elif tensor and axes.endswith("S"):
        doubtful = True
    else:
        doubtful = shape[axes.index("S")] == 4 and not _may_be_alpha(array, axes)
    if len(shape) > 2:
        note(describe(shape, axes), "axes", doubtful=doubtful)
    return axes


def _may_be_alpha(array: np.ndarray, axes: str) -> bool:
    """Alpha is mostly flat, and a band of measurements is not."""
    corner = tuple(slice(256 if axis in "YXS" else 1) for axis in axes)
    array = array if isinstance(array, np.ndarray) else np.asarray(array[corner])
    rows = np.moveaxis(array, [axes.index(axis) for axis in "SX"], [0, -1])[3]
    return (
        array.dtype == np.uint8 or 2 * (rows[..., 1:] == rows[..., :-1]).sum() >= rows[..., 1:].size
    )


def depth_axis(axes: str, shape: Sequence[int], unnamed: bool = False) -> int | None:
    """``Z``, or else ``T``, if it has several planes. With ``unnamed``, any other stack's too."""
    for letter in _DEPTHS if unnamed else _DEPTHS[:2]:
        if found := [i for i, axis in enumerate(axes) if axis == letter and shape[i] > 1]:
            return found[-1]
    return None


def is_gray_stack(axes: str, shape: Sequence[int]) -> bool:
    color = "S" in axes and shape[axes.index("S")] in (3, 4)
    return not color and depth_axis(axes, shape, unnamed=True) is not None


class Arrangement(NamedTuple):
    """How the axes of a caller's array become those of an `Image`."""

    order: tuple[int, ...]  # the caller's axes, with that of the colours last if there is one
    leading: str  # the letters before Y. The last is the depth, if there is one.
    colors: int  # that are restored together. Any further sample is alpha.

    @classmethod
    def of(cls, axes: str, shape: Sequence[int], colors: int | None = None) -> "Arrangement":
        """Unless ``colors`` is given, an ``S`` axis is grey, RGB or RGBA, or else channels."""
        samples = shape[axes.index("S")] if "S" in axes else 1
        if colors is None and samples not in (1, 3, 4):
            axes, samples = axes.replace("S", "C"), 1
        depth, place = depth_axis(axes, shape, True), {"N": 0, "C": 1, "Y": 4, "X": 5, "S": 6}
        order = sorted(range(len(axes)), key=lambda i: place.get(axes[i], 2 + (i == depth)))
        leading = "".join(axes[i] for i in order if axes[i] not in "YXS")
        return cls(tuple(order), leading, colors or min(samples, 3))

    def view(self, array: np.ndarray) -> np.ndarray:
        """``(..., H, W, samples)``."""
        array = array.transpose(self.order)
        return array if array.ndim == len(self.leading) + 3 else array[..., None]

    def pixels(self, image: Pixels, alpha: bool = False, marks: Sequence[float] = ()) -> Pixels:
        """From arrays with the caller's axes, of which the masks may broadcast.

        With ``alpha``, transparent pixels are nodata. So are those with one of these ``marks``.
        """
        shape = image.source.shape
        image = image.apply(
            lambda x: self.view(x if x.shape == shape else np.broadcast_to(x, shape))
        )
        samples, image = image.source, image.apply(lambda x: x[..., : self.colors])
        nodata = image.nodata
        if marks:
            voids: Any = marked(image.source, marks).all(-1, keepdims=True)
            nodata = either(nodata, voids if image.holes is None else voids & ~image.holes)
        if alpha and samples.shape[-1] > self.colors:
            nodata = with_transparent(nodata, samples[..., self.colors :])
        return image.replace(nodata=nodata)
