"""Whiten a tile by its `NoiseModel`, run a layer, and undo that."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...estimation.noise_curve import NoiseCurve
from ...estimation.residual import spectral_peaks
from ...estimation.smoothing import smooth
from ...solver.holes import fill_holes
from ..models import FOR_ANY_NOISE, Solver, load_model
from ..profile import NoiseModel

_SPANS = 5.0, 100.0  # from black to white in standard deviations, as the models were trained
_PILOT = 1.5  # pixels: the width of the Gaussian under which a pixel's brightness is read
_QUIETEST = 0.03  # the least share of the transform's variance that a pixel is given
_FOR_THE_MEAN = 2.0  # pixels: the width over which the mean that the transform lost returns
_REACH = 5.0  # standard deviations: no noise moves a pixel further, so no denoising may
_NEAR, _LOCAL = 3.0, 12.0  # pixels: the widths over which whiteness, and a varying level, are read
_OF_LOGARITHMS = 1.4  # what their mean, and the discount for texture, take of pure noise's variance


def denoised(
    noise: NoiseModel,
    layer: Solver,
    strength: float,
    image: Tensor,
    mask: Tensor | None,
    **options: object,
) -> Tensor:
    """``(C, [D,] H, W)``. ``layer`` is for all of its channels, and ``options`` are its call's."""
    if noise.parts:
        result = _by_parts(noise, strength, _filled(image, mask))
    elif noise.curves:
        result = _stabilised(noise, layer, strength, image, mask)
    elif noise.share or mask is not None:
        result = layer(image, noise.level * strength, None, mask, data_range=1, **options)  # type: ignore[operator]
    else:
        return image
    if noise.share == 1:
        return result
    doubted = image.lerp(result, noise.share)
    return doubted if mask is None else doubted.where(mask, result)


def _filled(image: Tensor, mask: Tensor | None) -> Tensor:
    return (
        image if mask is None else fill_holes(image.where(mask, 0)[None], mask[None].to(image))[0]
    )


def _mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    return torch.einsum("kc,chw->khw", matrix, planes)


def _by_parts(noise: NoiseModel, strength: float, image: Tensor) -> Tensor:
    assert noise.basis is not None
    matrix, layer = noise.basis[:, :-1], load_model(FOR_ANY_NOISE.gray)
    planes = (_mixed(matrix, image) + noise.basis[:, -1:, None]).split(1)
    changes = [
        denoised(own, layer, strength, x, None) - x
        for own, x in zip(noise.parts, planes, strict=True)
    ]
    return image + _mixed(matrix.T / matrix.square().sum(1), torch.cat(changes))


def _as_sites(image: Tensor, period: int) -> Tensor:
    """A mosaic's planes. Its last rows and columns repeat the ones a period before them."""
    for axis in (1, 2):
        if short := -image.shape[axis] % period:
            image = torch.cat(
                [image, image.narrow(axis, -min(period, image.shape[axis]), short)], axis
            )
    return F.pixel_unshuffle(image, period)


def _blurred(planes: Tensor, width: float) -> Tensor:
    return smooth(planes[None], width)[0]


def _local_variance(steady: Tensor, expected: Tensor) -> Tensor:
    """A factor on ``expected``, from the finest detail of all planes, where that is white."""
    finest = steady.diff(2, -1).diff(2, -2).square() / 36
    coarser = (steady.diff(2, -1)[:, 1:-1].square() + steady.diff(2, -2)[..., 1:-1].square()) / 12
    finest, coarser = (
        _blurred(
            (F.pad(x, [1] * 4, "replicate") / expected).mean(0, keepdim=True), _NEAR
        ).clamp_min(1e-6)
        for x in (finest, coarser)
    )
    whiteness = (finest / coarser).clamp_max(1)  # texture has less, and so counts for less
    weights = whiteness**2 * (coarser > 0.01) + 1e-4  # and a blank area for nothing
    logs = (finest * whiteness**2).log()
    return (_blurred(weights * logs, _LOCAL) / _blurred(weights, _LOCAL)).exp() * _OF_LOGARITHMS


def _each(curves: list[NoiseCurve], name: str, planes: Tensor) -> Tensor:
    return torch.stack([getattr(curve, name)(x) for curve, x in zip(curves, planes, strict=True)])


def _stabilised(
    noise: NoiseModel, layer: Solver, strength: float, image: Tensor, mask: Tensor | None
) -> Tensor:
    """Denoise where the variance is even. A map of σ has what the transform leaves uneven."""
    f, seen = image, mask
    if noise.period > 1:
        seen = None if mask is None else _as_sites(mask, noise.period)
        f = _as_sites(image, noise.period)
    f, exact = _filled(f, seen), [*noise.curves] * noise.period**2
    curves = [curve.for_few_counts() for curve in exact]
    steady, variance = _each(curves, "stabilised", f), f.new_ones(1, 1, 1)
    if is_curved := any(curve.gain for curve in curves):
        pilot = _blurred(f, _PILOT)
        variance = _each(exact, "variance", pilot) / _each(curves, "variance", pilot)
        variance = variance.clamp_min(_QUIETEST)
    if noise.varies and min(f.shape[1:]) > 2:
        variance = variance * _local_variance(steady, variance)
    ends = _each(curves, "stabilised", f.new_tensor([0, noise.top]).expand(len(f), 1, 2))
    black, span = ends[..., :1], ends.diff().mean().clamp(*_SPANS)
    sigma, unit = strength * variance.mean(0, keepdim=True).sqrt() / span, (steady - black) / span
    sigma = sigma.expand(-1, *f.shape[1:]) if sigma.numel() > 1 else sigma
    if noise.basis is None:
        clean = layer(unit, sigma, mask=mask, data_range=1)
    else:
        clean = _mixed(noise.basis.T, layer(_mixed(noise.basis, unit), sigma, data_range=1))
    clean = clean * span + black
    reach = _REACH * max(strength, 1) * variance.clamp_min(1).sqrt()
    reach = reach if seen is None else reach.where(seen, torch.inf)
    clean = clean.clamp(steady - reach, steady + reach)
    removed = (steady - clean) / variance.sqrt()
    clean += spectral_peaks(removed if seen is None else removed * seen) * variance.sqrt()
    # In the data's own units, since the inverse of a logarithm would soon overflow.
    brightest = f.amax((1, 2), True)
    most = brightest + _REACH * _each(curves, "variance", brightest).sqrt()
    clean = clean.minimum(_each(curves, "stabilised", most))
    result = _each(curves, "unstabilised", clean)
    if is_curved:  # the transform is concave, so the variance that was removed has lowered the mean
        linear = (steady - clean) * _each(curves, "variance", result).sqrt()
        result = result + _blurred(f - result - linear, _FOR_THE_MEAN)
    return F.pixel_shuffle(result, noise.period)[:, : image.shape[1], : image.shape[2]]
