"""`PlugAndPlay`: ADMM with a denoiser in the place of the regulariser's proximal operator."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import backends, data_terms
from .common.checks import check_choice, check_count, check_number
from .common.devices import one_call
from .common.ranges import DataRange
from .common.tracing import fx_leaf
from .estimation.cross_validation import noise_behind
from .estimation.white_noise import white_level
from .layer import VTVSplitBregman, periodic_twin
from .model import call_checks, prior_schedule, weights
from .model.tiling import Tiling
from .operators.blur import OpenBlur
from .solver import Result, Solution
from .solver.batch import Batch, working_precision
from .solver.blur_fit import BlurFit
from .solver.boundary import Frame
from .solver.call import Arguments, Bounds, Call, Callback
from .solver.data import Data
from .solver.holes import fill_holes
from .solver.measurement import stated_noise
from .solver.plug_and_play import DataStep, data_step_of, plug_and_play
from .solver.stopping import Monitor


class PlugAndPlay(nn.Module):
    """Restore an image from any linear measurement, with a denoiser as the prior.

    Each iteration takes a proximal step on the data term, and then denoises at a noise level that
    falls from one iteration to the next:

        z = argmin D(Az, f) + ½ μₖ ‖z - (u - c)‖²,   u = denoiser(z + c, sₖ),   c = βₖ (c + z - u)

    The levels follow the contrast of the first guess, so the data and the operator may have any
    scale. It is called as the layer is, and is differentiable.

    Args:
        denoiser: A `VTVSplitBregman`, a shipped model's name, ``"fixed"`` or a weights file. Or
            any module or function ``denoiser(image, sigma)``, such as deepinv's. That is given
            ``(N, C, H, W)`` with a span of about 1, and a tensor of ``N`` noise levels.
        iterations: How many to run. The default is 20.
        learnable: Learn ``sₖ``, ``μₖ`` and ``βₖ``, and a denoiser that is given by name. A layer
            that is given as an object keeps its own ``requires_grad``.

    Example:
        >>> import torch
        >>> from vtv_torch.operators import Bayer
        >>> PlugAndPlay("color", 2)(torch.rand(1, 1, 16, 16), operator=Bayer()).shape
        torch.Size([1, 3, 16, 16])
    """

    log_level: Tensor  # log lₖ, where sₖ² = lₖ² + (nₖσ)², as shares of the image's span
    log_noise_share: Tensor  # log nₖ
    log_penalty: Tensor  # log(μₖ sₖ² / σ²), with one more for the data step at the end
    dual_step: Tensor  # βₖ
    # For the array functions: it takes white noise, at any level and in any range.
    meter = trained_sigma = trained_range = None

    def __init__(
        self,
        denoiser: Callable[..., Tensor] | str | os.PathLike[str],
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
        elif not callable(denoiser) or isinstance(denoiser, type):
            raise TypeError(
                f"denoiser must be a name, or callable with (image, sigma); got {denoiser!r:.60}"
            )
        self.denoiser: Any = denoiser
        if self.dims == 1:
            raise ValueError("denoiser must be for planes or volumes, and this one is for signals")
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
    def layer(self) -> VTVSplitBregman | None:
        """The denoiser, if it is one of ours, also where `torch.compile` has wrapped it."""
        inner = getattr(self.denoiser, "_orig_mod", self.denoiser)
        return inner if isinstance(inner, VTVSplitBregman) else None

    @property
    def dims(self) -> int:
        return 2 if self.layer is None else self.layer.dims

    @property
    def color(self) -> bool:
        return self.layer is not None and self.layer.color

    @property
    def channels(self) -> int | None:
        return None if self.layer is None else self.layer.channels

    @property
    def tiling(self) -> Tiling:
        """Repeating the denoiser carries its context further."""
        tiling = self.layer.tiling if self.layer else Tiling()
        return tiling._replace(halo=2 * tiling.halo)

    def noise_level(
        self,
        image: Tensor,
        sigma: Any = "auto",
        mask: Tensor | None = None,
        *,
        operator: Any = None,
    ) -> Any:
        """As the layer's. With an ``operator``, it is each sample's σ in the data ``image``."""
        if operator is not None:
            with one_call(image.device):
                return self._behind(Call(image, self.dims, Arguments(operator=operator)))
        batch = Batch(image, True, self.dims)
        if not isinstance(sigma, str) or sigma != "auto":
            return None if sigma is None else batch.sigma(sigma)
        return batch.at_each_pixel(white_level(batch.image, batch.mask(mask)))

    def _behind(self, call: Call) -> Tensor:
        denoise = functools.partial(self._denoised, self.denoiser, spacing=call.given.spacing)
        return noise_behind(call.data, denoise)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments, as plain data. ``denoiser`` is that layer's own ``config``."""
        if not isinstance(self.denoiser, VTVSplitBregman):
            raise TypeError("a file holds no code, so with this denoiser save the state_dict")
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
        """Load ``"gray-deblur"``, ``"color-deblur"``, ``"demosaic"`` or a `save_pretrained` file.

        ``prox`` is for a denoiser that has one.
        """
        return weights.build(cls, weights.locate(name), {"prox": prox} if prox else {})

    def save_pretrained(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write it, with its denoiser, to a safetensors file."""
        weights.save(Path(path), self.config, self.state_dict(), overwrite)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, learnable={self.learnable}"

    @fx_leaf
    def forward(
        self,
        image: Tensor,
        sigma: Any = None,
        kernel: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        data_range: DataRange = None,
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
            sigma: Their noise: a number, one for each sample, or ``"auto"``. ``None`` takes them
                for nearly exact, unless the data term states the noise. A deepinv physics in this
                place, as in ``model(y, physics)``, is the operator, and its Gaussian
                ``noise_model`` gives the noise.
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
        if hasattr(sigma, "A_adjoint") and given.operator is None:
            given, sigma = given._replace(operator=sigma), stated_noise(sigma)
        layer, term = self.denoiser, data_terms.resolve(given.data_term)
        is_empty = working_precision(image).numel() == 0
        if given.operator is None and (is_empty or given.kernel is given.mask is term is None):
            others = {
                k: x for k, x in given._replace(data_term=None)._asdict().items() if x is not None
            }
            if strength != 1:
                raise ValueError("strength needs an operator, a kernel, a mask or a data_term")
            if self.layer is not None:
                return (layer.solve if record else layer)(image, sigma, **others)
            return self._only_denoised(image, sigma, given, record)
        if given.operator is None and term is None:  # a mask needs the term's own prox
            given = given._replace(data_term=data_terms.Gaussian(1.0))
        with one_call(image.device):
            call = Call(image, self.dims, given)
            call_checks.check_layout(call.batch, self.channels)
            is_square = type(call.data.term) is data_terms.Gaussian
            pose = _pose_blur if call.kernel is not None and is_square else _pose
            solution = self._solve(call, pose(self, call, sigma), strength, record)
            return call.result(solution) if record else call.to_caller(solution.image)

    def _denoised(self, denoiser: Any, x: Tensor, level: Tensor, spacing: Any = None) -> Tensor:
        if self.layer is not None:
            return denoiser(x, level, spacing=spacing, data_range=1)
        result = denoiser(x, level)
        if not isinstance(result, Tensor) or result.shape != x.shape:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"denoiser must return a tensor of the shape {tuple(x.shape)}; got {got}"
            )
        return result.to(x.dtype)

    def _only_denoised(self, image: Tensor, sigma: Any, given: Arguments, record: bool) -> Any:
        call = Call(image, self.dims, given, measures=sigma is None)
        u, noise = call.data.image, _noise(self, call, "auto" if sigma is None else sigma)
        assert noise is not None
        monitor = Monitor(u, len(u), None)
        if u.numel():
            u = self._denoised(self.denoiser, u, call.batch.of_groups(noise, len(u)))
        return call.result(Solution(u, monitor)) if record else call.to_caller(u)

    def _solve(self, call: Call, posed: "_Posed", strength: float, record: bool) -> Solution:
        problem, frame, batch = call.problem(), posed.frame, posed.batch
        u = posed.guess if problem.initial is None else frame.mirror(problem.initial)
        bounds: Any = problem.bounds and [
            x if x is None or x.numel() == 1 else frame.mirror(x) for x in problem.bounds
        ]
        unit, callback = batch.at_each_pixel(posed.span), problem.callback
        has_margin = frame.inner != frame.outer and isinstance(self.denoiser, VTVSplitBregman)
        denoiser = periodic_twin(self.denoiser) if has_margin else self.denoiser

        def denoise(x: Tensor, k: int) -> Tensor:
            level = batch.by_sample(strength * posed.levels[k])[:, 0]
            return self._denoised(denoiser, x / unit, level, call.given.spacing) * unit

        cropped = callback and (lambda k, u: callback(k, frame.crop(u)))
        monitor = Monitor(u, u.shape[0], None, None, cropped) if record else None
        steps = self.dual_step.to(u)
        u = plug_and_play(u, posed.data_step, denoise, posed.penalties, steps, bounds, monitor)
        return Solution(frame.crop(u), monitor)


class _Posed(NamedTuple):
    batch: Batch
    frame: Frame  # on which the image lies: with a blur, it reaches past the data
    guess: Tensor
    span: Tensor  # of each group
    data_step: DataStep
    levels: Tensor
    penalties: Tensor


def _noise(model: PlugAndPlay, call: Call, sigma: Any) -> Tensor | None:
    """A caller's ``sigma``, with the image's axes."""
    data = call.data
    if not isinstance(sigma, str):
        return None if sigma is None else data.batch.sigma(sigma) / call.range.span
    if sigma != "auto":
        raise ValueError(f"sigma must be a number, one for each sample or 'auto'; got {sigma!r}")
    if data.measurement is not None:
        return data.batch.at_each_pixel(model._behind(call))
    return data.batch.at_each_pixel(white_level(data.image, data.mask))


def _filled(data: Data) -> Data:
    """With a first guess at every pixel."""
    if data.mask is None:
        return data
    seen = data.mask.to(data.image.dtype)
    return data._replace(image=fill_holes(data.image * seen, seen), mask=None)


def _pose(model: PlugAndPlay, call: Call, sigma: Any) -> _Posed:
    data, frame, noise = (
        call.data,
        Frame(call.batch.size, call.batch.size),
        _noise(model, call, sigma),
    )
    noise = None if noise is None else data.batch.of_groups(noise, data.groups)
    if call.kernel is None:
        data = _filled(data)
    else:
        blur = OpenBlur(data.batch, call.kernel)
        data = Data.measured(data.f, data.observed, data.term, blur, data.batch.dims)
        frame = blur.frame
    span, robust = call.span(data), isinstance(data.term, data_terms.Huber)
    noise = data.stated_noise() if noise is None else noise
    fit, *schedule = prior_schedule.for_any_term(model, data, noise, data.norm() * span, robust)
    return _Posed(data.batch, frame, data.image, span, data_step_of(fit), *schedule)


def _pose_blur(model: PlugAndPlay, call: Call, sigma: Any) -> _Posed:
    """A blur under a weighted square has a quicker step, and there a map of σ is a weight."""
    data, batch, kernel, noise = call.data, call.batch, call.kernel, _noise(model, call, sigma)
    term = data.term
    assert kernel is not None and isinstance(term, data_terms.Gaussian)
    total = kernel.sum(tuple(range(2, kernel.ndim)), keepdim=True)
    data = data._replace(image=data.image / total)
    data = _filled(data) if call.given.initial is None else data
    f, span = data.image, call.span(data)
    weights = batch.flatten(term.weights_for(data.f).expand(batch.shape))
    read = torch.ones_like(f) if call.data.mask is None else call.data.mask.expand_as(f).to(f)
    unit = batch.at_each_pixel(span) * total.abs()
    weights = read * weights / prior_schedule.relative_noise(noise, unit).square()
    mean = batch.of_groups(weights, data.groups) / batch.of_groups(read, data.groups)
    mean = mean.where(mean > 0, 1)
    frame, backend = Frame.around(f, "open", kernel), model.layer.backend if model.layer else "auto"
    filtered = backends.filter_for(backend, f.device)
    fit = BlurFit(f, weights / batch.at_each_pixel(mean), kernel / total, frame, filtered)

    def data_step(v: Tensor, mu: Tensor) -> Tensor:
        return fit.prox(v, batch.at_each_pixel(mu))

    schedule = prior_schedule.at_noise(model, mean.rsqrt())
    return _Posed(batch, frame, frame.mirror(f), span, data_step, *schedule)
