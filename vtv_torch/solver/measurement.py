"""A caller's operator as the solvers use it: checked, with its norm, and with least squares."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..backends.filtering import convolved
from ..common.checks import along_first_axis, require
from ..common.tracing import is_traced
from .color import from_opponent, to_opponent
from .conjugate_gradients import Map, conjugate_gradients, dot
from .fourier import laplacian, transfer
from .operator_checks import check_operator, probe

_POWER_STEPS = 5
_STEPS = 6  # of conjugate gradients, in each iteration and for the first guess
_REACH, _CHROMA_REACH = 3.0, 12.0  # in pixels, over which the first guess is smooth
_SPAN = 3.5  # of a photograph, in fourth roots of its fourth moment


def root_mean_square(x: Tensor, groups: int) -> Tensor:
    """``(groups,)``, above zero. No square overflows."""
    tiny = torch.finfo(x.real.dtype).tiny
    size = x.detach().abs().reshape(groups, -1).amax(1).clamp_min(tiny**0.8)
    x = x / along_first_axis(size, x)
    return size * (dot(x, x, groups) * groups / x.numel() + 1e-12).sqrt()


def contrast(x: Tensor, groups: int) -> Tensor:
    """About the span from black to white in each group, as a smooth function of the image."""
    size = root_mean_square(x, groups)
    x = x.reshape(groups, -1) / size[:, None]
    x = x - x.mean(1, keepdim=True)
    return _SPAN * size * ((x * x.conj()).real.square().mean(1) + 1e-12) ** 0.25


def _maps(operator: Any) -> tuple[Map, Map]:
    if hasattr(operator, "A_adjoint"):  # deepinv's, which adds noise when it is called
        return operator.A, operator.A_adjoint
    if not (callable(operator) and hasattr(operator, "adjoint")) or hasattr(operator, "rmatvec"):
        raise TypeError(
            f"operator must be linear, with A(x) and A.adjoint(y); got {type(operator).__name__}."
            " Wrap a function in operators.Linear, and a matrix in operators.Matrix."
        )
    return operator, operator.adjoint


def stated_noise(operator: Any) -> Any:
    """The σ of a deepinv physics' Gaussian ``noise_model``, if it has one."""
    return getattr(getattr(operator, "noise_model", None), "sigma", None)


def image_like(operator: Any, data: Tensor) -> tuple[Tensor, Tensor]:
    """Check that the data fit. Returns their adjoint image, and what the operator makes of that."""
    forward, adjoint = _maps(operator)
    if data.numel() == 0:
        raise ValueError(f"the data for an operator must not be empty; got {tuple(data.shape)}")
    require(data.isfinite(), "the data for an operator must be finite")
    try:
        with torch.no_grad():
            fitted = forward(image := adjoint(data))
        if fitted.shape != data.shape or (data.is_complex() and not fitted.is_complex()):
            raise ValueError(f"it gives {fitted.dtype} {tuple(fitted.shape)}")
    except (AssertionError, IndexError, RuntimeError, TypeError, ValueError) as error:
        shape = f"{data.dtype} {tuple(data.shape)}"
        raise ValueError(f"the data, {shape}, do not fit the operator: {error}") from error
    return image, fitted


class Measurement:
    """The operator ``A`` of one call, divided by its norm.

    Each index of the first axis is a ``group`` with its own norm and solves, if that axis is a
    batch. ``like`` has the image's shape and type.
    """

    def __init__(self, operator: Any, data: Tensor, dims: int) -> None:
        self._forward, self._adjoint = _maps(operator)
        like, fitted = image_like(operator, data)
        self.like, self.size = like, tuple(like.shape[-dims:])
        if like.ndim < dims:
            raise ValueError(
                f"operator must map images of {dims} or more axes; got {tuple(like.shape)}"
            )
        self.data_dtype, self.dims, self._tikhonov = (
            fitted.dtype,
            dims,
            getattr(operator, "tikhonov", None),
        )
        own_axes = (
            len(shape) if isinstance(shape := getattr(operator, "shape", None), tuple) else dims + 1
        )
        self.is_batch = like.ndim > max(own_axes, dims) and like.shape[:1] == data.shape[:1]
        self.groups = like.shape[0] if self.is_batch else 1
        if not (is_traced() or like.is_meta):
            check_operator(operator, self._forward, self._adjoint, like)
        self.norm = self._estimate_norm()
        if self._tikhonov is None:
            self._spectrum = self._impulse_spectrum()

    def _estimate_norm(self) -> Tensor:
        """By power iteration, from the same start in each group."""
        x = (1 + probe(self.like[:1] if self.is_batch else self.like)).expand_as(self.like)
        for _ in range(_POWER_STEPS):
            y = self._forward(x / along_first_axis(root_mean_square(x, self.groups), x))
            size = root_mean_square(y, self.groups)
            x = self._adjoint(y / along_first_axis(size, y))
        return size * (y.numel() / x.numel()) ** 0.5

    def normalised(self, y: Tensor) -> Tensor:
        return y / along_first_axis(self.norm, y)

    def apply(self, x: Tensor) -> Tensor:
        """The operator as it was given."""
        return self._forward(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.normalised(self._forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.normalised(self._adjoint(y))

    def first_guess(self, f: Tensor, observed: Tensor | None) -> Tensor:
        """A smooth image that nearly fits normalised data: it interpolates what they leave out."""
        size, like = self.size, self.like.real
        curvature = laplacian(size, like)
        is_rgb = (
            self.dims == 2 and like.shape[-3:-2] == (3,) and not (self.is_batch and like.ndim == 3)
        )
        smooth, chroma = (
            (1 + reach**2 * curvature).reciprocal() for reach in (_REACH, _CHROMA_REACH)
        )

        seen = 1 if observed is None else observed

        def prior(x: Tensor) -> Tensor:
            if not is_rgb:
                return convolved(x, smooth, size)
            return from_opponent(
                convolved(to_opponent(x), torch.stack([smooth, chroma, chroma]), size)
            )

        def normal(x: Tensor) -> Tensor:
            return self.adjoint(self.forward(x) * seen)

        return conjugate_gradients(normal, self.adjoint(f * seen), self.groups, _STEPS, prior)

    def _impulse_spectrum(self) -> Tensor:
        """For the preconditioner: that of ``AᵀA``'s response to an impulse in the middle.

        Elsewhere the response differs, so a window smooths the spectrum, and its mean is added.
        """
        size, axes = self.size, tuple(range(-self.dims, 0))
        impulse = torch.zeros_like(self.like)
        middle: Any = ..., *(side // 2 for side in size)
        impulse[middle] = 1
        response = self.adjoint(self.forward(impulse)).real
        for axis in axes:
            x = torch.arange(size[axis], dtype=response.dtype, device=response.device)
            window = 1 - 2 * (x - size[axis] // 2).abs() / size[axis]
            response = response * window.reshape(-1, *[1] * (-1 - axis))
        spectrum = transfer(response, size).real.clamp_min(0)
        return spectrum + spectrum.mean(axes, keepdim=True) + 1e-4

    def tikhonov(self, y: Tensor, mu: Tensor, start: Tensor | None) -> Tensor:
        """The ``x`` that minimises ``‖Ax - y‖² + μ‖x‖²``, or some steps to it from ``start``."""
        if self._tikhonov is not None:
            x = self._tikhonov(y, mu * self.norm.square())
            return x * along_first_axis(self.norm, x)
        weight = along_first_axis(mu, self.like)
        rhs = (
            self.adjoint(y)
            if start is None
            else self.adjoint(y - self.forward(start)) - weight * start
        )
        inverse = (self._spectrum + weight).reciprocal()
        x = conjugate_gradients(
            lambda x: self.adjoint(self.forward(x)) + weight * x,
            rhs,
            self.groups,
            _STEPS,
            functools.partial(convolved, multiplier=inverse, size=self.size),
        )
        return x if start is None else x + start
