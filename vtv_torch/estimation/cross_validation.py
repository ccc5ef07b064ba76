"""The noise in the data of any linear operator, by generalised cross-validation.

The data are fitted ever more closely, in one run with a denoiser whose level falls. A second run
has a little more noise, of a known pattern ξ, and shows what share of noise the fit leaves. The
residual over that share predicts the error on unseen data, and rises once noise is being fitted.
"""

import math
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ..common.checks import along_first_axis, require
from ..solver.conjugate_gradients import dot
from ..solver.data import Data
from ..solver.operator_checks import probe
from ..solver.plug_and_play import data_step_of

_FIRST, _LAST, _STEPS = 0.3, 0.0015, 18  # the denoiser's levels, as shares of the image's span
_PENALTY, _DUAL_STEP = 0.3, 0.5
_PERTURBATION = 1e-3  # of the data's span; and the least σ that is found
_TO_COME = 3.0  # a square that falls by a quarter in each step has three such falls still to come
_BLOCK, _FLATTEST = 16, 0.03  # pixels; and the share of the blocks that are taken for flat
_SCATTER = 1.2  # by about this, chance lowers the energy in those under pure noise
_SEEN = 0.5  # of the mean: a block that shows less of the noise is not compared
_LEAST_DATA = 90

Denoiser = Callable[[Tensor, Tensor], Tensor]


def _fits(data: Data, denoise: Denoiser, span: Tensor) -> Iterator[Tensor]:
    """What each step makes of the data."""
    assert data.measurement is not None
    step, unit = data_step_of(data), data.batch.at_each_pixel(span)
    u, dual = data.image, torch.zeros_like(unit)
    for k in range(_STEPS):
        level = unit.new_full((len(u),), _FIRST * (_LAST / _FIRST) ** (k / (_STEPS - 1)))
        noisy = step(u - dual, torch.full_like(span, _PENALTY)) + dual
        u = denoise(noisy / unit, level) * unit
        dual = _DUAL_STEP * (noisy - u)
        yield data.measurement.apply(data.batch.unflatten(u))


def _where_flattest(residual: Tensor, left: Tensor, groups: int) -> Tensor:
    """The ratio of two images' energies, in the blocks where the scene adds least to the first."""
    planes = (x.abs().square().reshape(-1, *x.shape[-2:]) for x in (residual, left))
    own, of_noise = (F.avg_pool2d(x, _BLOCK, ceil_mode=True).reshape(groups, -1) for x in planes)
    ratios = (own / of_noise).where(of_noise > _SEEN * of_noise.mean(1, keepdim=True), math.nan)
    return _SCATTER * ratios.nanquantile(_FLATTEST, 1).nan_to_num(math.inf)


def _unclipped(f: Tensor, groups: int) -> Tensor:
    """The greatest and the least value may have lost their noise."""
    values = f.real.reshape(groups, -1)
    low, high = values.aminmax(dim=1, keepdim=True)
    return ((values > low) & (values < high) | (low == high)).reshape(f.shape)


@torch.no_grad()
def noise_behind(data: Data, denoise: Denoiser) -> Tensor:
    """Each group's σ in the data; for complex data, that of the real part.

    ``denoise`` takes an image in the batch's layout with a span of about 1, and each sample's σ.
    """
    A, f, groups = data.measurement, data.f, data.groups
    if A is None or data.term is not None:
        raise ValueError("with an operator and a data_term, sigma cannot be 'auto'")
    is_measured = (f != 0) | (A.apply(probe(A.like)) != 0)
    require(
        is_measured.reshape(groups, -1).sum(1) >= _LEAST_DATA,
        f"under {_LEAST_DATA} measurements cannot tell noise from signal: give sigma, which is 0"
        " for exact data",
    )
    span, is_noisy = data.span(), is_measured & _unclipped(f, groups)
    size = along_first_axis(_PERTURBATION * span * A.norm, f)
    xi = probe(f[:1] if A.is_batch else f) * is_noisy * math.sqrt(3)
    runs = (_fits(x, denoise, span) for x in (data, data._replace(f=f + size * xi)))
    count = dot(xi, xi, groups).clamp_min(1)
    least = variance = unfitted = before = torch.full_like(span, math.inf)
    for fit, perturbed in zip(*runs, strict=True):
        residual, left = (f - fit) / size * is_noisy, (xi - (perturbed - fit) / size) * is_noisy
        squares = dot(residual, residual, groups)
        error = squares.sqrt() / dot(left, xi, groups).clamp_min(1e-20)
        # The residual is what the fit leaves of the noise and of the scene, so both exceed σ².
        whole = squares / dot(left, left, groups).clamp_min(1e-20)
        bound = whole.minimum(_where_flattest(A.adjoint(residual), A.adjoint(left), groups))
        improves, before, unfitted = error <= least, unfitted, squares / count
        variance, least = bound.where(improves, variance), error.where(improves, least)
    # What no image fits is noise. Where the fit improves to the end, nothing else is.
    unfitted = unfitted - _TO_COME * (before - unfitted).clamp_min(0)
    variance = unfitted.where(improves, variance.maximum(unfitted))
    return variance.clamp_min(1).sqrt() * size.flatten()
