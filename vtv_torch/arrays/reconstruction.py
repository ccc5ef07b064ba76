"""`reconstruct`: one call for any linear measurement."""

import copy
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.types import Device

from ..backends.buffers import reuse_buffers
from ..common.checks import as_real, as_tensor, check_number
from ..common.tracing import checking_on_devices
from ..layer import VTVSplitBregman
from ..operators import Bayer, Downsample
from ..plug_and_play import PlugAndPlay
from ..solver.batch import working_precision
from ..solver.call import Arguments, Bounds, Call
from ..solver.measurement import image_like, stated_noise
from .functions import restored
from .models import FOR_WHITE_NOISE, Model, load_model
from .report import Report
from .request import Request
from .wrapping import device_for, named

Image = TypeVar("Image", np.ndarray, Tensor)
_LOG = logging.getLogger("vtv_torch")


def reconstruct(
    data: Image,
    operator: Any,
    sigma: Any = None,
    *,
    strength: float = 1.0,
    model: Model | Callable[..., Tensor] = None,
    bounds: Bounds | None = None,
    device: Device = None,
) -> Image:
    """Find the image that a linear operator measured: enlarge, demosaic, or invert MRI or CT.

    Args:
        data: A NumPy array or a tensor, real or complex, in the operator's own layout and at any
            scale. It is never written to.
        operator: One of `operators`, or a deepinv ``LinearPhysics``.
        sigma: The noise in the data, in their units: a number, or one for each sample. 0 means
            exact data. ``None`` believes a deepinv physics' ``noise_model``, and otherwise finds
            the level.
        strength: A factor on the prior's weight.
        model: A `PlugAndPlay`, a file of one, or ``"demosaic"``; or any denoiser that it takes,
            which by default is ``color`` for an RGB image and otherwise ``gray``. ``"fixed"``, or
            any other layer that was not trained only to denoise, is called with the operator and
            minimises its energy.
        bounds: ``(low, high)`` on the result. Either may be ``None``.
        device: Where to solve, such as ``"cuda"``; by default where the data lie. An operator that
            is a module is copied there, and stays where it is itself.

    Returns:
        The same kind of object, with no graph. Integers give floats, and nothing is clipped.

    Example:
        >>> from vtv_torch.operators import Downsample
        >>> reconstruct(np.random.rand(8, 12), Downsample(2)).shape
        (16, 24)
    """
    if not isinstance(data, np.ndarray | Tensor) or np.ma.is_masked(data):
        raise TypeError(
            f"data must be a NumPy array without a mask, or a tensor; got {type(data).__name__}"
        )
    check_number(strength, "strength")
    is_foreign = callable(model) and not isinstance(model, VTVSplitBregman | PlugAndPlay)
    solver = None if model is None else (PlugAndPlay if is_foreign else load_model)(model)  # type: ignore[arg-type]
    f = as_tensor(data, "data")
    f = f if f.is_floating_point() or f.is_complex() else f.to(torch.float32)
    f = f[None] if isinstance(operator, Bayer) and f.ndim == 2 else f  # as a raw file has it
    if (device := device_for(data, device)) != f.device:
        f = f.to(device)
        operator = (
            copy.deepcopy(operator).to(device) if isinstance(operator, nn.Module) else operator
        )
    with torch.no_grad(), reuse_buffers(), checking_on_devices():
        minimises = isinstance(solver, VTVSplitBregman) and solver.task != "denoise"
        prior = None if minimises else solver
        prior = prior or load_model(FOR_WHITE_NOISE[_is_rgb(operator, f)])
        prior = prior if isinstance(prior, PlugAndPlay) else PlugAndPlay(prior)
        is_picture = type(operator) is Downsample and operator.kernel is None and not f.is_complex()
        if sigma is model is None and is_picture:
            f = _denoised(f, strength)
        elif sigma is None or (isinstance(sigma, str) and sigma == "auto"):
            sigma = _noise(prior, f, operator, believes=sigma is None)
        if isinstance(solver, VTVSplitBregman) and minimises:
            u = _minimised(solver, f, operator, sigma, strength, bounds)
        else:
            u = prior(f, sigma, operator=operator, bounds=bounds, strength=strength)
    return u.to(data.device) if isinstance(data, Tensor) else u.numpy(force=True)


def _denoised(picture: Tensor, strength: float) -> Tensor:
    """The noise of a picture that is to be enlarged may be a camera's or JPEG's, and not white."""
    with Report().collecting() as report:  # finding none is no cause for a warning here
        values, request = named(picture, None), Request("denoise", strength=strength)
        clean = restored(picture, values, None, request, None, None)
    _LOG.info("noise of σ = %.3g is removed before enlarging", max(report.removals, default=0))
    return clean


def _noise(prior: PlugAndPlay, f: Tensor, operator: Any, believes: bool) -> Tensor:
    stated = stated_noise(operator) if believes else None
    sigma = prior.noise_level(f, operator=operator) if stated is None else as_real(stated, "sigma")
    levels = ", ".join(f"{x:.3g}" for x in sigma.flatten().tolist())
    source = "the data show" if stated is None else "the operator's noise_model states"
    _LOG.info("%s noise of σ = %s", source, levels)
    return sigma


def _is_rgb(operator: Any, f: Tensor) -> bool:
    image = image_like(operator, working_precision(f))[0]
    planes = image.ndim == 3 and len(getattr(operator, "shape", None) or "CHW") == 2
    return image.shape[-3:-2] == (3,) and not (image.is_complex() or planes)


def _minimised(
    layer: VTVSplitBregman, f: Tensor, operator: Any, sigma: Any, strength: float, bounds: Any
) -> Tensor:
    """The layer takes images on [0, 1], so it is given the span of the first guess."""
    span = Call(f, layer.dims, Arguments(operator=operator)).span().max().item()
    sigma = as_real(sigma, "sigma") * strength
    return layer(f, sigma, operator=operator, bounds=bounds, data_range=span)
