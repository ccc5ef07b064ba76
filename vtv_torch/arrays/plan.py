"""The table that chooses a plan, from what was asked and what was measured. It reads no pixels."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from ..layer import VTVSplitBregman
from ..model.tiling import Tiling
from . import models
from .image import Pixels
from .methods import (
    Denoising,
    Destriped,
    Emission,
    InpaintingInDepth,
    LayerDeconvolution,
    Magnitude,
    Method,
    Mosaic,
    Photograph,
    Slabs,
    Sloped,
    Unchanged,
)
from .models import Model, Pair
from .noise import Estimator
from .profile import ChannelProfile, NoiseModel
from .ranges import Range, Scale
from .report import Note
from .request import Request
from .tiles import Tiler


class Case(NamedTuple):
    """What was asked for a channel, and what was measured on it."""

    request: Request
    colors: int = 1
    has_depth: bool = False  # whether its planes lie along Z or T
    profile: ChannelProfile = ChannelProfile(Scale(Range(0.0, 1.0)))
    is_dark: bool = False  # for the most part, if it is to be deblurred
    emits: bool = False  # whether it is best taken for sources of light in the dark

    @property
    def model(self) -> Model:
        """The named one, or else the default."""
        request, is_color = self.request, self.colors == 3
        if request.dims == 3 and request.model in (None, models.FIXED):
            return models.fixed_for_volumes()
        if request.model is not None:
            return request.model
        if request.kernel is not None:
            return models.FOR_BLUR[is_color]
        return (models.FOR_ANY_NOISE if request.finds_noise else models.FOR_WHITE_NOISE)[is_color]

    @property
    def is_joint(self) -> bool:
        """Whether it is a mosaic whose planes are restored together, and not one by one."""
        period, noise = self.profile.period, self.profile.noise
        is_film = self.has_depth and period == 2  # whose planes gain more from their neighbours
        return period > 1 and (
            noise.period > 1 if noise else self.request.finds_noise and not is_film
        )

    def estimator(self) -> Estimator:
        request, profile = self.request, self.profile
        scale, lattice = (
            profile.scale._replace(outliers=request.outliers),
            (profile.period, self.is_joint),
        )
        return Estimator(
            scale, self.model, request.sigma, request.finds_noise, profile.noise, *lattice
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """How one channel is restored."""

    method: Method
    tiler: Tiler
    summary: str
    reasons: tuple[Note, ...]  # for what was decided unasked
    noise: NoiseModel | None = None  # that of a sample, if the blocks' halo had to be known

    @property
    def tiling(self) -> Tiling:
        return self.method.tiling(self.noise)

    def restore(self, image: Pixels) -> None:
        """Whole planes or volumes, each of which is measured by itself."""
        for part in image.each(-self.method.dims):
            self.method.restore(part, self.tiler)


class Row(NamedTuple):
    applies: Callable[[Case], Any]
    method: Any  # a solver is built from the case, and a wrapper from the method so far
    words: str
    # The argument, if it was not asked for.
    override: tuple[str, Pair | str | bool | None] | None = None


def _denoising(x: Case) -> Method:
    return Denoising(x.estimator(), x.request.strength, x.request.spacing)


def _deconvolution(method: Any) -> Callable[[Case], Method]:
    def build(x: Case) -> Method:
        asked = x.request.kernel, x.request.sigma, x.request.strength, x.request.spacing
        return method(x.model, *asked, is_dark=x.is_dark)

    return build


def _is_stack(x: Case) -> bool:
    """A named model takes a stack slice by slice, which is quicker."""
    return x.has_depth and x.request.model is None and not x.is_joint


# The first row that applies gives the solver.
SOLVERS = (
    Row(
        lambda x: x.request.strength == 0 or x.request.finds_kernel,
        lambda x: Unchanged(),
        "left as it is",
    ),
    Row(lambda x: x.request.kernel is None, _denoising, "restored by {model} on {range}"),
    Row(
        lambda x: x.emits and x.request.dims == 3,
        _deconvolution(Emission),
        "deconvolved by Richardson–Lucy",
    ),
    Row(
        lambda x: x.emits,
        _deconvolution(Emission),
        "it is bright things in the dark, so it is restored by Richardson–Lucy",
        ("model", models.FOR_BLUR),
    ),
    Row(
        lambda x: isinstance(models.load_model(x.model), VTVSplitBregman),
        _deconvolution(LayerDeconvolution),
        "deblurred by {model}, for white noise and an exact kernel",
    ),
    Row(lambda x: True, _deconvolution(Photograph), "deblurred by {model}"),
)

# Every row that applies wraps the method so far. A row with no method only gives its reason.
WRAPPERS = (
    Row(
        lambda x: x.profile.scale.padding is not None,
        None,
        "areas of the value {padding:g} are padding, which stays as it is",
        ("", None),
    ),
    Row(
        lambda x: x.profile.scale.tone is not None,
        None,
        "its range is far wider than its noise, so the brightest parts stay as they are",
        ("sigma", "auto"),
    ),
    Row(
        lambda x: _is_stack(x) and x.request.task == "denoise",
        Slabs,
        "neighbouring planes are restored together",
        ("model", models.FOR_WHITE_NOISE),
    ),
    Row(
        lambda x: _is_stack(x) and x.request.task == "inpaint",
        InpaintingInDepth,
        "holes that differ between planes are filled from neighbouring planes",
    ),
    Row(
        lambda x: x.request.task == "inpaint" and x.request.model is None and not x.has_depth,
        Sloped,
        "holes in a smooth surface continue its slopes",
    ),
    Row(
        lambda x: x.profile.period > 1 and not x.request.bayer,
        None,
        "this is a {mosaic}, whose pattern is kept",
        ("bayer", False),
    ),
    Row(
        lambda x: x.profile.period > 1 and not x.is_joint, Mosaic, "each plane of the mosaic apart"
    ),
    Row(lambda x: x.request.stripes, Destriped, "after its stripes are removed"),
    Row(lambda x: x.request.rician, Magnitude, "without the bias of Rician noise"),
)


def _solver_row(case: Case) -> Row:
    return next(row for row in SOLVERS if row.applies(case))


def solver_for(case: Case) -> Any:
    return _solver_row(case).method(case)


def choose(case: Case, tiler: Tiler) -> Plan:
    rows = [_solver_row(case)]
    if isinstance(method := rows[0].method(case), Denoising):
        rows += [row for row in WRAPPERS if row.applies(case)]
    for row in rows[1:]:
        method = method if row.method is None else row.method(method)
    (black, span), padding = case.profile.scale.range, case.profile.scale.padding
    facts = {"model": case.request.model or case.model, "padding": padding}
    period = case.profile.period
    facts["mosaic"] = "Bayer mosaic" if period == 2 else f"colour mosaic with a period of {period}"
    facts["range"] = f"the range {black:.6g} to {black + span:.6g}"
    words, reasons = [row.words.format(**facts) for row in rows], []
    for text, (argument, value) in (
        (x, row.override) for x, row in zip(words, rows, strict=True) if row.override
    ):
        reasons.append(
            Note(text, argument, value[case.colors == 3] if isinstance(value, Pair) else value)
        )
    return Plan(method, tiler, "; ".join(words), tuple(reasons))
