"""`VTVSplitBregman`: owns the parameters, checks the input, and calls the solver."""

import copy
import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from . import data_terms
from ._released import migrate_layer, migrate_state_dict
from .common.checks import check_choice
from .common.devices import full_precision, one_call
from .common.ranges import DataRange, Range
from .common.tracing import fx_leaf
from .estimation.cross_validation import noise_behind
from .estimation.noise_statistics import NoiseStatistics, noise_statistics
from .estimation.own_scale import own_level
from .model import call_checks, multiscale, presets, weights
from .model.coefficients import Filters, Positive, Shares, conditions, table
from .model.filters import bank_like, chroma_bank, filter_bank
from .model.gate import Gate
from .model.meter import EMBEDDING_SIZE, Meter
from .model.schedule import (
    INVERT,
    RelativeNoise,
    balanced,
    make_schedule,
    scaling_for,
    without_blur_or_holes,
)
from .model.settings import Settings, brief
from .model.tiling import Tiling
from .solver import Options, Parameters, Problem, Result, Solution, solve
from .solver.balancing import pose
from .solver.batch import Batch, working_precision
from .solver.call import Arguments, Bounds, Call, Callback, warn_unless_converged
from .solver.signals import as_rows

# Trained models change a clean edge by up to 2% as σ goes to zero. A multiple of a measured σ,
# which is never zero, bounds that.
_REACH = 6.0
_OWN = "<own>"  # in the place of no σ: as "auto", but from a sample of the blocks

Values = float | Sequence[Any] | Tensor
Sigma = float | Sequence[float] | Tensor | NoiseStatistics | Literal["auto"] | None
_SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
_LIGHT_BOUNDS = 0.002  # a trained layer has too few iterations for a heavier split to settle
_PARTS = ("gate", "meter", "prox")


class _Derived(NamedTuple):
    """What follows from a layer's settings. It is made anew whenever they change."""

    options: Options
    iterations: int
    follows_problem: bool
    method: Callable[..., Solution]  # one scale, several, or the meter


class VTVSplitBregman(nn.Module):
    """Restore an image by vector total variation, with split Bregman (ADMM) iterations.

    The layer minimises ``Σ λᵢ ‖∇Fᵢu‖₁ + ½ ‖Au - f‖²``, where ``Fᵢ`` are the filters, ``f`` is the
    input and ``A`` is the identity, a blur, a mask or any operator. It is differentiable.

    Given neither ``lam`` nor ``sigma``, it measures each sample's range and noise, and so works at
    any scale: in denoising, ``layer(a x + b) = a layer(x) + b``.

    The arguments can be read and assigned as attributes. An assignment takes effect and is saved,
    or raises `AttributeError` if the layer's tensors depend on that argument.

    Args:
        lam: The weights λ, in the image's units: a number, one per filter,
            ``(iterations, filters)`` or ``(iterations, channels, filters)``. The default is the
            paper's 8/255 for the low-pass band and 4/255 for the others, scaled to the noise.
        gamma: The penalties γ, shaped likewise. They set the speed of convergence. The default is
            0.45, or, if ``iterations`` is left out too, a table tuned to get close in four. With a
            given ``lam`` it is about 29 λ over the sample's span, of which ``layer.gamma`` shows
            0.45.
        iterations: How many to run; with ``tol``, the most. By default 4 with that table and
            otherwise 10, but 40 with a mask, 60 with a kernel and 300 with ``tol``.
        tol: Stop each sample once ``‖u_new - u‖ / ‖u‖ ≤ tol``.
        learnable: Learn λ and γ for each iteration, and how they follow σ. They stay positive.
        update: ``"exact"`` is the paper's equation (13), ``"simplified"`` its (17).
        boundary: ``"open"``, where the scene goes on past the frame, or ``"periodic"``.
        filters: A name that `filter_bank` knows, or a tensor ``(m, h, w)``.
        backend: ``"torch"``, ``"fused"`` (CPU kernels), ``"triton"`` (GPU kernels), or ``"auto"``
            for the kernels where they can run, and otherwise torch.
        channels: Keep λ and γ for each of this many channels.
        color: Take RGB, and restore it in an opponent colour space, with λ and γ per channel.
        learn_filters: Learn the filters too, for each iteration.
        filter_size: Pad the filters with zeros to this size, which lets learning widen them.
        gate: The number of hidden units of a learned gate that sets each band's threshold at each
            pixel, or 0 for none.
        gate_window: The odd side of the square that the gate averages over.
        nominal_sigma: The noise level that ``lam`` and ``gamma`` belong to.
        task: What the parameters are trained for. Given a kernel or a mask, a ``"denoise"`` layer
            lets the fixed layer undo them first. A ``"deblur"`` layer also learns the penalty of
            the data term, and takes a missing kernel as no blur. ``"any"`` follows the call.
        start: Begin from the ``"input"``, or from ``"zero"`` as the paper does.
        isotropic: Shrink each gradient's length, not its components. It has no fused path.
        meter: The number of hidden units of a learned meter, or 0 for none. With one, the layer
            finds the noise itself: at each scale, in each channel and at each brightness.
        scales: Denoise at this many sizes, each half the last, coarsest first.
        coarse_iterations: How many each of the smaller sizes runs. By default as many as the full
            size with a meter, and half as many without.
        trained_sigma: For a layer that was trained on pairs, and so was never given their σ:
            the one level that it ran at, which ``None`` and ``"auto"`` then stand for.
        trained_range: The values of black and white in the files that it was trained on. The
            command and the array functions scale by these; the layer itself takes [0, 1].
        low_memory: Let the backward pass recompute iterations, where it would store them. The
            gradient is the same. It has no effect under `torch.compile` and `torch.func`.
        dims: 1 takes signals ``(..., W)``, with filters ``(m, w)`` and kernels ``(w,)``. 3 takes
            volumes ``(..., D, H, W)`` and kernels ``(d, h, w)``, with three differences and the
            products of three 1-D filters: 27 for ``"linear"``. For both, only λ and γ are learned.
        chroma_filters: With ``color``, give each colour difference only this many filters, which
            must divide the bank's number. Tables of λ and γ then have no axis of channels: the
            filters for brightness come first, and those of the two differences follow.
        built_iterations: Set by assigning ``iterations``: the value that the tables were built
            for, or 0 if it was left out. Further iterations repeat a table's last row.
        prox: ``prox(v, threshold)`` takes the place of soft-thresholding, on the torch path. ``v``
            is ``(N, C, m, 2, H, W)``, with the two differences of each band, and ``threshold``
            broadcasts over it. A module's parameters train with the layer.
        sigma: The default of a call's ``sigma``: a number or ``"auto"``.
        data_range: The default of a call's ``data_range``.
        adaptive: If false, λ and γ stand as they are unless ``sigma`` is given: nothing is
            measured, and γ does not follow λ. A layer that was stored before 0.4 loads so.

    Example:
        >>> noisy = torch.rand(2, 1, 32, 48)
        >>> VTVSplitBregman()(noisy, sigma=25 / 255).shape
        torch.Size([2, 1, 32, 48])
    """

    settings: Settings
    adaptive: bool
    backend: str
    dims: int
    color: bool
    task: str
    nominal_sigma: float
    trained_sigma: float | None
    trained_range: list[float] | None

    def __init__(
        self,
        lam: Values | None = None,
        gamma: Values | None = None,
        iterations: int | None = None,
        *,
        tol: float | None = None,
        learnable: bool = False,
        update: str = "exact",
        boundary: str = "open",
        filters: str | Sequence[Any] | Tensor = "linear",
        backend: str = "auto",
        channels: int | None = None,
        color: bool = False,
        learn_filters: bool = False,
        filter_size: int | None = None,
        gate: int = 0,
        gate_window: int = 5,
        nominal_sigma: float = presets.NOMINAL_SIGMA,
        task: str = "any",
        start: str = "input",
        isotropic: bool = False,
        meter: int = 0,
        scales: int = 1,
        trained_sigma: float | None = None,
        trained_range: Sequence[float] | None = None,
        low_memory: bool = False,
        dims: int = 2,
        chroma_filters: int | None = None,
        built_iterations: int | None = None,
        prox: Callable[[Tensor, Tensor], Tensor] | None = None,
        sigma: float | Literal["auto"] | None = None,
        data_range: DataRange = None,
        adaptive: bool = True,
        coarse_iterations: int | None = None,
    ) -> None:
        arguments: dict[str, Any] = locals() | {"prox": call_checks.name_of_prox(prox)}
        call_checks.check_not_parameters(lam=lam, gamma=gamma, filters=filters)
        super().__init__()
        self.settings = settings = Settings(**{name: arguments[name] for name in _SETTINGS})
        settings.warn_of_unused()
        group = 3 if color else 1
        bank = bank_like(filters, torch.empty(0, dtype=torch.float64, device="cpu"), dims)
        bank = filter_bank(bank, filter_size).detach()
        count = len(bank) * bank.shape[-1] ** (dims == 3)
        default, apart = presets.default_lam(count, dims), self.channels or 1
        if chroma_filters:
            bank = torch.cat([bank, *[chroma_bank(bank, chroma_filters)] * 2])
            default += presets.default_lam(chroma_filters) * 2
            count, apart, group = len(bank), 1, 1
        lam = default if lam is None else lam
        counts, embedding = settings.counts(settings.table_rows()), EMBEDDING_SIZE if meter else 0
        rows = sum(counts)

        def positive(value: Any, name: str, zero: bool) -> Positive:
            given = table(value, name, counts[0], apart, count, zero=zero)
            given = torch.cat([given[:n] for n in counts]) if len(given) > 1 else given
            return Positive(given, (rows, apart, count, 2 + embedding) if learnable else None)

        self.strength = positive(lam, "lam", zero=not (learnable or gate))
        self.penalty = positive(settings.initial_gamma(), "gamma", zero=False)
        self.bank = Filters(bank, (rows, group, *bank.shape) if learn_filters else None)
        self.gate = Gate(rows, group * len(bank), gate, gate_window, embedding) if gate else None
        self.meter = Meter(group, scales, meter) if meter else None
        self.prox = prox
        self.split = self.trust = None  # factors on μ, and the weights of the coarse correction
        if scales > 1 and not meter:
            self.trust = Shares(rows - counts[-1], 3 if color else 1)
        if settings.learns_mu():
            self.split = Positive(bank.new_ones(1, 1, 1), (rows, 1, 1, 2))

    def __setattr__(self, name: str, value: Any) -> None:
        """Each argument is kept in ``settings`` alone. Three of them name modules too."""
        is_part = name in _PARTS
        if (
            is_part
            and hasattr(self, name)
            and not all(isinstance(x, nn.Module) for x in (value, getattr(self, name)))
        ):
            self.settings = self.settings.revised(**{name: value or getattr(Settings, name)})
        elif name in _SETTINGS and not is_part:
            self.settings = self.settings.revised(**{name: value})
        else:
            super().__setattr__(name, value)
        if name == "settings":
            method: Any = _several_scales if value.scales > 1 else _one_scale
            method = _with_meter if value.meter else method
            self._derived = _Derived(
                value.options(), value.count(), value.follows_problem(), method
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_derived"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate_layer(state) if "weight" in state["_modules"] else state)
        self.settings = self.settings

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Weights that were trained without measuring must not be used with it."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not self.adaptive:
            destination[f"{prefix}adaptive"] = torch.tensor(False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        is_marked = state_dict.pop(f"{prefix}adaptive", None) is not None
        if migrate_state_dict(state_dict, prefix) or is_marked:
            self.adaptive = False
        super()._load_from_state_dict(state_dict, prefix, *others)

    @classmethod
    def from_paper(
        cls, task: str = "denoise", equation: int = 13, *, backend: str = "auto"
    ) -> "VTVSplitBregman":
        """Algorithm 1 to the letter, with the paper's corrected parameters, for images on [0, 1].

        Args:
            task: ``"denoise"`` or ``"deblur"``.
            equation: The update: 13 or 17.
            backend: As for the layer.
        """
        check_choice(task, ("denoise", "deblur"), "task")
        check_choice(equation, (13, 17), "equation")
        return cls(**presets.paper_settings(task, equation), backend=backend)

    @classmethod
    def from_pretrained(
        cls,
        name: str | os.PathLike[str],
        *,
        backend: str | None = None,
        low_memory: bool | None = None,
        prox: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> "VTVSplitBregman":
        """Load a shipped model by its name, or a file that `save_pretrained` wrote.

        ``backend`` and ``low_memory`` take the place of the saved ones. A file holds no code, so a
        layer that has a ``prox`` needs one of the same kind again, which then gets its weights.
        """
        given: Any = {
            k: x for k, x in (("backend", backend), ("low_memory", low_memory)) if x is not None
        }
        Settings(**given)
        return weights.build(cls, weights.locate(name), given | ({"prox": prox} if prox else {}))

    def save_pretrained(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the layer to a safetensors file. An existing one is kept unless ``overwrite``."""
        weights.save(Path(path), self.config, self.state_dict(), overwrite)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build this layer again, as plain data."""
        return self.settings.as_dict()

    @property
    def options(self) -> Options:
        return self._derived.options

    @property
    def iterations(self) -> int:
        return self._derived.iterations

    @property
    def sigma(self) -> float | str | None:
        """What a call takes if it is given none. ``None`` measures, unless there is a ``lam``."""
        settings = self.settings
        if settings.sigma is not None:
            return settings.sigma
        stands = not (settings.adaptive or settings.meter)
        return settings.trained_sigma or (settings.nominal_sigma if stands else None)

    @property
    def channels(self) -> int | None:
        return 3 if self.settings.color else self.settings.channels

    @property
    def tiling(self) -> Tiling:
        """What a tile of a large image needs: its halo, above all."""
        return Tiling.of(self.settings, self.iterations, max(self.bank.given.shape[-2:]))

    @property
    def lam(self) -> Tensor:
        """λ at the nominal noise level: ``(iterations, [channels,] filters)``."""
        return self._at_nominal(self.strength)

    @property
    def gamma(self) -> Tensor:
        """γ at the nominal noise level: ``(iterations, [channels,] filters)``."""
        return self._at_nominal(self._penalties)

    def _at_nominal(self, coefficient: Callable[[Tensor], Tensor]) -> Tensor:
        level = self.strength.given.new_ones(1, 1)
        embedding = None if self.meter is None else level.new_zeros(1, 1, EMBEDDING_SIZE)
        value = coefficient(conditions(level, embedding))[: self.iterations, 0]
        value = torch.cat([value, *[value[-1:]] * (self.iterations - len(value))])
        apart = None if self.settings.chroma_filters else self.channels
        value = value.expand(-1, apart or 1, -1)
        return value if apart else value[:, 0]

    def reset_parameters(self) -> None:
        """Forget all training."""
        for child in self.children():
            for part in child.modules() if child is self._modules.get("prox") else [child]:
                getattr(part, "reset_parameters", lambda: None)()

    def extra_repr(self) -> str:
        shown = {"iterations": None, "filters": self.settings.filters} | self.settings.changed()
        shown["iterations"] = self.iterations
        return ", ".join(f"{name}={brief(value)}" for name, value in shown.items())

    @fx_leaf
    def forward(
        self,
        image: Tensor,
        sigma: Sigma = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        data_range: DataRange = None,
        spacing: Sequence[float] | None = None,
        operator: Any = None,
        data_term: Any = None,
        bounds: Bounds | None = None,
        initial: Tensor | None = None,
    ) -> Tensor:
        """Restore ``image``.

        Args:
            image: Floating point, ``(..., H, W)``. Nothing is clipped. A complex image is restored
                as its real and imaginary parts, and ``sigma`` is that of each.
            sigma: The standard deviation of white noise, in the image's units: a number, one per
                sample, a map, or ``"auto"``. λ and γ follow it. ``None`` is the layer's own
                ``sigma``. If that is ``None`` too, a given ``lam`` stands as it is, and otherwise
                the noise is measured, relative to each sample's range.
            kernel: The blur, ``(h, w)`` or one per sample: a true convolution with its origin at
                ``[h // 2, w // 2]``. If it sums to ``c`` and the layer was given no ``lam``, the
                result is that for ``kernel / c``, divided by ``c``.
            mask: True where a pixel was observed. Other pixels are never read.
            data_range: The value of white, or ``(black, white)``, if that is not [0, 1]. ``lam``
                refers to the image on [0, 1].
            spacing: With ``dims=3``, the voxel's sides ``(dz, dy, dx)``. Only their ratios count:
                each difference is divided by its side, in units of the shortest.
            operator: A linear ``A`` from `operators` or deepinv, in place of ``kernel`` and
                ``mask``. ``image`` is then the data, and ``sigma`` is in their units.
            data_term: One of `data_terms`, in place of the plain square.
            bounds: ``(low, high)`` on the result. Either may be ``None`` or a tensor.
            initial: The first guess.

        Returns:
            The restored image, with the input's shape, type and device; or the operator's image.
        """
        data_range = self.settings.data_range if data_range is None else data_range
        given = Arguments(kernel, mask, data_range, spacing, operator, data_term, bounds, initial)
        call, solution = self._run(image, sigma, given, record=False)
        warn_unless_converged(solution)
        restored = call.to_caller(solution.image)
        return restored.squeeze(-2) if self.settings.dims == 1 else restored

    def solve(
        self,
        image: Tensor,
        sigma: Sigma = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        callback: Callback | None = None,
        **others: Any,
    ) -> Result:
        """As `forward`, and also report each sample's iterations, residuals and convergence.

        Args:
            callback: ``callback(k, u)`` follows each iteration, from ``k = 0``, with ``u`` shaped
                as the result. With several scales, those of the finest count.
            **others: The other arguments of `forward`.
        """
        if others.get("data_range") is None:
            others["data_range"] = self.settings.data_range
        given = Arguments(kernel, mask, callback=callback, **others)
        call, solution = self._run(image, sigma, given, record=True)
        result = call.result(solution)
        if self.settings.dims == 1:
            return Result(result.image.squeeze(-2), *result[1:], result.converged)
        return result

    def noise_level(
        self, image: Tensor, sigma: Sigma = "auto", mask: Tensor | None = None
    ) -> Tensor | NoiseStatistics:
        """What a call makes of ``sigma``. Given as the ``sigma`` of each tile, it makes them agree.

        It is for an image ``(samples, channels, H, W)``, and a level has those axes too.
        """
        batch = Batch(image, True, max(self.settings.dims, 2))
        given: Any = self.settings.sigma if sigma is None else sigma
        given, ends = _OWN if self._measures(given) else given, Range.of(self.settings.data_range)
        noise = self._noise(batch, ends.to_unit(batch.image), given, batch.mask(mask), ends.span)
        return noise if isinstance(noise, NoiseStatistics) else noise * ends.span

    def own_range(self, image: Tensor, sigma: Sigma, mask: Tensor | None) -> Range | None:
        """The range that a call measures, if any. As their ``data_range``, it makes tiles agree."""
        if self.settings.data_range is not None or not self._measures(sigma):
            return None
        return Range.measured(image, mask)

    def _measures(self, sigma: Any) -> bool:
        """Whether a call with this ``sigma`` takes its strength from each sample alone."""
        return sigma is self.sigma is self.settings.lam is None and not self.settings.meter

    def _noise(self, batch: Batch, f: Tensor, sigma: Any, mask: Tensor | None, span: Any) -> Any:
        """The one place where ``sigma`` is checked or measured. It is for ``f``, on [0, 1]."""
        if isinstance(sigma, NoiseStatistics):
            if self.meter is None:
                raise TypeError("sigma is noise statistics, and this layer has no meter for them")
            return sigma
        if sigma is not None and not (isinstance(sigma, str) and sigma in ("auto", _OWN)):
            return batch.sigma(sigma) / span
        settings = self.settings
        if settings.trained_sigma or (self.meter is None and (sigma is None or not f.numel())):
            return f.new_full([1] * f.ndim, settings.trained_sigma or settings.nominal_sigma)
        with full_precision(f.device):
            if self.meter is not None:
                return noise_statistics(f, mask, settings.color)
            return own_level(f, mask, quick=sigma == _OWN)[:, *[None] * (f.ndim - 1)]

    def _run(
        self, image: Tensor, sigma: Any, given: Arguments, record: bool
    ) -> tuple[Call, Solution]:
        settings = self.settings
        call_checks.check_is_solver(
            settings.task, given.operator, data_terms.resolve(given.data_term)
        )
        sigma = settings.sigma if sigma is None else sigma
        if settings.dims == 1:
            image, sigma, given = as_rows(image, sigma, given)
        is_of_pixels = given.operator is given.data_term is None
        if given.data_range is None and is_of_pixels:
            call_checks.check_range(sigma, self)
        measures, has_lam = is_of_pixels and self._measures(sigma), settings.lam is not None
        sigma = _OWN if measures else sigma
        with one_call(working_precision(image).device):
            call = Call(image, max(settings.dims, 2), given, not has_lam, measures)
            call_checks.check_layout(call.batch, self.channels)
            f = call.data.image if is_of_pixels else call.range.to_unit(call.batch.image)
            if given.operator is not None and isinstance(sigma, str) and sigma == "auto":
                fixed = VTVSplitBregman(dims=call.batch.dims, data_range=1).to(f.device)
                noise: Any = call.batch.at_each_pixel(noise_behind(call.data, fixed))
            else:
                noise = self._noise(call.batch, f, sigma, call.data.mask, call.range.span)
            is_statistics = isinstance(noise, NoiseStatistics)
            call.exact = (noise.level * noise.gain if is_statistics else noise) == 0
            if (
                isinstance(sigma, str)
                and given.operator is None
                and settings.task != "any"
                and not settings.meter
            ):
                call.reach = _REACH * noise
            if settings.task == "denoise" and not (call.is_plain and settings.gamma_follows()):
                problem, level = call.problem(), None  # the fixed solver takes what else there is
            else:
                problem, level = pose(
                    call, None if sigma is None else noise, not has_lam, settings.gamma_follows()
                )
            return call, self._derived.method(
                self, problem, noise if level is None else level, record
            )

    def _penalties(self, conditions: Tensor) -> Tensor:
        """γ, before it follows a given λ. It then starts from a constant, and not from a table."""
        start = presets.GAMMA if self.settings.gamma_follows() else None
        return self.penalty(conditions, start)

    def _schedule(
        self, problem: Problem, sigma: Tensor, embedding: Tensor | None = None
    ) -> Parameters:
        settings, scaling = self.settings, scaling_for(problem)
        if settings.color:  # each opponent channel mixes the noise of all three
            sigma = sigma.mean(1, keepdim=True)
        noise = RelativeNoise.of(sigma / settings.nominal_sigma, scaling)
        at = conditions(noise.mean, embedding)
        bank, lam, gamma = self.bank(at), self.strength(at), self._penalties(at)
        if settings.lam is None and scaling.strength != 1:
            lam = lam * scaling.strength
        if size := settings.chroma_filters:  # groups of so many filters stand for the channels
            bank = bank[:, 0].unflatten(1, (-1, size))
            lam, gamma = (x[:, :, 0].unflatten(2, (-1, size)) for x in (lam, gamma))
        lam = lam[..., None, None]
        if problem.balance is not None:
            mean = 0.0 if settings.lam is None else self.strength.given.to(lam).sum(0).mean()
            if settings.gamma_follows() and scaling.lam_power != scaling.gamma_power:
                mean = mean * noise.mean  # by which `make_schedule` scales λ, and not γ
            lam, gamma = balanced(
                lam, gamma, problem.balance, mean if settings.gamma is None else None
            )
        schedule = make_schedule(bank, lam, gamma, scaling, noise)
        hidden, output = (None, None) if self.gate is None else self.gate(at)
        return schedule.replace(
            iterations=max(self.iterations, scaling.iterations * self._derived.follows_problem),
            gate_hidden=hidden,
            gate_output=output,
            gate_radius=0 if self.gate is None else self.gate.radius,
            mu=schedule.mu if self.split is None else schedule.mu * self.split(at)[..., 0],
            correction_weight=None if self.trust is None else self.trust(at),
            bounds_penalty=_LIGHT_BOUNDS if settings.task == "deblur" else 1.0,
            prox=self.prox,
        )


for _name in {*_SETTINGS} - {*vars(VTVSplitBregman), *_PARTS}:
    setattr(VTVSplitBregman, _name, property(lambda x, name=_name: getattr(x.settings, name)))  # type: ignore[misc]


def periodic_twin(layer: VTVSplitBregman) -> VTVSplitBregman:
    """The same parameters on a periodic boundary, for an image that has its margin already."""
    twin = copy.copy(layer)
    twin.settings = dataclasses.replace(layer.settings, boundary="periodic")
    return twin


def _one_scale(layer: VTVSplitBregman, problem: Problem, sigma: Tensor, record: bool) -> Solution:
    if layer.settings.task == "denoise":
        problem = without_blur_or_holes(problem, sigma, layer.options)
    elif (
        layer.settings.task == "deblur"
        and problem.kernel is None
        and scaling_for(problem) is not INVERT
    ):
        problem = problem._replace(kernel=problem.image.new_ones(1, 1, 1, 1))
    return solve(problem, layer._schedule(problem, sigma), layer.options, record)


def _several_scales(
    layer: VTVSplitBregman, problem: Problem, sigma: Tensor, record: bool
) -> Solution:
    if problem.image.numel() == 0:
        return _one_scale(layer, problem, sigma, record)
    problem = without_blur_or_holes(problem, sigma, layer.options)
    schedule, counts = layer._schedule(problem, sigma), layer.settings.counts(layer.iterations)
    return multiscale.with_corrections(problem, schedule, counts, layer.options, record)


def _with_meter(layer: VTVSplitBregman, problem: Problem, noise: Any, record: bool) -> Solution:
    color, options = layer.settings.color, layer.options
    if isinstance(noise, Tensor):
        planes = noise.mean(1, keepdim=True) if color else noise
        planes = planes.expand(-1, 1 if color else problem.image.shape[1], -1, -1)
        noise = NoiseStatistics.of_white_noise(planes, 3 if color else 1)
    assert layer.meter is not None
    estimate = layer.meter(noise)
    sigma = estimate.sigma * noise.gain
    problem = without_blur_or_holes(problem, sigma, options)
    schedule = layer._schedule(problem, sigma, estimate.embedding)
    if problem.image.numel() == 0:
        return solve(problem, schedule, options, record)
    estimate = estimate._replace(sigma=sigma.mean((-2, -1), keepdim=True))
    counts = layer.settings.counts(layer.iterations)
    return multiscale.with_subtraction(problem, schedule, counts, estimate, options, record)
