"""`PlugAndPlay`: ADMM with a denoiser in the place of the regulariser's proximal operator."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from . import data_terms
from .call import Arguments, Bounds, Call, Callback, Data
from .common.checks import check_choice, check_count, check_number
from .common.devices import full_precision
from .estimation.white_noise import white_level
from .layer import VTVSplitBregman
from .model import call_checks, prior_schedule, weights
from .model.tiling import Tiling
from .operators.blur import OpenBlur
from .solver import Result, Solution
from .solver.batch import Batch, working_precision
from .solver.boundary import Frame
from .solver.holes import fill_holes
from .solver.plug_and_play import plug_and_play
from .solver.stopping import Monitor


class PlugAndPlay(nn.Module):
    """Restore an image from any linear measurement, with a denoiser as the prior.

    Each iteration takes a proximal step on the data term, and then denoises at a noise level that
    falls from one iteration to the next:

        z = argmin D(Az, f) + ½ μₖ ‖z - (u - c)‖²,   u = denoiser(z + c, sₖ),   c = βₖ (c + z - u)

    The levels follow the contrast of the first guess, so the data and the operator may have any
    scale. It is called as the layer is, and is differentiable.

    Args:
        denoiser: A `VTVSplitBregman`, a shipped model's name, ``"fixed"`` or a weights file.
        iterations: How many to run. The default is 20.
        learnable: Learn ``sₖ``, ``μₖ`` and ``βₖ``, and a denoiser that is given by name. A layer
            that is given as an object keeps its own ``requires_grad``.

    Example:
        >>> import torch
        >>> from vtv_torch.operators import Bayer
        >>> PlugAndPlay("color", 2)(torch.rand(1, 1, 16, 16), operator=Bayer()).shape
        torch.Size([1, 3, 16, 16])
    """

    log_level: Tensor  # log sₖ, as a share of the image's span
    log_penalty: Tensor  # log(μₖ sₖ² / σ²)
    dual_step: Tensor  # βₖ
    # For the array functions: it takes white noise, at any level and in any range.
    meter = trained_sigma = trained_range = None

    def __init__(
        self,
        denoiser: VTVSplitBregman | str | os.PathLike[str],
        iterations: int | None = None,
        *,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        iterations = prior_schedule.ITERATIONS if iterations is None else iterations
        check_count(iterations, "iterations")
        check_choice(learnable, (False, True), "learnable")
        if isinstance(denoiser, str | os.PathLike):
            named = (
                VTVSplitBregman()
                if denoiser == "fixed"
                else VTVSplitBregman.from_pretrained(denoiser)
            )
            denoiser = named.requires_grad_(bool(learnable))
        elif not isinstance(denoiser, VTVSplitBregman):
            raise TypeError(f"denoiser must be a VTVSplitBregman or a name; got {denoiser!r:.60}")
        self.denoiser = denoiser
        for name, table in prior_schedule.default_tables(iterations).items():
            if learnable:
                self.register_parameter(name, nn.Parameter(table))
            else:
                self.register_buffer(name, table)

    @property
    def iterations(self) -> int:
        return len(self.log_level)

    @property
    def learnable(self) -> bool:
        return isinstance(self.log_level, nn.Parameter)

    @property
    def dims(self) -> int:
        return self.denoiser.dims

    @property
    def color(self) -> bool:
        return self.denoiser.color

    @property
    def channels(self) -> int | None:
        return self.denoiser.channels

    @property
    def tiling(self) -> Tiling:
        """Repeating the denoiser carries its context further."""
        return (tiling := self.denoiser.tiling)._replace(halo=2 * tiling.halo)

    def noise_level(self, image: Tensor, sigma: Any = "auto", mask: Tensor | None = None) -> Any:
        """As the layer's."""
        batch = Batch(image, True, self.dims)
        if not isinstance(sigma, str) or sigma != "auto":
            return None if sigma is None else batch.sigma(sigma)
        return batch.at_each_pixel(white_level(batch.image, batch.mask(mask)))

    @property
    def config(self) -> dict[str, Any]:
        """The arguments, as plain data. ``denoiser`` is that layer's own ``config``."""
        return {
            "denoiser": self.denoiser.config,
            "iterations": self.iterations,
            "learnable": self.learnable,
        }

    @classmethod
    def of_config(
        cls, denoiser: dict[str, Any], prox: Any = None, **arguments: Any
    ) -> "PlugAndPlay":
        """An untrained module that takes the ``state_dict`` of the one whose `config` this is."""
        layer = VTVSplitBregman(**denoiser | ({"prox": prox} if prox else {}))
        return cls(layer.requires_grad_(arguments["learnable"]), **arguments)

    @classmethod
    def from_pretrained(cls, name: str | os.PathLike[str], *, prox: Any = None) -> "PlugAndPlay":
        """Load a file that `save_pretrained` wrote. ``prox`` is for a denoiser that has one."""
        return weights.build(cls, weights.locate(name), {"prox": prox} if prox else {})

    def save_pretrained(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write it, with its denoiser, to a safetensors file."""
        weights.save(Path(path), self.config, self.state_dict(), overwrite)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, learnable={self.learnable}"

    def forward(
        self,
        image: Tensor,
        sigma: Any = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        data_range: float | None = None,
        spacing: Sequence[float] | None = None,
        operator: Any = None,
        data_term: Any = None,
        bounds: Bounds | None = None,
        initial: Tensor | None = None,
        strength: float = 1.0,
    ) -> Tensor:
        """Restore ``image``. The other arguments are those of `VTVSplitBregman.forward`.

        Args:
            image: The data. With no operator, kernel, mask or data term, they are only denoised.
            sigma: Their noise: a number, or one for each sample. ``None`` takes them for nearly
                exact, unless the data term states the noise. Without an operator it may be
                ``"auto"``.
            data_range: The span of the result. By default the first guess suggests it.
            strength: A factor on the noise levels, and so on the prior's weight.
        """
        given = Arguments(kernel, mask, data_range, spacing, operator, data_term, bounds, initial)
        return self._run(image, sigma, given, strength, record=False)

    def solve(
        self,
        image: Tensor,
        sigma: Any = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        callback: Callback | None = None,
        strength: float = 1.0,
        **others: Any,
    ) -> Result:
        """As `VTVSplitBregman.solve`. There is no ``tol``, so no sample has ``converged``."""
        return self._run(
            image,
            sigma,
            Arguments(kernel, mask, callback=callback, **others),
            strength,
            record=True,
        )

    def _run(
        self, image: Tensor, sigma: Any, given: Arguments, strength: float, record: bool
    ) -> Any:
        check_number(strength, "strength")
        layer, term = self.denoiser, data_terms.resolve(given.data_term)
        is_empty = working_precision(image).numel() == 0
        if given.operator is None and (is_empty or given.kernel is given.mask is term is None):
            others = {
                k: x for k, x in given._replace(data_term=None)._asdict().items() if x is not None
            }
            if strength != 1:
                raise ValueError("strength needs an operator, a kernel, a mask or a data_term")
            return (layer.solve if record else layer)(image, sigma, **others)
        if given.operator is None and term is None:  # a mask or a blur needs the term's own prox
            given = given._replace(data_term=data_terms.Gaussian(1.0))
        with full_precision(image.device):
            call = Call(image, self.dims, given)
            call_checks.check_layout(call.batch, self.channels)
            solution = self._solve(call, _noise(call, sigma), strength, term is None, record)
            return call.result(solution) if record else call.to_caller(solution.image)

    def _solve(
        self, call: Call, sigma: Tensor | None, strength: float, square: bool, record: bool
    ) -> Solution:
        problem, (data, frame) = call.problem(), _posed(call, square)
        u = data.image if problem.initial is None else frame.mirror(problem.initial)
        bounds: Any = problem.bounds and [
            x if x is None or x.numel() == 1 else frame.mirror(x) for x in problem.bounds
        ]
        span, callback = call.span(data), problem.callback
        sigma = data.stated_noise() if sigma is None else sigma
        tables, robust = (self.log_level, self.log_penalty), isinstance(data.term, data_terms.Huber)
        fit, levels, penalties = prior_schedule.at_noise(
            *tables, data, sigma, data.norm() * span, robust
        )
        steps = self.dual_step.to(levels)
        unit = data.batch.at_each_pixel(span)

        def denoise(x: Tensor, k: int) -> Tensor:
            level = data.batch.by_sample(strength * levels[k])[:, 0]
            return self.denoiser(x / unit, level, spacing=call.given.spacing) * unit

        cropped = callback and (lambda k, u: callback(k, frame.crop(u)))
        monitor = Monitor(u, u.shape[0], None, None, cropped) if record else None
        return Solution(
            frame.crop(plug_and_play(u, fit, denoise, penalties, steps, bounds, monitor)), monitor
        )


def _noise(call: Call, sigma: Any) -> Tensor | None:
    """A caller's ``sigma``, as one level for each group."""
    data = call.data
    if not isinstance(sigma, str):
        return (
            None
            if sigma is None
            else data.batch.of_groups(data.batch.sigma(sigma) / call.white, data.groups)
        )
    if sigma != "auto" or data.measurement is not None:
        raise ValueError(f"sigma must be a number or one for each sample; got {sigma!r}")
    return data.batch.of_groups(white_level(data.image, data.mask), data.groups)


def _posed(call: Call, square: bool) -> tuple[Data, Frame]:
    """The data with a first guess at every pixel, and the frame that this lies on."""
    data, frame = call.data, Frame(call.batch.size, call.batch.size)
    if call.kernel is not None:  # the image reaches past the data, as far as the blur does
        blur = OpenBlur(data.batch, call.kernel, data.observed if square else None)
        term = None if square else data.term
        return Data.measured(data.f, data.observed, term, blur, data.batch.dims), blur.frame
    if data.mask is not None:
        seen = data.mask.to(data.image.dtype)
        data = data._replace(image=fill_holes(data.image * seen, seen), mask=None)
    return data, frame
