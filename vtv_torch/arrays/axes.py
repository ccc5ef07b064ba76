"""What each axis of an array means, as a letter."""

from typing import Any

import numpy as np

from .job import Note, Observer

_MEANINGS = "Y, X, S (RGB or RGBA), C (channels), Z, T, or N (separate pictures)"
_LETTERS = "YXSCZTNIQ"  # tifffile has I for a sequence and Q for an unknown axis; both are stacks
_REPEATABLE = "NQ"
_MUCH_LONGER = 4
_MOST_BANDS = 512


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


def guess_axes(array: np.ndarray, tensor: bool, observer: Observer) -> str:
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
        observer.note(Note(describe(shape, axes), "axes", doubtful=doubtful))
    return axes


def _may_be_alpha(array: np.ndarray, axes: str) -> bool:
    """Alpha is mostly flat, and a band of measurements is not."""
    corner = tuple(slice(256 if axis in "YXS" else 1) for axis in axes)
    array = array if isinstance(array, np.ndarray) else np.asarray(array[corner])
    rows = np.moveaxis(array, [axes.index(axis) for axis in "SX"], [0, -1])[3]
    return (
        array.dtype == np.uint8 or 2 * (rows[..., 1:] == rows[..., :-1]).sum() >= rows[..., 1:].size
    )


def arrange(array: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """A view ``(..., H, W, colours)`` without alpha, and the letters of the leading axes.

    Those begin with the separate pictures, and then the channels.
    """
    if "S" in axes and array.shape[axes.index("S")] not in (1, 3, 4):
        axes = axes.replace("S", "C")
    view, leading = reorder(array, axes)
    return view[..., :3], leading


def reorder(array: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """`arrange`, for an ``S`` axis of any length whose samples are all restored together."""
    if "S" not in axes:
        array, axes = array[..., None], axes + "S"
    place = {"N": 0, "C": 1, "Y": 3, "X": 4, "S": 5}
    order = sorted(range(len(axes)), key=lambda i: place.get(axes[i], 2))
    return array.transpose(order), "".join(axes[i] for i in order[:-3])
