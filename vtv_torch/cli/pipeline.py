"""Hand one `Picture` to what the array functions run: its colours, and then its bands."""

import dataclasses
import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.axes import Arrangement, check_axes, depth_axis, describe
from ..arrays.image import Pixels, with_transparent
from ..arrays.planning import measure_profile
from ..arrays.profile import NoiseProfile
from ..arrays.report import note
from ..arrays.request import Request
from ..arrays.rounding import copy_as
from ..arrays.run import restore
from ..arrays.tiles import Tiler
from ..io.convert import opaque
from ..io.floats import in_floats
from ..io.picture import COLOR_CHANNELS, Layout, Picture, Samples
from .blur import Blur

_ALIKE = 0.4  # the least correlation of the edges in neighbouring slices of a volume


class Shared(NamedTuple):
    """What all inputs of a command have in common."""

    request: Request
    blur: Blur = Blur(Namespace())
    tiler: Tiler = Tiler()
    holes: np.ndarray | None = None  # (planes, H, W), as a viewer shows the picture
    profiles: list[NoiseProfile] | None = None  # one for each group of channels
    dtype: str | None = None  # of the result, if that is not the picture's own
    dry: bool = False

    def request_for(self, page: Picture) -> Request:
        """With the page's kernel and voxel, and with σ in the values that are restored."""
        request, stack = self.request, page.stored_layout.stack()
        has_slices = depth_axis(stack.axes, stack.shape) == stack.axes.find("Z")
        return dataclasses.replace(
            request,
            sigma=request.sigma * unit(page) if isinstance(request.sigma, float) else request.sigma,
            kernel=self.blur.for_page(page),
            spacing=request.spacing or (page.upright_spacing() if has_slices else None),
        )

    def for_groups(self, request: Request, count: int) -> list[Request]:
        if self.profiles is not None and len(self.profiles) != count:
            raise ValueError("the noise profile was measured on another number of channels")
        given = [dataclasses.replace(request, profile=x) for x in self.profiles or ()]
        return given or [request] * count


def with_axes(picture: Picture, axes: str | None) -> Picture:
    """The picture as ``--axes`` says, or as it was read, with a note if that was a guess."""
    shape, own, guessed = picture.stored_layout
    if axes is not None:
        layout = Layout(shape, check_axes(axes, shape))
        return picture if layout.axes == own and not guessed else picture.read_as(layout)
    if guessed and len(shape) > 2:
        note(describe(shape, own), "axes")
    return picture


def _are_alike(planes: np.ndarray) -> bool:
    """Whether neighbours in ``(planes, H, W, colours)`` have the same coarse structures."""
    middle, (rows, columns) = len(planes) // 2, (min(n, 512) // 4 for n in planes.shape[1:3])
    some = planes[max(0, middle - 2) : middle + 3, : 4 * rows, : 4 * columns]
    if min(rows, columns) < 2:
        return False
    some = np.nan_to_num(some.astype(np.float64), posinf=0, neginf=0)
    edges = np.diff(some.reshape(len(some), rows, 4, columns, -1).mean((2, 4)))
    return bool((edges[1:] * edges[:-1]).mean() > _ALIKE * np.square(edges).mean())


def note_alike_pages(picture: Picture, request: Request) -> None:
    """Nothing says what the pages of a plain TIFF are, and slices are better restored together."""
    shape, axes, guessed = picture.stored_layout
    unnamed = picture.stored_layout.stack().axes in ("Q", "I") and not guessed
    if not unnamed or len(picture.pixels) < 3 or (request.dims == 2 and request.model is not None):
        return
    named = axes.replace("Q", "Z").replace("I", "Z")
    if request.dims == 3:
        note(f"its {shape[0]} pages are taken for slices, as {named}", "axes")
    elif _are_alike(picture.colors):
        together = f"--axes {named}" + " and a 3-D kernel" * (request.kernel is not None)
        text = f"its {shape[0]} pages are alike, and are restored one by one; for slices, give"
        note(f"{text} {together}")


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
    """The sum of all that `Report.advance` will be called with."""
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


def _groups(picture: Picture, pixels: Pixels) -> Iterator[tuple[Pixels, str]]:
    """Each group of channels of arrays like the upright pixels, and its leading axes."""
    stack, shape = picture.stored_layout.stack(), pixels.source.shape
    for run, kind in channel_groups(picture):

        def view(x: np.ndarray, run: slice = run) -> np.ndarray:
            x = x if x.shape == shape else np.broadcast_to(x, shape)
            return x.reshape(*stack.shape, *shape[1:])[..., run]

        group, colors = pixels.apply(view), run.stop - run.start if kind == "S" else 1
        arrangement = Arrangement.of(f"{stack.axes}YX{kind}", group.source.shape, colors)
        yield arrangement.pixels(group), arrangement.leading


def _nodata(picture: Picture) -> np.ndarray | None:
    return None if (marks := picture.nodata()) is None else picture.upright(marks)


def measure_page(picture: Picture, request: Request) -> list[NoiseProfile]:
    """One profile for each group of channels."""
    source = picture.upright(picture.pixels)
    groups = _groups(picture, Pixels(source, source, None, _nodata(picture)))
    return [measure_profile(*group, request) for group in groups]


def process_page(picture: Picture, request: Request, shared: Shared) -> Picture:
    """The kernel refers to the picture as a viewer shows it."""
    pixels = copy_as(picture.pixels, shared.dtype or picture.pixels.dtype)
    result, holes = dataclasses.replace(picture, pixels=pixels), shared.holes
    source, nodata = picture.upright(picture.pixels), _nodata(picture)
    holes = None if holes is None else _spread(holes, picture.stored_layout.stack(), source.shape)
    if holes is not None and nodata is not None:  # a void under the mask is filled
        nodata = nodata & ~holes
        result.mask = _shown_where_filled(picture, holes)
    if request.task == "deblur" and picture.alphas:
        nodata = with_transparent(nodata, source[..., picture.alphas[:1]])
    groups = [*_groups(picture, Pixels(source, picture.upright(pixels), holes, nodata))]
    for group, own in zip(groups, shared.for_groups(request, len(groups)), strict=True):
        restore(*group, own, shared.tiler, shared.dry)
    if picture.samples.premultiplied and picture.pixels.dtype.kind != "f":
        alpha = picture.pixels[..., picture.alphas[:1]]  # which no colour may come to exceed
        np.minimum(result.colors, np.maximum(alpha, picture.colors), out=result.colors)
    return result if shared.dtype is None else in_floats(result, picture)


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
