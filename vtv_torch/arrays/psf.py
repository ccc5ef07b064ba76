"""Blur kernels as people have them: stored for the FFT, measured on a bead, or one per colour."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .report import note

_LEAST_BEAD = 9  # a smaller kernel has no margin to tell a background by
_CORE, _BELL = 0.05, 0.95  # of the peak; and the correlation of a bead with a Gaussian
_MOST_RATIO = 20  # of two voxel sizes: beyond it, a unit is wrong
_FAINT = {2: 6, 3: 16}  # a sum of neighbours, in σ, that patches of noise too small to join reach


def is_deep(shape: tuple[int, ...], stack: bool) -> bool:
    """Whether a kernel is a volume's. Three planes are colours, except for a grey stack."""
    if len(shape) != 3 or shape[0] == 1 or shape[2] == 1 < shape[1]:
        return False
    return stack or not (3 in (shape[0], shape[2]) or 1 in shape)


def check_kernel(values: np.ndarray, stack: bool = False) -> np.ndarray:
    """The kernel as float64 ``(1 or 3, h, w)``, or ``(1, d, h, w)``."""
    given, deep = f"got {values.dtype} {values.shape}", is_deep(values.shape, stack)
    if deep:
        values = values[None]
    elif values.ndim > 2:
        values = values.squeeze()
    if values.ndim == 3 and 3 in (values.shape[0], values.shape[-1]):
        values = np.moveaxis(values, -1, 0) if values.shape[-1] == 3 else values
    elif values.ndim < 3:
        values = np.atleast_2d(values)[None]
    if (
        values.ndim != 3 + deep
        or len(values) not in (1, 3)
        or values.dtype.kind not in "buif"
        or not values.size
    ):
        raise ValueError(
            f"a kernel is one real 2-D or 3-D array, or a 2-D one for each of R, G and B; {given}"
        )
    values = values.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("the kernel holds values that are not finite")
    return values[:1] if (values == values[:1]).all() else values


def normalised(planes: np.ndarray) -> Tensor:
    """What `check_kernel` gives, in float32, with each blur summing to 1."""
    axes = tuple(range(1, planes.ndim))
    sums = planes.sum(axes, keepdims=True)
    if (abs(sums) <= 1e-6 * abs(planes).sum(axes, keepdims=True)).any():
        raise ValueError("the kernel sums to zero, so it is no blur")
    return torch.from_numpy(planes / sums).float()


def prepare_kernel(values: np.ndarray, as_is: bool = False, stack: bool = False) -> Tensor:
    """Check a kernel and scale it. Unless ``as_is``, correct what would ruin the picture."""
    planes, done = check_kernel(values, stack), []
    if as_is:
        return normalised(planes)
    if _origin_is_in_corner(planes.mean(0)):
        planes = np.fft.fftshift(planes, axes=range(1, planes.ndim))
        done.append("its origin was moved from the corner to the middle")
    backgrounds = [_background(plane) for plane in planes]
    if found := [background for background in backgrounds if background]:
        pairs = zip(planes, backgrounds, strict=True)
        planes = np.stack([_bead(x, *background) if background else x for x, background in pairs])
        level, spread = np.mean(found, axis=0)
        done.append(f"a background of {level:.4g}, with noise of {spread:.2g}, was removed")
    origin = _bead_centre(planes.sum(0))
    if done or origin:
        planes = _cropped(planes, origin, done)
        note(f"the kernel was corrected: {'; '.join(done)}", "kernel_as_is", True, doubtful=True)
    return normalised(planes)


def _profile(mass: np.ndarray, axis: int) -> np.ndarray:
    return mass.sum(tuple(other for other in range(mass.ndim) if other != axis))


def _origin_is_in_corner(kernel: np.ndarray) -> bool:
    """Whether the middle is empty, and the weight lies around ``[0, 0]``, wrapped or not."""
    mass = abs(kernel - np.median(kernel) * (min(kernel.shape[-2:]) >= _LEAST_BEAD))
    mass = np.where(mass > 0.02 * mass.max(), mass, 0)
    profiles = [_profile(mass, axis) for axis, side in enumerate(kernel.shape) if side > 2]
    if not profiles or np.count_nonzero(mass) < 3:  # two points are a double image, either way
        return False
    wraps = all(profile[0] > 0 and profile[-1] > 0 for profile in profiles)

    def spread(profile: np.ndarray) -> float:
        return float(profile @ (np.arange(len(profile)) - len(profile) // 2) ** 2)

    # A centred kernel with a hollow middle is symmetric. One that is stored for the FFT is not.
    lopsided = any(abs(p - p[::-1]).sum() > 0.05 * p.sum() for p in profiles)
    compact = sum(spread(np.fft.fftshift(p)) for p in profiles) < 0.6 * sum(map(spread, profiles))
    hollow = all(p[len(p) // 2] <= min(0.65 * p[0], p[-1]) for p in profiles)
    at_origin = mass.flat[0] == mass.max() or (
        min(map(len, profiles)) > 4 and (wraps or mass.flat[0] > 0)
    )
    return bool(at_origin and lopsided and compact and hollow)


def _background(kernel: np.ndarray) -> tuple[float, float] | None:
    """The level and the noise of a flat margin around a bead, if they would matter."""
    if min(kernel.shape[-2:]) < _LEAST_BEAD:
        return None
    # A bead stack's margin is that of its slices: light that is out of focus reaches both its ends.
    y, x = (np.minimum(np.arange(side), np.arange(side)[::-1]) for side in kernel.shape[-2:])
    depth, width = np.minimum.outer(y, x), max(1, min(kernel.shape[-2:]) // 12)
    outer, inner = kernel[..., depth < width], kernel[..., (depth >= width) & (depth < 2 * width)]
    level = float(np.median(outer))
    spread = 1.4826 * float(np.median(abs(outer - level)))
    if spread == 0 and np.mean(outer == level) < 0.9:  # counts, whose noise is under one step
        spread = float(outer.std())
    if spread:
        level = float(outer[abs(outer - level) < 4 * spread].mean())
    # A blur's own skirt falls smoothly to the edge. A camera's background is flat and rough.
    sides = np.concatenate(
        [np.diff(kernel[..., [0, -1], :]).ravel(), np.diff(kernel[..., [0, -1]], axis=-2).ravel()]
    )
    rough = np.minimum(abs(sides), 4 * spread).mean() >= 0.6 * spread
    flat = abs(np.median(inner) - level) <= 1.5 * spread
    stands_out = kernel.max() - level > max(10 * spread, 0.02 * abs(level))
    weight = np.maximum(kernel - level - 3 * spread, 0).sum()
    matters = abs(level) * kernel.size > 0.02 * weight or spread * kernel.size**0.5 > 0.002 * weight
    return (level, spread) if rough and flat and stands_out and matters else None


def _bead(kernel: np.ndarray, level: float, spread: float) -> np.ndarray:
    """What rises above the background, and the fainter parts that are joined to that."""
    from scipy import ndimage  # which takes long to import

    signal, cube = kernel - level, np.ones([3] * kernel.ndim)
    around = ndimage.convolve(signal, cube, mode="constant")
    faint = (signal > 3 * spread) | (around > _FAINT[kernel.ndim] * spread)
    support = ndimage.binary_propagation(signal > 8 * spread, cube, faint)
    return np.where(support, np.maximum(signal, 0), 0)


def _centre_of_mass(mass: np.ndarray) -> np.ndarray:
    profiles = (_profile(mass, axis) for axis in range(mass.ndim))
    return np.array([profile @ np.arange(len(profile)) / profile.sum() for profile in profiles])


def _bead_centre(kernel: np.ndarray) -> list[int] | None:
    """That of the core of a volume's PSF, or of a round spot, if it lies beside the middle.

    The path of a shaken camera is neither round nor filled, and keeps its origin.
    """
    core = np.where(kernel > _CORE * kernel.max(), kernel, 0)
    if min(kernel.shape[-2:]) < _LEAST_BEAD or not core.any():
        return None
    centre = _centre_of_mass(core)
    if abs(centre - np.array(kernel.shape) // 2).max() < 0.75:
        return None
    if kernel.ndim == 2:
        offsets = np.indices(core.shape).reshape(2, -1) - centre[:, None]
        moments = (offsets * core.ravel()) @ offsets.T / core.sum() + np.eye(2) / 12
        narrow, wide = np.linalg.eigvalsh(moments)
        bell = np.exp(-0.5 * (offsets * np.linalg.solve(moments, offsets)).sum(0))
        likeness = bell @ core.ravel() / (np.linalg.norm(bell) * np.linalg.norm(core))
        if wide > 3 * narrow or likeness < _BELL or np.count_nonzero(core) < 4:
            return None
    return [round(x) for x in centre.tolist()]


def _cropped(planes: np.ndarray, origin: list[int] | None, done: list[str]) -> np.ndarray:
    """Cut the empty margin, evenly around the origin, which is the middle if that has weight."""
    mass = abs(planes).sum(0)
    mass = np.where(mass > 1e-7 * mass.max(), mass, 0)
    filled = [np.flatnonzero(_profile(mass, axis)) for axis in range(mass.ndim)]
    middle = [side // 2 for side in mass.shape]
    if not origin and any(not at[0] <= x <= at[-1] for at, x in zip(filled, middle, strict=True)):
        origin = [round(x) for x in _centre_of_mass(mass).tolist()]
    if (origin := origin or middle) != middle:
        place = (
            f"slice {origin[0]}, " * (mass.ndim == 3) + f"row {origin[-2]} and column {origin[-1]}"
        )
        done.append(f"its origin is its centre of mass, {place}")
    reach = [int(abs(at - middle).max()) for at, middle in zip(filled, origin, strict=True)]
    padded = np.pad(planes, [(0, 0), *((r, r) for r in reach)])
    return padded[:, *(slice(o, o + 2 * r + 1) for o, r in zip(origin, reach, strict=True))]


def cropped_to_depth(kernel: Tensor, depth: int) -> Tensor:
    """``(1, d, h, w)`` cut evenly around its origin, to this depth."""
    if (have := kernel.shape[1]) <= depth:
        return kernel
    kernel = kernel.narrow(1, have // 2 - depth // 2, depth)
    note(f"the PSF is deeper than the stack, so {depth} of its {have} slices are used")
    return normalised(kernel.double().numpy())


def resampled(kernel: Tensor, ratios: Sequence[float]) -> Tensor:
    """A kernel on voxels that are this many times larger, along its last axes."""
    planes = kernel.double().numpy()
    for axis, ratio in enumerate(ratios, -len(ratios)):
        if not 1 / _MOST_RATIO <= ratio <= _MOST_RATIO:
            raise ValueError(
                f"the voxels of the PSF and of the picture differ {max(ratio, 1 / ratio):.3g}"
                " times; give spacing=, or kernel_as_is="
            )
        side = planes.shape[axis]
        reach = math.floor(side // 2 / ratio + 0.25)
        # A wider pixel sums more light. A slice is one plane of focus, however far the next is.
        width = math.sqrt(max(0, ratio**2 - 1)) * (axis > -3)
        at = ratio * np.arange(-reach, reach + 1)[:, None] + width * (np.arange(8) - 3.5) / 8
        distance = at[..., None] - (np.arange(side) - side // 2)
        lanczos = (np.sinc(distance) * np.sinc(distance / 3) * (abs(distance) < 3)).mean(1)
        planes = np.moveaxis(np.tensordot(lanczos, planes, (1, axis)), 0, axis)
    planes = np.maximum(planes, 0) if (kernel >= 0).all() else planes
    return normalised(planes)
