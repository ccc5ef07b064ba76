"""Hand one `Picture` to what the array functions run: its colours, and then its bands."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.axes import check_axes, describe, reorder
from ..arrays.job import Job, Note, Observer
from ..arrays.profile import NoiseProfile
from ..arrays.rounding import copy_as
from ..arrays.splitting import Planes, measure_array, process_array, with_transparent
from ..arrays.volumes.third_axis import are_alike, depth_axis
from ..io.convert import opaque
from ..io.floats import in_floats
from ..io.picture import COLOR_CHANNELS, Layout, Picture, Samples
from .blur import Blur


class Shared(NamedTuple):
    """What all inputs of a command have in common."""

    job: Job
    blur: Blur
    holes: np.ndarray | None
    profiles: list[NoiseProfile] | None


def with_axes(picture: Picture, axes: str | None, observer: Observer) -> Picture:
    """The picture as ``--axes`` says, or as it was read, with a note if that was a guess."""
    shape, own, guessed = picture.stored_layout
    if axes is not None:
        layout = Layout(shape, check_axes(axes, shape))
        return picture if layout.axes == own and not guessed else picture.read_as(layout)
    if guessed and len(shape) > 2:
        observer.note(Note(describe(shape, own), "axes"))
    return picture


def note_alike_pages(picture: Picture, job: Job, observer: Observer) -> None:
    """Nothing says what the pages of a plain TIFF are, and slices are better restored together."""
    shape, axes, guessed = picture.stored_layout
    unnamed = picture.stored_layout.stack().axes in ("Q", "I") and not guessed
    if not unnamed or len(picture.pixels) < 3 or (job.dims == 2 and job.model is not None):
        return
    named = axes.replace("Q", "Z").replace("I", "Z")
    if job.dims == 3:
        observer.note(Note(f"its {shape[0]} pages are taken for slices, as {named}", "axes"))
    elif are_alike(picture.colors):
        together = f"--axes {named}" + " and a 3-D kernel" * (job.kernel is not None)
        text = f"its {shape[0]} pages are alike, and are restored one by one; for slices, give"
        observer.note(Note(f"{text} {together}"))


def channel_groups(picture: Picture) -> list[tuple[slice, str]]:
    """The runs of channels to restore, each as one colour (S) or as separate channels (C)."""
    gray_bands = picture.space == "gray" and bool(picture.samples.bands)
    groups = [] if gray_bands else [(slice(0, COLOR_CHANNELS[picture.space]), "S")]
    bands = (0,) * gray_bands + picture.samples.bands
    for _, members in itertools.groupby(enumerate(bands), lambda pair: pair[1] - pair[0]):
        run = [channel for _, channel in members]
        groups.append((slice(run[0], run[-1] + 1), "C"))
    return groups


def count_pixels(picture: Picture) -> int:
    """The sum of all that `Observer.advance` will be called with."""
    passes = sum(
        run.stop - run.start if kind == "C" else 1 for run, kind in channel_groups(picture)
    )
    return passes * picture.pixels[..., 0].size


def _spread(holes: np.ndarray, stack: Layout, shape: tuple[int, ...]) -> np.ndarray:
    """A mask has one plane, one for each of the picture's, or one for each of its slices."""
    if holes.shape[1:] != shape[1:3]:
        sizes = (f"{width}×{height}" for height, width in (holes.shape[1:], shape[1:3]))
        raise ValueError("the mask is {}, not the picture's {}".format(*sizes))
    if len(holes) not in (1, shape[0]):
        depth = depth_axis(stack.axes, stack.shape)
        if depth is None or len(holes) != stack.shape[depth]:
            raise ValueError(f"the mask has {len(holes)} planes, not the picture's {shape[0]}")
        holes = holes[np.indices(stack.shape)[depth].ravel()]
    return np.broadcast_to(holes[..., None], shape)


def _views(picture: Picture, *arrays: np.ndarray | None) -> Iterator[tuple[Planes, str]]:
    """Each group of channels of arrays like the upright pixels, and its leading axes."""
    stack = picture.stored_layout.stack()
    for run, kind in channel_groups(picture):
        axes = f"{stack.axes}YX{kind}"
        views: list = [
            x if x is None else reorder(x.reshape(*stack.shape, *x.shape[1:])[..., run], axes)[0]
            for x in arrays
        ]
        yield Planes(*views), reorder(np.empty([0] * len(axes)), axes)[1]


def _nodata(picture: Picture) -> np.ndarray | None:
    return None if (marks := picture.nodata()) is None else picture.upright(marks)


def measure_page(picture: Picture, job: Job, observer: Observer) -> list[NoiseProfile]:
    """One profile for each group of channels."""
    source = picture.upright(picture.pixels)
    views = _views(picture, source, source, None, _nodata(picture))
    return [measure_array(planes, axes, job, observer) for planes, axes in views]


def process_page(
    picture: Picture,
    job: Job,
    holes: np.ndarray | None,
    observer: Observer,
    profiles: Sequence[NoiseProfile] | None = None,
) -> Picture:
    """The kernel and ``holes`` ``(planes, H, W)`` refer to the picture as a viewer shows it."""
    pixels = picture.pixels.copy() if job.dtype is None else copy_as(picture.pixels, job.dtype)
    result = dataclasses.replace(picture, pixels=pixels)
    source, target = picture.upright(picture.pixels), picture.upright(result.pixels)
    nodata = _nodata(picture)
    stack = picture.stored_layout.stack()
    holes = None if holes is None else _spread(holes, stack, source.shape)
    if holes is not None and nodata is not None:  # a void under the mask is filled
        nodata = nodata & ~holes
        result.mask = _shown_where_filled(picture, holes)
    if isinstance(job.sigma, float):
        job = dataclasses.replace(job, sigma=job.sigma * unit(picture))
    if job.spacing is None and depth_axis(stack.axes, stack.shape) == stack.axes.find("Z"):
        job = dataclasses.replace(job, spacing=picture.upright_spacing())
    if job.models_the_data and picture.alphas:
        nodata = with_transparent(nodata, source[..., picture.alphas[:1]], source.shape)
    views = [*_views(picture, source, target, holes, nodata)]
    if profiles is not None and len(profiles) != len(views):
        raise ValueError("the noise profile was measured on another number of channels")
    for number, (planes, axes) in enumerate(views):
        profile = None if profiles is None else profiles[number]
        process_array(planes, axes, dataclasses.replace(job, profile=profile), observer)
    if picture.samples.premultiplied and picture.pixels.dtype.kind != "f":
        alpha = picture.pixels[..., picture.alphas[:1]]  # which no colour may come to exceed
        np.minimum(result.colors, np.maximum(alpha, picture.colors), out=result.colors)
    return result if job.dtype is None else in_floats(result, picture)


def _shown_where_filled(picture: Picture, holes: np.ndarray) -> Picture | None:
    """Its transparency mask, which no longer hides the holes."""
    if picture.mask is None:
        return None
    pixels = picture.mask.pixels.copy()
    picture.upright(pixels)[holes[..., :1]] = opaque(picture.mask)
    return dataclasses.replace(picture.mask, pixels=pixels)


def residual(picture: Picture, result: Picture) -> Picture:
    """The input less the result, as floats in the file's units. Alpha is left out."""
    data = [c for c in range(picture.pixels.shape[-1]) if c not in picture.alphas]
    slope = 1.0 if picture.samples.scaling is None else picture.samples.scaling[0]
    slope = math.copysign(1 / unit(picture), slope)
    with np.errstate(invalid="ignore"):
        change = np.subtract(
            picture.pixels, result.pixels, dtype=np.result_type(result.pixels, "f4")
        )
    change = (np.nan_to_num(change[..., data], nan=0, posinf=0, neginf=0) * slope).astype("f4")
    colors = COLOR_CHANNELS[picture.space]
    return Picture(
        change,
        picture.space,
        dpi=picture.dpi,
        orientation=picture.orientation,
        native={name: x for name, x in picture.native.items() if name == "NIfTI"},
        samples=Samples(bands=tuple(range(colors, len(data)))),
        layout=None if picture.alphas else picture.layout,
        spacing=picture.spacing,
        microns=picture.microns,
    )


def unit(picture: Picture) -> float:
    """One unit of the file, in the values that are restored.

    A TIFF with 2 to 7 bits is restored in 8, and a NIfTI file without its scaling.
    """
    if picture.samples.scaling is not None:
        return 1 / abs(picture.samples.scaling[0])
    bits = picture.samples.bits or 8
    return 255 / (2**bits - 1) if 1 < bits < 8 and "TIFF" in picture.native else 1.0
