"""The layer's arguments as one frozen object of plain data, which checks itself."""

import contextlib
import dataclasses
import warnings
from typing import Any

import torch

from ..common.checks import as_real, check_choice, check_count, check_number
from ..common.ranges import Range
from ..solver import Options
from . import presets

MOST_SCALES = 3  # the frame keeps the phase of three halvings

Table = float | list[Any]


@dataclasses.dataclass(frozen=True)
class Architecture:
    """What a layer's tensors are built from. It cannot change afterwards."""

    lam: Table | None = None
    gamma: Table | None = None
    learnable: bool = False
    filters: str | list[Any] = "linear"
    channels: int | None = None
    color: bool = False
    learn_filters: bool = False
    filter_size: int | None = None
    gate: int = 0
    gate_window: int = 5
    meter: int = 0
    scales: int = 1
    dims: int = 2
    chroma_filters: int | None = None
    coarse_iterations: int | None = None
    prox: str | None = None  # its name

    def __post_init__(self) -> None:
        for name in ("channels", "filter_size", "chroma_filters", "coarse_iterations"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        for name in ("learnable", "color", "learn_filters"):
            check_choice(getattr(self, name), (False, True), name)
        check_count(self.gate, "gate", least=0)
        check_count(self.gate_window, "gate_window")
        check_count(self.meter, "meter", least=0)
        check_choice(self.scales, range(1, MOST_SCALES + 1), "scales")
        check_choice(self.dims, (1, 2, 3), "dims")
        if self.gate_window % 2 == 0:
            raise ValueError(f"gate_window must be odd; got {self.gate_window}")
        if self.color and self.channels not in (None, 3):
            raise ValueError(f"channels must be 3 or None with color=True; got {self.channels}")


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The task, the noise and the range that a layer was trained for, and that a call assumes."""

    task: str = "any"
    nominal_sigma: float = presets.NOMINAL_SIGMA
    trained_sigma: float | None = None
    trained_range: list[float] | None = None
    sigma: float | str | None = None
    data_range: float | list[float] | None = None
    adaptive: bool = True

    def __post_init__(self) -> None:
        check_choice(self.task, ("any", "denoise", "deblur"), "task")
        check_choice(self.adaptive, (False, True), "adaptive")
        check_number(self.nominal_sigma, "nominal_sigma")
        if self.trained_sigma is not None:
            check_number(self.trained_sigma, "trained_sigma")
        is_level = isinstance(self.sigma, int | float) and 0 <= self.sigma < torch.inf
        if not (is_level or self.sigma in (None, "auto")):
            raise ValueError(
                f"sigma must be a number of at least 0, 'auto' or None; got {self.sigma!r:.60}"
            )
        Range.of(self.data_range)
        if self.trained_range is not None:
            ends = as_real(self.trained_range, "trained_range")
            if ends.shape != (2,) or not 0 < ends[1] - ends[0] < torch.inf:
                raise ValueError(f"trained_range must be (black, white); got {self.trained_range}")


@dataclasses.dataclass(frozen=True)
class Settings(Calibration, Options, Architecture):
    """`VTVSplitBregman` describes each field. Tables are checked as they are built."""

    iterations: int | None = None
    built_iterations: int | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, plain(getattr(self, field.name)))
        for part in (Architecture, Options, Calibration):
            part.__post_init__(self)
        if self.iterations is not None:
            check_count(self.iterations, "iterations")
        check_count(self.built_iterations or 0, "built_iterations", least=0)
        if self.prox and self.isotropic:
            raise ValueError("prox takes the place of the shrinkage, so it rules out isotropic")
        learned = {"a meter": self.meter, "more than one scale": self.scales > 1}
        for name, given in (learned | {"chroma_filters": self.chroma_filters}).items():
            if given and not (self.learnable and self.task == "denoise"):
                raise ValueError(f"{name} needs learnable=True and task='denoise'")
        if self.coarse_iterations and self.scales == 1:
            raise ValueError("coarse_iterations needs more than one scale")
        if self.chroma_filters and (self.meter or not self.color or self.update != "exact"):
            raise ValueError("chroma_filters needs color=True, the exact update and no meter")
        if self.dims != 2:
            self._check_plain()

    def _check_plain(self) -> None:
        """A signal and a volume take the paper's model; a volume with products of 1-D filters."""
        planar = {"color", "learn_filters", "filter_size", "gate", "meter", "isotropic", "task"}
        planar |= {"filters"} if self.dims == 3 and not isinstance(self.filters, str) else set()
        for name, value in self.changed().items():
            if name in planar:
                raise ValueError(f"dims={self.dims} does not take {name}={brief(value)}")

    def options(self) -> Options:
        """The part that the solver reads."""
        names = (field.name for field in dataclasses.fields(Options))
        return Options(**{name: getattr(self, name) for name in names})

    def warn_of_unused(self) -> None:
        for name, needed in (("gate_window", "gate"), ("filter_size", "learn_filters")):
            if name in self.changed() and not getattr(self, needed):
                warnings.warn(f"{name} has no effect without {needed}", stacklevel=3)

    def _stated_iterations(self) -> int | None:
        """How many the layer was built for, outright or by a table's rows or a stopping rule."""
        given = self.iterations if self.built_iterations is None else self.built_iterations
        stated = given or rows_of(self.lam) or rows_of(self.gamma)
        return stated or (presets.MOST_ITERATIONS if self.tol else None)

    def follows_problem(self) -> bool:
        """Whether a kernel or a mask raises the number of iterations."""
        return self._stated_iterations() is None

    def gamma_follows(self) -> bool:
        """Whether γ is scaled by a given λ."""
        return self.adaptive and self.lam is not None and self.gamma is None

    def count(self) -> int:
        """The iterations of plain denoising. The tuned table of γ suits only the default λ."""
        is_even = self.gamma_follows() and self.follows_problem()
        return self.iterations or (presets.iterations(self.dims) if is_even else self.table_rows())

    def table_rows(self) -> int:
        return (
            self._stated_iterations()
            or rows_of(self.initial_gamma())
            or presets.iterations(self.dims)
        )

    def learns_mu(self) -> bool:
        return self.learnable and self.task == "deblur" and self.boundary == "open"

    def _structure(self) -> Any:
        """What the layer's tensors take from the settings that can be assigned."""
        learns = self.learnable or self.learn_filters or self.gate
        rows = self.table_rows() if learns or rows_of(self.lam) or rows_of(self.gamma) else None
        return rows, self.initial_gamma(), self.learns_mu()

    def revised(self, **changes: Any) -> "Settings":
        """For a layer that keeps its tensors. It is an `AttributeError` if they would not fit."""
        now = vars(self) | {"iterations": self.count()}
        changes = {name: x for name, x in changes.items() if plain(x) != now[name]}
        new = None
        if changes.keys().isdisjoint(vars(Architecture())):
            Settings(**changes)  # a value that suits no layer is a ValueError
            with contextlib.suppress(ValueError):
                new = dataclasses.replace(self, **changes)
        if new and changes.get("iterations"):
            same_rule = new.follows_problem() == self.follows_problem()
            if not (same_rule and new._structure() == self._structure()):
                new = dataclasses.replace(new, built_iterations=self.iterations or 0)
        if new is None or new._structure() != self._structure():
            raise AttributeError(
                f"{' and '.join(changes)} cannot change once this layer is built, since its tensors"
                " depend on that. Build another: VTVSplitBregman(**layer.config | {...})"
            )
        return new

    def counts(self, iterations: int) -> list[int]:
        """The iterations at each scale, the finest first."""
        coarser = self.coarse_iterations or (iterations if self.meter else -(-iterations // 2))
        return [iterations, *[coarser] * (self.scales - 1)]

    def initial_gamma(self) -> Any:
        if self.gamma is not None:
            return self.gamma
        if self.dims == 1:
            return presets.GAMMA if self.lam is not None else presets.SIGNAL_GAMMA
        tuned = (self.filters, self.update, self.start) == ("linear", "exact", "input")
        if not tuned or self._stated_iterations():
            return presets.GAMMA
        return presets.FAST_GAMMA if self.dims == 2 else presets.fast_volume_gamma()

    def changed(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        values = {field: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {field.name: value for field, value in values.items() if value != field.default}

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def plain(value: Any) -> Any:
    """Tensors, arrays and tuples as the lists and numbers that JSON holds."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def rows_of(value: Any) -> int | None:
    """How many iterations a table of λ or γ speaks of, if it has such an axis."""
    value = plain(value)
    nested = isinstance(value, list) and len(value) > 1 and isinstance(value[0], list)
    return len(value) if nested else None


def brief(value: Any) -> str:
    if isinstance(value, list):
        return f"<{'×'.join(map(str, torch.tensor(value).shape))} values>"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
