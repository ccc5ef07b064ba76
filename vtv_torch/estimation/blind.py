"""Find a blur kernel from the blurred picture alone, after Xu, Zheng and Jia (2013).

From coarse to fine, two steps alternate: a cartoon of the scene, whose gradient is zero but at the
strong edges; and the kernel that takes those edges to the picture's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.filtering import convolved, from_spectrum, to_spectrum
from ..solver.boundary import Frame
from ..solver.conjugate_gradients import conjugate_gradients
from ..solver.fourier import fast_size, laplacian, power, transfer
from .spectrum import Ripples

_SMALLEST = 5  # the kernel's side at the coarsest scale
_COARSE_ROUNDS, _FINE_ROUNDS, _LAST_ROUNDS = 8, 5, 4
_EASING, _LAST_WEIGHT = 1.05, 3.5e-4  # in the last rounds, weak edges make the kernel thin
_RIDGE, _LAST_RIDGE = 0.05, 0.005
_LAST_PENALTY = 300.0  # of half-quadratic splitting, which doubles it at each step
_FAINT, _ISLAND = 0.04, 0.03  # of the kernel's peak, and of its sum
_KERNEL_STEPS, _MARGIN_STEPS = 60, 4
_SMOOTHNESS = 0.01  # the weight of the squared gradient, for the margin
_SLACK = 3  # pixels by which the kernel may grow in a round
_HALF_SIZE = 2  # the level from which on fewer rounds are needed
_AS_GOOD = 1.1  # times the best attempt's share of the spectrum's ripples
_FINER = 4  # kernels are aligned to this part of a pixel
_REFITS, _REFIT_RIDGE, _REFIT_PEAK = 2, 0.002, 0.02


class _Attempt(NamedTuple):
    kernel: Tensor
    weight: float  # of the ℓ0 penalty. A high one keeps the kernel from shrinking to a point.
    least_weight: float
    peak: float  # of the sum: where a camera dwells for longer, the rest of its path still counts


def _gradient(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x])


def _extended(f: Tensor, kernel: Tensor) -> tuple[Tensor, Frame]:
    """On a periodic frame, with the likeliest margin for a smooth scene under this blur."""
    size = tuple(fast_size(n + len(kernel) + 8) for n in f.shape)
    frame = Frame(tuple(f.shape), size)
    blur, curvature = power(transfer(kernel, size)), laplacian(size, f)
    outside, x = 1 - frame.pad(torch.ones_like(f)), frame.mirror(f)
    precision = curvature / (blur + _SMOOTHNESS * curvature)
    covariance = (precision + 0.02).reciprocal()
    change = conjugate_gradients(
        lambda t: outside * convolved(t, precision, size),
        -outside * convolved(x, precision, size),
        1,
        _MARGIN_STEPS,
        lambda t: outside * convolved(t, covariance, size),
    )
    return x + change, frame


def _cartoon(f: Tensor, kernel: Tensor, weight: float) -> tuple[Tensor, Frame]:
    """The ``u`` that minimises ``‖k * u - f‖² + weight ‖∇u‖₀``, on its frame."""
    u, frame = _extended(f, kernel)
    size = frame.outer
    blur, curvature = transfer(kernel, size), laplacian(size, f)
    data, gain, penalty = to_spectrum(u, size) * blur.conj(), power(blur), 2 * weight
    while penalty < _LAST_PENALTY:
        edges = _gradient(u)
        edges *= edges.square().sum(0) > weight / penalty
        down, across = edges
        rhs = to_spectrum(down.roll(1, 0) - down + across.roll(1, 1) - across, size)
        u = from_spectrum((data + penalty * rhs) / (gain + penalty * curvature), size)
        penalty *= 2
    return u, frame


def energy(f: Tensor, usable: Tensor, kernel: Tensor, weight: float) -> float:
    """That minimum, for each usable pixel. It is low if the kernel explains ``f`` by few edges."""
    u, frame = _cartoon(f, kernel, weight)
    residual = frame.crop(convolved(u, transfer(kernel, frame.outer), frame.outer)) - f
    edges = frame.crop(_gradient(u)).square().sum(0) > 4 * weight / _LAST_PENALTY
    return ((residual.square() + weight * edges) * usable).sum().item() / max(
        usable.sum().item(), 1
    )


def _fitted_kernel(edges: Tensor, f: Tensor, usable: Tensor, start: Tensor, ridge: float) -> Tensor:
    """Non-negative least squares, by accelerated projected gradients on the normal equations."""
    side, reach = len(start), len(start) // 2
    inner = F.pad(usable[2:-2, 2:-2], (2, 2, 2, 2))
    size = tuple(fast_size(n + side) for n in f.shape)
    sharp, blurred = (torch.fft.rfft2(x * inner, s=size) for x in (edges, _gradient(f)))

    def lags(spectrum: Tensor, most: int) -> Tensor:
        return from_spectrum(spectrum.sum(0), size).roll((most, most), (0, 1))[
            : 2 * most + 1, : 2 * most + 1
        ]

    auto, cross = lags(power(sharp), side - 1), lags(sharp.conj() * blurred, reach)
    scale = auto[side - 1, side - 1].clamp_min(1e-12)
    small = (fast_size(2 * side, 8),) * 2
    normal, cross = transfer(auto / scale, small).real + ridge, cross / scale
    step, kernel, ahead = 1 / normal.max(), start, start
    for k in range(_KERNEL_STEPS):
        slope = from_spectrum(torch.fft.rfft2(ahead, s=small) * normal, small)[:side, :side] - cross
        before, kernel = kernel, (ahead - step * slope).clamp_min(0)
        ahead = torch.lerp(kernel, before, -k / (k + 3))
    return kernel


def _cleaned(kernel: Tensor, peak: float) -> Tensor:
    """Without its faint values and its small islands, and scaled to sum to 1."""
    from scipy.ndimage import label  # which takes long to import

    kept = kernel > _FAINT * kernel.max().clamp_max(peak * kernel.sum())
    if not kept.any():
        return F.pad(kernel.new_ones(1, 1), [len(kernel) // 2] * 4)
    kernel, labels = kernel * kept, torch.from_numpy(label(kept.numpy(), [[1] * 3] * 3)[0])
    masses = torch.bincount(labels.flatten(), kernel.flatten())
    kernel = kernel * (masses[labels] >= min(_ISLAND * kernel.sum(), masses.max()))
    return kernel / kernel.sum()


def _centred(kernel: Tensor, slack: int, most: int) -> Tensor:
    """Around its centre of mass, with this many empty pixels on every side, but ``most`` wide."""
    places = kernel.nonzero()
    centre = (kernel[kernel != 0] @ places.to(kernel.dtype)).round().long()
    reach = min(int((places - centre).abs().max()) + slack, most // 2)
    y, x = centre.tolist()
    kernel = F.pad(kernel, [reach] * 4)[y : y + 2 * reach + 1, x : x + 2 * reach + 1]
    return kernel / kernel.sum()


def _rescaled(kernel: Tensor, ratio: float) -> Tensor:
    reach = math.ceil(len(kernel) // 2 * ratio)
    new, old = torch.arange(-reach, reach + 1) / ratio, torch.arange(len(kernel)) - len(kernel) // 2
    matrix = (1 - (new[:, None] - old).abs() * min(ratio, 1)).clamp_min(0).to(kernel.dtype)
    kernel = matrix @ kernel @ matrix.T
    return kernel / kernel.sum()


def _resized(x: Tensor, scale: float) -> Tensor:
    size = [round(side * scale) for side in x.shape]
    return F.interpolate(x[None, None], size, mode="bilinear", antialias=True)[0, 0]


def _round(f: Tensor, usable: Tensor, attempt: _Attempt, noise: float, ridge: float) -> Tensor:
    u, frame = _cartoon(f, attempt.kernel, attempt.weight + noise)
    kernel = _fitted_kernel(frame.crop(_gradient(u)), f, usable, attempt.kernel, ridge)
    return _cleaned(kernel, attempt.peak)


def blind_kernel(
    f: Tensor, usable: Tensor, most: int, sigma: float, guess: Tensor, side: int
) -> Tensor:
    """The kernel of ``(H, W)`` on [0, 1], from where ``usable`` is 1.

    Its path spans about ``most`` pixels or fewer, and its side is at most ``side``.

    Texture traps the alternation in local minima. So there are three attempts: a cautious one, a
    bold one, and one from the ``guess``. Those that explain the spectrum best are averaged.
    """

    def run(attempt: _Attempt, first: int, last: int) -> _Attempt:
        for level in range(first, last - 1, -1):
            scale = 2 ** (-level / 2)
            small, seen = _resized(f, scale), _resized(usable, scale)
            widest, noise = max(_SMALLEST, math.ceil(side * scale) | 1), 3 * (sigma * scale) ** 2
            kernel, weight, least, peak = attempt
            for _ in range(_FINE_ROUNDS if level < _HALF_SIZE else _COARSE_ROUNDS):
                attempt = _Attempt(_centred(kernel, _SLACK, widest), weight, least, peak)
                kernel, weight = (
                    _round(small, seen, attempt, noise, _RIDGE),
                    max(weight / _EASING, least),
                )
            kernel = _rescaled(kernel, math.sqrt(2)) if level > last else kernel
            attempt = _Attempt(kernel, weight, least, peak)
        return attempt

    top, point = max(_HALF_SIZE, math.ceil(2 * math.log2(most / _SMALLEST))), f.new_ones(1, 1)
    level = min(top, max(_HALF_SIZE, round(2 * math.log2(len(guess) / 8))))
    attempts = [
        run(_Attempt(point, 4e-3, 1e-3, 1.0), top, _HALF_SIZE),
        run(_Attempt(point, 7e-3, 2.6e-3, 0.02), top, _HALF_SIZE),
        run(_Attempt(_rescaled(guess, 2 ** (-level / 2)), 4e-3, 1.5e-3, 0.1), level, _HALF_SIZE),
    ]
    kernels = []
    for attempt in attempts:
        larger = attempt._replace(kernel=_rescaled(attempt.kernel, math.sqrt(2)))
        attempt = run(larger, _HALF_SIZE - 1, 0)
        for _ in range(_LAST_ROUNDS):
            attempt = attempt._replace(
                kernel=_centred(attempt.kernel, 2, side), weight=_LAST_WEIGHT
            )
            attempt = attempt._replace(kernel=_round(f, usable, attempt, 3 * sigma**2, _LAST_RIDGE))
        kernels.append(_centred(attempt.kernel, 0, side))
    ripples = Ripples(f, max(128, 2 * most))
    ranked = sorted(((ripples.unexplained(x), x) for x in kernels), key=lambda x: x[0])
    good = [kernel for left, kernel in ranked if left <= _AS_GOOD * ranked[0][0]]
    return _centred(_cleaned(_aligned_mean(good), _REFIT_PEAK), 0, side)


def _aligned_mean(kernels: list[Tensor]) -> Tensor:
    """Each is moved to where it best matches the first."""
    side = max(map(len, kernels)) + 4
    spectra = [torch.fft.fft2(F.pad(x, [(side - len(x)) // 2] * 4)) for x in kernels]
    waves = torch.outer(torch.arange(_FINER * side) / _FINER, torch.fft.fftfreq(side))
    shifts, total = torch.exp(-2j * math.pi * waves), torch.zeros_like(spectra[0])
    for spectrum in spectra:
        match = (shifts @ (spectrum * spectra[0].conj()) @ shifts.T).real
        y, x = divmod(int(match.argmax()), len(match))
        total += spectrum * shifts[y, :, None] * shifts[x]
    return torch.fft.ifft2(total).real.clamp_min(0)


def refitted(
    f: Tensor, usable: Tensor, kernel: Tensor, deblur: Callable[[Tensor], Tensor]
) -> Tensor:
    """Fitted to the scene that ``deblur`` finds under it, which has the detail a cartoon lacks."""
    side = len(kernel)
    for _ in range(_REFITS):
        kernel = _fitted_kernel(_gradient(deblur(kernel)), f, usable, kernel, _REFIT_RIDGE)
        kernel = _centred(_cleaned(kernel, _REFIT_PEAK), 0, side)
    return kernel
