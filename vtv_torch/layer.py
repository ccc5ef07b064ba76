"""`VTVSplitBregman`: owns the parameters, checks the input, and calls the solver."""

import copy
import dataclasses
import inspect
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from . import arguments, presets, tuning, weights
from .coefficients import Filters, Positive, learned_level, table
from .filters import filter_bank
from .gate import Gate
from .inputs import Batch, check_choice
from .noise import noise_level
from .problem import Options, Result, full_precision, restore
from .solver import Schedule
from .stopping import Monitor

Values = float | Sequence[Any] | Tensor
Sigma = float | Sequence[float] | Tensor | Literal["auto"] | None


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
    ) -> None:
        given = locals()
        super().__init__()
        self._config = {name: arguments.plain(given[name]) for name in _defaults()}
        self.options = Options(tol, update, boundary, backend, start, isotropic, color)
        arguments.check(self._config)
        self.nominal_sigma, self.task = nominal_sigma, task
        self.channels = 3 if color else channels

        bank = filter_bank(filters, filter_size).detach().cpu()
        lam = presets.default_lam(len(bank)) if lam is None else lam
        rows = (
            iterations
            or arguments.rows_of(lam)
            or arguments.rows_of(gamma)
            or (tol and presets.MOST_ITERATIONS)
        )
        self._follows_task = rows is None
        tuned = (self._config["filters"], update, start) == ("linear", "exact", "input")
        if gamma is None and rows is None and tuned:
            gamma = presets.FAST_GAMMA
        gamma = presets.GAMMA if gamma is None else gamma
        self.iterations = int(rows or arguments.rows_of(gamma) or presets.ITERATIONS)

        shape = (self.iterations, self.channels or 1, len(bank))
        learned, group = (*shape, 2) if learnable else None, 3 if color else 1
        self.weight = Positive(table(lam, "lam", *shape, zero=not (learnable or gate)), learned)
        self.penalty = Positive(table(gamma, "gamma", *shape, zero=False), learned)
        self.bank = Filters(bank, (self.iterations, group, *bank.shape) if learn_filters else None)
        self.gate = Gate(self.iterations, group * len(bank), gate, gate_window) if gate else None
        self.split = None
        if learnable and task == "deblur" and boundary == "open":
            self.split = Positive(bank.new_ones(1, 1, 1), (self.iterations, 1, 1, 2))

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
        cls, name: str | os.PathLike[str], *, backend: str = "auto"
    ) -> "VTVSplitBregman":
        """Load a shipped model by its name, or a file that `save_pretrained` wrote."""
        Options(backend=backend)
        path = weights.locate(name)
        config, state = weights.load(path)
        try:
            with torch.random.fork_rng(devices=[]):  # loading must not move the caller's stream
                layer = cls(**{**config, "backend": backend})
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
        return copy.deepcopy(self._config)

    @property
    def backend(self) -> str:
        """The back end, which can be changed at any time."""
        return self.options.backend

    @backend.setter
    def backend(self, backend: str) -> None:
        self.options = dataclasses.replace(self.options, backend=backend)
        self._config["backend"] = backend

    @property
    def lam(self) -> Tensor:
        """λ at the nominal noise level: ``(iterations, [channels,] filters)``."""
        return self._at_nominal(self.weight)

    @property
    def gamma(self) -> Tensor:
        """γ at the nominal noise level: ``(iterations, [channels,] filters)``."""
        return self._at_nominal(self.penalty)

    def _at_nominal(self, coefficient: Positive) -> Tensor:
        value = coefficient(coefficient.given.new_zeros(1, 1))[:, 0]
        value = value.expand(self.iterations, self.channels or 1, -1)
        return value if self.channels else value[:, 0]

    def reset_parameters(self) -> None:
        """Forget all training."""
        for child in self.children():
            child.reset_parameters()  # type: ignore[operator]

    def extra_repr(self) -> str:
        shown = {k: v for k, v in self._config.items() if v != _defaults()[k]}
        shown = {"iterations": None, "filters": self._config["filters"]} | shown
        shown["iterations"] = self.iterations
        return ", ".join(f"{name}={arguments.brief(value)}" for name, value in shown.items())

    def forward(
        self,
        image: Tensor,
        sigma: Sigma = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore ``image``.

        Args:
            image: Floating point, ``(..., H, W)``, on [0, 1] by convention. Nothing is clipped.
            sigma: The noise's standard deviation in the image's units: a number, one per sample, a
                map, or ``"auto"``. λ and γ follow it. With ``None`` they stand as they are.
            kernel: The blur, ``(h, w)`` or one per sample: a true convolution with its origin at
                ``[h // 2, w // 2]``.
            mask: True where a pixel was observed. Other pixels are never read.

        Returns:
            The restored image, with the input's shape, type and device.
        """
        batch = Batch(image)
        return batch.restore(self._restore(batch, sigma, kernel, mask, record=False)[0])

    def solve(
        self,
        image: Tensor,
        sigma: Sigma = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Result:
        """As `forward`, and also report each sample's iterations and residuals."""
        batch = Batch(image)
        u, monitor = self._restore(batch, sigma, kernel, mask, record=True)
        assert monitor is not None
        return Result(batch.restore(u), *monitor.report(image.shape[:-3]))

    def _restore(
        self, batch: Batch, sigma: Any, kernel: Any, mask: Any, record: bool
    ) -> tuple[Tensor, Monitor | None]:
        if self.channels not in (None, batch.channels):
            raise ValueError(
                f"image must have shape (..., {self.channels}, H, W) for this layer;"
                f" got {tuple(batch.shape)}"
            )
        f, kernel, mask = batch.image, batch.kernel(kernel), batch.mask(mask)
        with full_precision(f.device):
            if sigma is None:
                sigma = f.new_full((1, 1, 1, 1), self.nominal_sigma)
            elif isinstance(sigma, str) and sigma == "auto":
                sigma = noise_level(f, mask)[:, None, None, None]
            else:
                sigma = batch.sigma(sigma)
            blurred = kernel is not None

            if self.task == "denoise" and (blurred or mask is not None):
                undone = _restore_fixed(batch, sigma, kernel, mask, self.options)
                f = undone if blurred else torch.where(mask, f, undone)
                kernel = mask = None
            elif self.task == "deblur" and not blurred:
                kernel = f.new_ones(1, 1, 1, 1)

            task = tuning.task_of(kernel, mask)
            iterations = max(self.iterations, task.iterations if self._follows_task else 0)
            schedule = self._schedule(sigma, task)
            u, monitor = restore(batch, f, kernel, mask, schedule, iterations, self.options, record)
            if not blurred:  # what was observed without noise is known
                u = torch.where(sigma == 0 if mask is None else mask & (sigma == 0), f, u)
        return u, monitor

    def _schedule(self, sigma: Tensor, task: tuning.Task) -> Schedule:
        if self.options.color:  # each opponent channel mixes the noise of all three
            sigma = sigma.mean(1, keepdim=True)
        level, spatial = tuning.split_level(sigma / self.nominal_sigma, task)
        log_level = learned_level(level)
        lam = self.weight(log_level) * (task.strength if self._config["lam"] is None else 1.0)
        lam, gamma = tuning.follow(lam, self.penalty(log_level), level, task)
        schedule = tuning.make_schedule(self.bank(level), lam, gamma, task)._replace(level=spatial)
        if self.split is not None:
            schedule = schedule._replace(mu=schedule.mu * self.split(log_level)[..., 0])
        if self.gate is not None:
            first, second = self.gate(log_level)
            schedule = schedule._replace(first=first, second=second, radius=self.gate.radius)
        return schedule


def _restore_fixed(
    batch: Batch, sigma: Tensor, kernel: Tensor | None, mask: Tensor | None, options: Options
) -> Tensor:
    """What the default layer gives, on the boundary and back end of ``options``."""
    task, bank = tuning.task_of(kernel, mask), filter_bank().to(sigma)
    level, spatial = tuning.split_level(sigma / presets.NOMINAL_SIGMA, task)
    lam = sigma.new_tensor([[[presets.default_lam(len(bank))]]]) * task.strength
    lam, gamma = tuning.follow(lam, torch.full_like(lam, presets.GAMMA), level, task)
    schedule = tuning.make_schedule(bank[None, None], lam, gamma, task)._replace(level=spatial)
    options = Options(boundary=options.boundary, backend=options.backend)
    return restore(batch, batch.image, kernel, mask, schedule, task.iterations, options)[0]


def _defaults() -> dict[str, Any]:
    parameters = inspect.signature(VTVSplitBregman.__init__).parameters
    return {name: parameter.default for name, parameter in list(parameters.items())[1:]}
