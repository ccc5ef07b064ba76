"""`VTVSplitBregman`: owns the parameters, checks the input, and calls the solver."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from . import noise
from .common.checks import check_choice, check_number
from .common.tracing import is_readable
from .model import advice, presets, weights
from .model.coefficients import Filters, Positive, Shares, conditions, table
from .model.filters import chroma_bank, filter_bank
from .model.gate import Gate
from .model.meter import TRAITS, Meter
from .model.scales import restore_scales, restore_white
from .model.schedule import Level, Tables, Task, default_tables, make_schedule, task_of
from .model.settings import Settings, brief, plain, rows_of
from .model.survey import Survey
from .solver import Options, Problem, Result, Schedule, full_precision, restore
from .solver.batch import Batch
from .solver.stopping import Monitor

Values = float | Sequence[Any] | Tensor
Sigma = float | Sequence[float] | Tensor | Survey | Literal["auto"] | None


class VTVSplitBregman(nn.Module):
    """Restore an image by vector total variation, with split Bregman iterations.

    The layer minimises ``Σ λᵢ ‖∇Fᵢu‖₁ + ½ ‖Au - f‖²``, where ``Fᵢ`` are the filters, ``f`` is the
    input and ``A`` is the identity, a blur or a mask. It is differentiable throughout.

    Args:
        lam: The weights λ, in the image's units: a number, one per filter,
            ``(iterations, filters)`` or ``(iterations, channels, filters)``. The default is the
            paper's 8/255 for the low-pass band and 4/255 for the others.
        gamma: The penalties γ, shaped likewise. They set the speed of convergence. The default is
            0.45, or, if ``iterations`` is left out too, a table tuned to get close in four.
        iterations: How many to run; with ``tol``, the most. By default 4 with that table and
            otherwise 10, but 40 with a mask, 60 with a kernel and 300 with ``tol``.
        tol: Stop each sample once ``‖u_new - u‖ / ‖u‖ ≤ tol``.
        learnable: Learn λ and γ for each iteration, and how they follow σ. They stay positive.
        update: ``"exact"`` is the paper's equation (13), ``"simplified"`` its (17).
        boundary: ``"open"``, where the scene goes on past the frame, or ``"periodic"``.
        filters: A name that `filter_bank` knows, or a tensor ``(m, h, w)``.
        backend: ``"torch"``, ``"fused"`` (CPU kernels), or ``"auto"`` for fused where it can run.
        channels: Keep λ and γ for each of this many channels.
        color: Take RGB, and restore it in an opponent colour space, with λ and γ per channel.
        learn_filters: Learn the filters too, for each iteration.
        filter_size: Pad the filters with zeros to this size, which gives learning more room.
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
        scales: Denoise at this many sizes, each half the last, coarsest first. Without a
            meter, the smaller sizes run half as many iterations.
        trained_sigma: For a layer that was trained on pairs, and so was never told their noise:
            the one level that it ran at, which ``None`` and ``"auto"`` then stand for.
        trained_range: The values of black and white in the files that it was trained on. The
            command and the array functions scale by these; the layer itself takes [0, 1].
        low_memory: Let the backward pass recompute iterations, where it would store them. The
            gradient is the same. It has no effect under `torch.compile` and `torch.func`.
        dims: 3 takes volumes ``(..., D, H, W)`` and kernels ``(d, h, w)``, with three differences
            and the products of three 1-D filters: 27 for ``"linear"``. Only λ and γ are learned.
        chroma_filters: With ``color``, give each colour difference only this many filters, which
            must divide the bank's number. Tables of λ and γ then have no axis of channels: the
            filters for brightness come first, and those of the two differences follow.

    Example:
        >>> noisy = torch.rand(2, 1, 32, 48)
        >>> VTVSplitBregman()(noisy, sigma=25 / 255).shape
        torch.Size([2, 1, 32, 48])
    """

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
    ) -> None:
        super().__init__()
        self.settings = settings = Settings(
            lam=plain(lam),
            gamma=plain(gamma),
            iterations=iterations,
            tol=tol,
            learnable=learnable,
            update=update,
            boundary=boundary,
            filters=plain(filters),
            backend=backend,
            channels=channels,
            color=color,
            learn_filters=learn_filters,
            filter_size=filter_size,
            gate=gate,
            gate_window=gate_window,
            nominal_sigma=nominal_sigma,
            task=task,
            start=start,
            isotropic=isotropic,
            meter=meter,
            scales=scales,
            trained_sigma=trained_sigma,
            trained_range=plain(trained_range),
            low_memory=low_memory,
            dims=dims,
            chroma_filters=chroma_filters,
        )
        self.options, self.nominal_sigma, self.task = settings.options(), nominal_sigma, task
        self.channels, group = (3, 3) if color else (channels, 1)

        bank = filter_bank(filters, filter_size).detach().cpu()
        count = len(bank) * bank.shape[-1] ** (dims - 2)
        default, apart = presets.default_lam(count, dims), self.channels or 1
        if chroma_filters:
            bank = torch.cat([bank, *[chroma_bank(bank, chroma_filters)] * 2])
            default += presets.default_lam(chroma_filters) * 2
            count, apart, group = len(bank), 1, 1
        lam = default if lam is None else lam
        gamma = settings.initial_gamma()
        self._follows_task = settings.stated_iterations() is None
        self.iterations = settings.stated_iterations() or rows_of(gamma) or presets.ITERATIONS
        counts, traits = settings.counts(self.iterations), TRAITS if meter else 0
        rows = sum(counts)

        def positive(value: Any, name: str, zero: bool) -> Positive:
            shape = (apart, count)
            given = table(value, name, self.iterations, *shape, zero=zero)
            given = torch.cat([given[:n] for n in counts]) if len(given) > 1 else given
            return Positive(given, (rows, *shape, 2 + traits) if learnable else None)

        self.weight = positive(lam, "lam", zero=not (learnable or gate))
        self.penalty = positive(gamma, "gamma", zero=False)
        self.bank = Filters(bank, (rows, group, *bank.shape) if learn_filters else None)
        self.gate = Gate(rows, group * len(bank), gate, gate_window, traits) if gate else None
        self.meter = Meter(group, scales, meter) if meter else None
        self.split = self.trust = None
        if scales > 1 and not meter:
            self.trust = Shares(rows - counts[-1], 3 if color else 1)
        if learnable and task == "deblur" and boundary == "open":
            self.split = Positive(bank.new_ones(1, 1, 1), (rows, 1, 1, 2))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_config" in state:  # pickled in format 1
            state = {**state, "settings": Settings(**state["_config"]), "meter": None}
            del state["_config"]
        if "trust" not in state["_modules"]:
            state = {**state, "trust": None}
        super().__setstate__(state)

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
        cls, name: str | os.PathLike[str], *, backend: str = "auto", low_memory: bool = False
    ) -> "VTVSplitBregman":
        """Load a shipped model by its name, or a file that `save_pretrained` wrote."""
        Settings(backend=backend, low_memory=low_memory)
        path = weights.locate(name)
        config, state = weights.load(path)
        try:
            with torch.random.fork_rng(devices=[]):  # loading must not move the caller's stream
                layer = cls(**{**config, "backend": backend, "low_memory": low_memory})
            layer.load_state_dict(state, assign=True)
        except (TypeError, ValueError, RuntimeError) as error:
            cause = " ".join(str(error).split())
            raise ValueError(f"{path}: the weights do not fit their own layer: {cause}") from None
        return layer

    def save_pretrained(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the layer to a safetensors file. An existing one is kept unless ``overwrite``."""
        weights.save(Path(path), self.config, self.state_dict(), overwrite)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build this layer again, as plain data."""
        return self.settings.as_dict()

    @property
    def backend(self) -> str:
        """The back end, which can be changed at any time."""
        return self.options.backend

    @backend.setter
    def backend(self, backend: str) -> None:
        self.options = dataclasses.replace(self.options, backend=backend)
        self.settings = dataclasses.replace(self.settings, backend=backend)

    @property
    def lam(self) -> Tensor:
        """λ at the nominal noise level: ``(iterations, [channels,] filters)``."""
        return self._at_nominal(self.weight)

    @property
    def gamma(self) -> Tensor:
        """γ at the nominal noise level: ``(iterations, [channels,] filters)``."""
        return self._at_nominal(self.penalty)

    def _at_nominal(self, coefficient: Positive) -> Tensor:
        level = coefficient.given.new_ones(1, 1)
        traits = None if self.meter is None else level.new_zeros(1, 1, TRAITS)
        value = coefficient(conditions(level, traits))[: self.iterations, 0]
        apart = None if self.settings.chroma_filters else self.channels
        value = value.expand(self.iterations, apart or 1, -1)
        return value if apart else value[:, 0]

    def reset_parameters(self) -> None:
        """Forget all training."""
        for child in self.children():
            child.reset_parameters()  # type: ignore[operator]

    def extra_repr(self) -> str:
        shown = {"iterations": None, "filters": self.settings.filters} | self.settings.changed()
        shown["iterations"] = self.iterations
        return ", ".join(f"{name}={brief(value)}" for name, value in shown.items())

    def forward(
        self,
        image: Tensor,
        sigma: Sigma = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        data_range: float | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Tensor:
        """Restore ``image``.

        Args:
            image: Floating point, ``(..., H, W)``. Nothing is clipped. A complex image is restored
                as its real and imaginary parts, and ``sigma`` is that of each.
            sigma: The standard deviation of white noise, in the image's units: a number, one per
                sample, a map, or ``"auto"``. λ and γ follow it. With ``None`` they stand as they
                are, unless the layer has a meter, which then finds the noise, as for ``"auto"``.
            kernel: The blur, ``(h, w)`` or one per sample: a true convolution with its origin at
                ``[h // 2, w // 2]``. If it sums to ``c`` and the layer was given no ``lam``, the
                result is that for ``kernel / c``, divided by ``c``.
            mask: True where a pixel was observed. Other pixels are never read.
            data_range: The value of white, if it is not 1. ``lam`` refers to the image over this.
            spacing: With ``dims=3``, the voxel's sides ``(dz, dy, dx)``. Only their ratios count:
                each difference is divided by its side, in units of the shortest.

        Returns:
            The restored image, with the input's shape, type and device.
        """
        batch = Batch(image, True, self.settings.dims)
        return batch.restore(
            self._call(batch, (sigma, kernel, mask, spacing), data_range, False)[0]
        )

    def solve(
        self,
        image: Tensor,
        sigma: Sigma = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        data_range: float | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Result:
        """As `forward`, and also report each sample's iterations and residuals."""
        batch = Batch(image, True, self.settings.dims)
        u, monitor = self._call(batch, (sigma, kernel, mask, spacing), data_range, True)
        assert monitor is not None
        iterations, residuals = batch.report(monitor.iterations), batch.report(monitor.history())
        return Result(batch.restore(u), iterations, residuals)

    def _call(
        self, batch: Batch, given: tuple[Any, ...], data_range: float | None, record: bool
    ) -> tuple[Tensor, Monitor | None]:
        """Check the arguments, and bring the picture to [0, 1] and the kernel to a sum of 1."""
        sigma, kernel, mask, spacing = given
        advice.check_layout(batch, self.channels)
        if data_range is None:
            advice.check_range(sigma, self)
        else:
            check_number(data_range, "data_range")
        white, f = float(data_range or 1), batch.image
        kernel, mask = batch.kernel(kernel), batch.mask(mask)
        found = noise.resolve(sigma, batch, mask, self, white)
        if found is None:
            found = f.new_full([1] * f.ndim, self.nominal_sigma)
        total = None
        if kernel is not None and self.settings.lam is None:
            total = kernel.sum(tuple(range(2, f.ndim)), keepdim=True)
            kernel = kernel / total
        with full_precision(f.device):
            problem = Problem(f if white == 1 else f / white, kernel, mask, batch.slopes(spacing))
            u, monitor = self._restore(problem, found, record)
        u = u if white == 1 else u * white
        if kernel is None:  # what was observed without noise is known
            known = (found.level * found.gain if isinstance(found, Survey) else found) == 0
            if not is_readable(known) or known.any():
                u = torch.where(known if mask is None else mask & known, f, u)
        return u if total is None else u / total, monitor

    def _restore(
        self, problem: Problem, found: Tensor | Survey, record: bool
    ) -> tuple[Tensor, Monitor | None]:
        if self.meter is not None:
            return self._restore_metered(self.meter, problem, found, record)
        assert isinstance(found, Tensor)
        if self.task == "denoise":
            problem = _without_blur_or_holes(problem, found, self.options)
        elif self.task == "deblur" and problem.kernel is None:
            problem = problem._replace(kernel=problem.image.new_ones(1, 1, 1, 1))
        schedule = self._schedule(found, task_of(problem))
        if self.trust is None:
            return restore(problem, schedule, self.options, record)
        counts = self.settings.counts(self.iterations)
        return restore_white(problem.image, schedule, counts, self.options, record)

    def _restore_metered(
        self, meter: Meter, problem: Problem, found: Tensor | Survey, record: bool
    ) -> tuple[Tensor, Monitor | None]:
        color = self.options.color
        if isinstance(found, Tensor):
            planes = found.mean(1, keepdim=True) if color else found
            planes = planes.expand(-1, 1 if color else problem.image.shape[1], -1, -1)
            found = Survey.of_white_noise(planes, 3 if color else 1)
        reading = meter(found)
        sigma = reading.sigma * found.gain
        problem = _without_blur_or_holes(problem, sigma, self.options)
        schedule = self._schedule(sigma, task_of(problem), reading.traits)
        reading = reading._replace(sigma=sigma.mean((-2, -1), keepdim=True))
        return restore_scales(problem.image, schedule, reading, self.options, record)

    def _schedule(self, sigma: Tensor, task: Task, traits: Tensor | None = None) -> Schedule:
        if self.options.color:  # each opponent channel mixes the noise of all three
            sigma = sigma.mean(1, keepdim=True)
        level = Level.of(sigma / self.nominal_sigma, task)
        at = conditions(level.mean, traits)
        lam = self.weight(at)
        if self.settings.lam is None and task.strength != 1:
            lam = lam * task.strength
        tables = Tables(
            iterations=max(self.iterations, task.iterations if self._follows_task else 0),
            bank=self.bank(at),
            lam=lam[..., None, None],
            gamma=self.penalty(at),
            split=None if self.split is None else self.split(at)[..., 0],
            gate=None if self.gate is None else self.gate(at),
            radius=0 if self.gate is None else self.gate.radius,
            trust=None if self.trust is None else self.trust(at),
        )
        size = self.settings.chroma_filters
        return make_schedule(tables.grouped(size) if size else tables, task, level)


def _without_blur_or_holes(problem: Problem, sigma: Tensor, options: Options) -> Problem:
    """Let the fixed solver undo them, on the boundary and back end of ``options``."""
    if problem.kernel is None and problem.mask is None:
        return problem
    task = task_of(problem)
    level = Level.of(sigma / presets.NOMINAL_SIGMA, task)
    schedule = make_schedule(default_tables(task, sigma), task, level)
    plain_options = Options(
        boundary=options.boundary, backend=options.backend, low_memory=options.low_memory
    )
    u, _ = restore(problem, schedule, plain_options)
    if problem.kernel is None and problem.mask is not None:
        u = torch.where(problem.mask, problem.image, u)
    return Problem(u)
