"""Find a blur kernel from the blurred picture alone, after Xu, Zheng and Jia (2013).

From coarse to fine, two steps alternate: a cartoon of the scene, whose gradient is zero but at the
strong edges; and the kernel that takes those edges to the picture's.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.filtering import convolved, from_spectrum, to_spectrum
from ..solver.boundary import Frame
from ..solver.conjugate_gradients import conjugate_gradients
from ..solver.fourier import fast_size, laplacian, power, transfer

_SMALLEST = 5  # the kernel's side at the coarsest scale
_COARSE_ROUNDS, _FINE_ROUNDS, _LAST_ROUNDS = 8, 5, 4
# Of the ℓ0 penalty. A high weight keeps the kernel from shrinking to a point; the last rounds take a
# low one, with which weaker edges make it thin.
_FIRST_WEIGHT, _LOW_WEIGHT, _LAST_WEIGHT, _EASING = 4e-3, 1e-3, 2e-4, 1.05
_RIDGE, _LAST_RIDGE = 0.05, 0.005
_LAST_PENALTY = 300.0  # of half-quadratic splitting, which doubles it at each step
_FAINT, _ISLAND = 0.04, 0.03  # of the kernel's peak, and of its sum
_KERNEL_STEPS, _MARGIN_STEPS = 60, 4
_SMOOTHNESS = 0.01  # the weight of the squared gradient, for the margin
_SLACK = 3  # pixels by which the kernel may grow in a round


def _gradient(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x])


def _extended(f: Tensor, kernel: Tensor) -> tuple[Tensor, Frame]:
    """On a periodic frame, with the margin that a smooth scene under this blur makes most likely."""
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
    return ((residual.square() + weight * edges) * usable).sum().item() / max(usable.sum().item(), 1)


def _fitted_kernel(edges: Tensor, f: Tensor, usable: Tensor, start: Tensor, ridge: float) -> Tensor:
    """Non-negative least squares, by accelerated projected gradients on the small normal equations."""
    side, reach = len(start), len(start) // 2
    inner = F.pad(usable[2:-2, 2:-2], (2, 2, 2, 2))
    size = tuple(fast_size(n + side) for n in f.shape)
    sharp, blurred = (
        torch.fft.rfft2(x * inner, s=size) for x in (edges, _gradient(f))
    )

    def lags(spectrum: Tensor, most: int) -> Tensor:
        return from_spectrum(spectrum.sum(0), size).roll((most, most), (0, 1))[: 2 * most + 1, : 2 * most + 1]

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


def _cleaned(kernel: Tensor) -> Tensor:
    """Without its faint values and its small islands, and scaled to sum to 1."""
    kept = kernel > _FAINT * kernel.max()
    if not kept.any():
        return F.pad(kernel.new_ones(1, 1), [len(kernel) // 2] * 4)
    kernel, labels = kernel * kept, torch.arange(1.0, kernel.numel() + 1).view_as(kernel) * kept
    while not (spread := F.max_pool2d(labels[None], 3, 1, 1)[0] * kept).equal(labels):
        labels = spread
    masses = torch.bincount(labels.long().flatten(), kernel.flatten())
    kernel = kernel * (masses[labels.long()] >= min(_ISLAND * kernel.sum(), masses.max()))
    return kernel / kernel.sum()


def centred(kernel: Tensor, slack: int, most: int) -> Tensor:
    """Around its centre of mass, with this many empty pixels on every side, but ``most`` wide."""
    places = kernel.nonzero()
    centre = (kernel[kernel != 0] @ places.to(kernel.dtype)).round().long()
    reach = min(int((places - centre).abs().max()) + slack, most // 2)
    y, x = centre.tolist()
    kernel = F.pad(kernel, [reach] * 4)[y : y + 2 * reach + 1, x : x + 2 * reach + 1]
    return kernel / kernel.sum()


def _enlarged(kernel: Tensor, ratio: float) -> Tensor:
    reach = math.ceil(len(kernel) // 2 * ratio)
    new, old = torch.arange(-reach, reach + 1) / ratio, torch.arange(len(kernel)) - len(kernel) // 2
    matrix = (1 - (new[:, None] - old).abs()).clamp_min(0).to(kernel.dtype)
    kernel = matrix @ kernel @ matrix.T
    return kernel / kernel.sum()


def _resized(x: Tensor, scale: float) -> Tensor:
    size = [round(side * scale) for side in x.shape]
    return F.interpolate(x[None, None], size, mode="bilinear", antialias=True)[0, 0]


def _round(f: Tensor, usable: Tensor, kernel: Tensor, weight: float, ridge: float) -> Tensor:
    u, frame = _cartoon(f, kernel, weight)
    return _cleaned(_fitted_kernel(frame.crop(_gradient(u)), f, usable, kernel, ridge))


def blind_kernel(f: Tensor, usable: Tensor, most: int, sigma: float) -> Tensor:
    """The kernel of ``(H, W)`` on [0, 1], at most ``most`` wide, from where ``usable`` is 1."""
    count = max(0, math.ceil(2 * math.log2(most / _SMALLEST)))
    kernel, weight = f.new_ones(1, 1), _FIRST_WEIGHT
    for level in range(count, -1, -1):
        scale = 2 ** (-level / 2)
        small, seen = _resized(f, scale), _resized(usable, scale)
        widest, noise = max(_SMALLEST, math.ceil(most * scale) | 1), 3 * (sigma * scale) ** 2
        kernel = kernel if level == count else _enlarged(kernel, math.sqrt(2))
        for _ in range(_FINE_ROUNDS if level < 2 else _COARSE_ROUNDS):
            kernel = _round(small, seen, centred(kernel, _SLACK, widest), weight + noise, _RIDGE)
            weight = max(weight / _EASING, _LOW_WEIGHT)
    for _ in range(_LAST_ROUNDS):
        kernel = _round(f, usable, centred(kernel, 2, most), _LAST_WEIGHT + noise, _LAST_RIDGE)
    return centred(kernel, 0, most)
