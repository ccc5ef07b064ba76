"""`GuidedVTV`: smooth and enlarge one image, with the edges of another."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .backends import Parameters, reference
from .common.checks import as_real, check_choice, check_count, check_sign, require
from .common.devices import constant, one_call
from .common.ranges import Range
from .common.tracing import fx_leaf
from .estimation.own_scale import local_level, own_level
from .estimation.smoothing import smooth
from .solver import Options, Problem, solve
from .solver.batch import working_precision
from .solver.cells import CellFit
from .solver.holes import fill_holes

# The image itself, whose differences keep a step sharp; and its slopes, whose keep a ramp straight.
_BANK = (
    ((0, 0, 0), (0, 1, 0), (0, 0, 0)),
    ((0, 0, 0), (0, 1, -1), (0, 0, 0)),
    ((0, 0, 0), (0, 1, 0), (0, -1, 0)),
)
_ROUNDS, _MOST_OCTAVES = 4, 4.0
# The logarithm of each constant, its slope with log₂ of the factor, and its slope over the rounds.
_DEFAULTS = {
    "least_noise": (-5.19, 0.35, -1.89),
    "mu": (-0.24, 0.25, 1.79),
    "least_edge": (-3.79, -0.01, -0.03),
    "step": (1.99, -0.62, 0.29),
    "lam_1": (1.01, 0.96, 0.13),
    "lam_2": (-0.38, 0.22, 1.72),
    "gamma_1": (0.74, 0.84, 2.13),
    "gamma_2": (-0.12, 0.77, 6.99),
    "guide_1": (2.8, -0.11, -1.93),
    "guide_2": (2.14, -1.04, 2.19),
    "guide_power_1": (0.19, 0.15, 0.51),
    "guide_power_2": (0.59, -0.88, 2.47),
    "own_1": (-1.21, -0.76, 1.98),
    "own_2": (-1.23, -0.23, 1.35),
    "own_power_1": (0.71, -0.21, 2.87),
    "own_power_2": (-1.13, -0.62, 1.93),
}


def _squared_edges(image: Tensor, bank: Tensor) -> Tensor:
    """``|∇Fᵢx|²`` of each band, as the mean of the channels: ``(B, m, H, W)``."""
    planes = F.pad(image, [2] * 4, "replicate").flatten(0, 1)[:, None]
    differences = reference.differences(planes, reference.fold(bank[None]))[..., 2:-2, 2:-2]
    return differences.square().sum(3).unflatten(0, image.shape[:2]).mean(1)[:, 0]


class GuidedVTV(nn.Module):
    """Smooth and enlarge depth, flow or a network's logits, with the edges of another image.

    It minimises ``Σ λᵢ(x) |∇Fᵢu(x)| + ½ Σ w n (mean(u) - target)²``. The second sum is over the
    target's pixels, each of which covers ``n`` of the result's. ``λᵢ`` falls where the guide's own
    ``∇Fᵢ`` stands out, if the result has a step there too; so the guide's texture is not copied. It
    is renewed four times, and follows the target's noise, which may vary, and the factor of
    enlargement.

    Args:
        iterations: Of split Bregman, for each of the four times.
        learnable: Learn the constants of that rule, from their defaults.
        backend: As for `VTVSplitBregman`.
        low_memory: As for `VTVSplitBregman`.

    Example:
        >>> depth, photo = torch.rand(1, 1, 8, 12), torch.rand(1, 3, 32, 48)
        >>> GuidedVTV()(depth, photo).shape
        torch.Size([1, 1, 32, 48])
    """

    def __init__(
        self,
        iterations: int = 10,
        *,
        learnable: bool = False,
        backend: str = "auto",
        low_memory: bool = False,
    ) -> None:
        super().__init__()
        check_count(iterations, "iterations")
        check_choice(learnable, (False, True), "learnable")
        self.iterations, self.options = iterations, Options(backend=backend, low_memory=low_memory)
        self.learned = nn.Parameter(torch.zeros(len(_DEFAULTS), 3)) if learnable else None

    def reset_parameters(self) -> None:
        if self.learned is not None:
            nn.init.zeros_(self.learned)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, learnable={self.learned is not None}"

    @fx_leaf
    def forward(self, target: Tensor, guide: Tensor, confidence: Tensor | None = None) -> Tensor:
        """Gradients reach all three.

        Args:
            target: ``(B, C, h, w)``, at any scale. Its channels share their edges and their noise.
            guide: ``(B, G, H, W)`` on [0, 1], and at least as large. Both cover the same field.
            confidence: The weight ``w`` of each of the target's pixels, ``(B or 1, C or 1, h, w)``,
                where 1 is the usual. A pixel with 0 is not read, nor is one that is not finite.

        Returns:
            ``(B, C, H, W)``, in the target's type and units.
        """
        y = working_precision(target, complex_too=False)
        guide = working_precision(guide, complex_too=False).to(y.dtype)
        _check_shapes(y, guide)
        if y.numel() == 0:
            return target.new_zeros(*y.shape[:2], *guide.shape[2:])
        require(guide.isfinite(), "guide must be finite")
        with one_call(y.device):
            weights = _weights(y, confidence)
            read = weights > 0
            black, span = Range.measured(y := y.where(read, 0), read)
            y = ((y - black) / span).where(read, 0)
            u = self._solve(y, guide, weights, own_level(y, read))
            return (u * span + black).to(target.dtype)

    def _constants(self, factor: float, turn: int, like: Tensor) -> dict[str, Tensor]:
        """By name. Those of the bands are ``(m, 1, 1)``."""
        table = constant([*_DEFAULTS.values()], like)
        table = table if self.learned is None else table + self.learned.to(like)
        at = 1.0, min(math.log2(factor), _MOST_OCTAVES) - 2, 2 * turn / (_ROUNDS - 1) - 1
        values = dict(zip(_DEFAULTS, (table * constant(at, like)).sum(1).exp(), strict=True))
        for name in [x[:-2] for x in _DEFAULTS if x.endswith("_1")]:
            values[name] = torch.stack([values[f"{name}_{n}"] for n in "122"])[:, None, None]
        return values

    def _solve(self, y: Tensor, guide: Tensor, weights: Tensor, level: Tensor) -> Tensor:
        """For a target on about [0, 1], with noise of this level in each sample."""
        size, bank = guide.shape[2:], constant(_BANK, y)
        factor = math.sqrt(size[0] * size[1] / (y.shape[2] * y.shape[3]))
        u = F.interpolate(fill_holes(y, (weights > 0).to(y.dtype)), size, mode="bilinear")
        fit: Any = CellFit(u, y, weights)
        edges = _squared_edges(guide, bank)
        usual = smooth(edges, factor).clamp_min(0)
        level = F.interpolate(local_level(y, weights > 0, level), size, mode="bilinear")
        for turn in range(_ROUNDS):
            c = self._constants(factor, turn, y)
            noise = torch.hypot(level, c["least_noise"])
            own = _squared_edges(u, bank) / noise.square()
            step = _squared_edges(smooth(u, factor / 2), bank[:1]) * (factor / noise).square()
            stands_out = edges / (usual + c["least_edge"] ** 2) * step / (step + c["step"] ** 2)
            by_guide = c["guide_power"] * (c["guide"] * stands_out).log1p()
            by_itself = c["own_power"] / 2 * (c["own"] ** 2 * own).log1p()
            threshold = noise * c["lam"] / c["gamma"] * (-by_guide - by_itself).exp()
            schedule = Parameters(
                bank[None, None],
                threshold[None, :, None],
                c["gamma"].reshape(1, 1, 1, -1),
                mu=c["mu"].reshape(1, 1, 1),
                iterations=self.iterations,
            )
            u = solve(Problem(u, fit=fit), schedule, self.options).image
        return u


def _check_shapes(target: Tensor, guide: Tensor) -> None:
    fits = target.ndim == guide.ndim == 4 and len(guide) == len(target) and guide.shape[1] > 0
    if fits and target.numel():
        (h, w), (height, width) = target.shape[2:], guide.shape[2:]
        # Either side may have been rounded up or down, as by a network's strides.
        is_alike = (h - 1) * width <= (w + 1) * height and (w - 1) * height <= (h + 1) * width
        fits = h <= height and w <= width and is_alike
    if not fits:
        raise ValueError(
            "target must be (B, C, h, w), and guide (B, G, H, W), no smaller and of the same"
            f" proportions; got {tuple(target.shape)} and {tuple(guide.shape)}"
        )


def _weights(target: Tensor, confidence: Tensor | None) -> Tensor:
    finite = target.isfinite()
    if confidence is None:
        return finite.to(target.dtype)
    weights = as_real(confidence, "confidence", target)
    sides = zip(weights.shape, target.shape, strict=False)
    if weights.shape[2:] != target.shape[2:] or any(n not in (1, m) for n, m in sides):
        raise ValueError(
            f"confidence must be (B or 1, C or 1, h, w); got {tuple(weights.shape)} for a target"
            f" of {tuple(target.shape)}"
        )
    check_sign(weights, "confidence", zero=True)
    return weights * finite
