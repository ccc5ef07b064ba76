"""What to do to a picture, and who hears what was decided on the way."""

import copy
import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..common.checks import check_choice, check_count, check_spacing
from ..common.devices import CPU
from ..layer import VTVSplitBregman
from ..model import weights
from ..model.tiling import Tiling
from ..plug_and_play import PlugAndPlay
from .profile import NoiseProfile
from .tiles import Tile, plan_tiles, tile_for

Solver = VTVSplitBregman | PlugAndPlay
Model = str | os.PathLike[str] | Solver | None
Sigma = float | Literal["auto"] | None


class Note(NamedTuple):
    """Something that was decided unasked, and the argument that overrides it, with its value."""

    text: str
    argument: str = ""
    value: str | bool | None = None
    doubtful: bool = True

    @property
    def message(self) -> str:
        """For a caller of the functions."""
        given = self.argument if self.value is None else f"{self.argument}={self.value!r}"
        return f"{self.text}. Pass {given} to override this." if given else self.text


class Observer:
    """It ignores everything."""

    def note(self, note: Note) -> None:
        """Called once for each decision about a picture."""

    def found_kernel(self, kernel: Tensor) -> None:
        """Called with each picture's estimated blur, which is one pixel if it has none."""

    def measured(self, sigma: float) -> None:
        """Called with each plane's level of white noise, in the picture's units."""

    def removed(self, level: float) -> None:
        """Called with the root mean square of what each channel lost, in the picture's units."""

    def advance(self, pixels: float) -> None:
        """Called with the number of pixels of each tile that is done."""


class Notes(Observer):
    """Keeps each note once."""

    def __init__(self) -> None:
        self.notes: dict[Note, None] = {}

    def note(self, note: Note) -> None:
        self.notes[note] = None


class Share(Observer):
    """Passes all on, for one of several passes over the same pixels."""

    def __init__(self, observer: Observer, share: float) -> None:
        self.observer, self.share = observer, share

    def note(self, note: Note) -> None:
        self.observer.note(note)

    def measured(self, sigma: float) -> None:
        self.observer.measured(sigma)

    def advance(self, pixels: float) -> None:
        self.observer.advance(pixels * self.share)


@dataclasses.dataclass(frozen=True)
class Job:
    """The array functions describe the fields."""

    operation: Literal["denoise", "deblur", "inpaint"]
    sigma: Sigma = None  # in the picture's units
    strength: float = 1.0
    model: Solver | None = None
    # (h, w); (3, h, w) for red, green and blue; or (1, d, h, w) for a volume. It sums to 1.
    kernel: Tensor | None = None
    outliers: bool = False
    bayer: bool | None = False
    tile: int | None = None
    spacing: Sequence[float] | None = None
    kernel_size: int | None = None  # the most, where deblurring has to find the kernel
    stripes: bool = False
    rician: bool = False
    profile: NoiseProfile | None = None  # what was measured elsewhere, in the place of ``sigma``
    dtype: str | None = None  # of the result, if that is not the picture's own
    device: torch.device = CPU  # of the tiles. All is measured on the CPU.
    is_tile: bool = False  # whether the picture is itself a tile, with its halo

    def __post_init__(self) -> None:
        if self.sigma is not None and not (isinstance(self.sigma, str) and self.sigma == "auto"):
            object.__setattr__(self, "sigma", _amount(self.sigma, "sigma", ", 'auto' or None"))
        object.__setattr__(self, "strength", _amount(self.strength, "strength"))
        for name in ("outliers", "stripes", "rician"):
            check_choice(getattr(self, name), (False, True), name)
        if self.bayer is not None:
            check_choice(self.bayer, (False, True), "bayer")
        if self.tile is not None:
            check_count(self.tile, "tile")
        if self.spacing is not None:
            object.__setattr__(self, "spacing", check_spacing(self.spacing))
        if self.model is not None and self.model.dims == 1:
            raise ValueError("model must be for planes or volumes, and this one is for signals")
        if self.model is not None and self.kernel is not None:
            dims = 3 if self.kernel.ndim == 4 else 2
            if dims != self.model.dims and not (dims == 3 and self.model is shipped("fixed")):
                raise ValueError(f"a {dims}-D kernel needs a model with dims={dims}")

    @property
    def dims(self) -> int:
        """3 where the layer itself takes volumes."""
        deep = self.kernel is not None and self.kernel.ndim == 4
        return 3 if deep else 2 if self.model is None else self.model.dims

    @property
    def models_the_data(self) -> bool:
        """Whether `deconvolution` runs it. A layer that is given takes the noise for white."""
        return self.operation == "deblur" and not isinstance(self.model, VTVSplitBregman)

    @property
    def finds_noise(self) -> bool:
        """Whether the noise may be of any kind, and decides which model runs, and how."""
        return self.operation == "denoise" and self.sigma is None and self.model is None

    def tiles(self, size: Sequence[int], tiling: Tiling) -> list[Tile]:
        side = self.tile or tile_for(self.device, len(size))
        return plan_tiles(size, side, tiling._replace(periodic=True) if self.is_tile else tiling)

    def layer(self, color: bool) -> Solver:
        if self.dims == 3 and (self.model is None or self.model.dims == 2):
            return fixed_for_volumes()
        if self.model is not None:
            return self.model
        if self.kernel is not None:
            default = "color-deblur" if color else "gray-deblur"
            return shipped(default if self.models_the_data else "deblur")
        return shipped(("color" if color else "gray") + "-real" * self.finds_noise)


def _amount(value: object, name: str, others: str = "") -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value  # type: ignore[attr-defined]
    if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0{others}; got {value!r:.60}")
    return float(number)


def reference(model: Model) -> Model:
    """What another process can load the model from, wherever it was started."""
    is_path = isinstance(model, os.PathLike) or (
        isinstance(model, str) and model != "fixed" and model not in weights.shipped_files()
    )
    return Path(model).resolve() if is_path else model  # type: ignore[arg-type]


def load_model(model: Model) -> Solver | None:
    """Layers are loaded once and kept. A file is read again when it has changed."""
    if isinstance(model, VTVSplitBregman) and model.settings.data_range is not None:
        model = copy.copy(model)  # these functions bring the data to [0, 1] themselves
        model.settings = model.settings.revised(data_range=None)
    if model is None or isinstance(model, Solver):
        return model
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model must be a name, a path or a layer (or a PlugAndPlay); got {model!r:.60}"
        )
    if isinstance(model, str) and (model == "fixed" or model in weights.shipped_files()):
        return shipped(model)
    path = weights.locate(model)
    state = path.stat()
    return load_model(_stored(path, (state.st_dev, state.st_ino, state.st_mtime_ns, state.st_size)))


@functools.cache
def shipped(name: str) -> Solver:
    return VTVSplitBregman() if name == "fixed" else _read(weights.locate(name))


@functools.cache
def fixed_for_volumes() -> VTVSplitBregman:
    return VTVSplitBregman(dims=3)


@functools.lru_cache(maxsize=16)
def _stored(path: Path, version: tuple[int, ...]) -> Solver:
    return _read(path)


def _read(path: Path) -> Solver:
    kind = PlugAndPlay if "denoiser" in weights.load(path)[0] else VTVSplitBregman
    model = kind.from_pretrained(path).requires_grad_(False)
    layer = model.denoiser if isinstance(model, PlugAndPlay) else model
    if layer.backend in ("fused", "triton"):  # which suited the device that it was trained on
        layer.backend = "auto"
    return model
