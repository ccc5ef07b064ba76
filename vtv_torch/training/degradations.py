"""Random blur and noise. All of it draws from torch's global generator."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation.kernel_error import spread
from ..kernels import defocus_kernel, gaussian_kernel, motion_kernel, path_kernel
from .draws import uniform

BLURS = ("shake", "line", "gaussian", "defocus", "paper")


def _shake(size: int) -> Tensor:
    """The trace of a hand-held camera: its velocity wanders, with an occasional jerk."""
    steps = 256
    pushes = torch.randn(steps, 2) * (1 + 8 * (torch.rand(steps, 1) < 0.015))
    lag = torch.arange(steps)[:, None] - torch.arange(steps)
    memory = torch.exp(-lag.clamp_min(0) / uniform(15, 120)) * (lag >= 0)
    path = (memory @ pushes + torch.randn(2) * uniform(0, 8)).cumsum(0)
    path = path - path.mean(0)
    path = path * uniform(0.2, 1) * max(size // 2 - 1, 0) / path.abs().max()
    lens = gaussian_kernel(uniform(0.2, 0.7))[None, None]
    return F.conv2d(path_kernel(*path.T)[None, None], lens, padding=lens.shape[-1] - 1)[0, 0]


def random_kernel(kinds: Sequence[str], size: int) -> Tensor:
    """A ``size × size`` kernel of one of the `BLURS`. ``"paper"`` is the 1×9 box."""
    kind = kinds[int(torch.randint(len(kinds), ()))]
    if kind == "shake":
        kernel = _shake(size)
    elif kind == "line":
        kernel = motion_kernel(uniform(1, size * 0.8), uniform(0, 180))
    elif kind == "gaussian":
        kernel = gaussian_kernel(uniform(0.2, size / 10))
    elif kind == "defocus":
        kernel = defocus_kernel(uniform(0.5, size / 4.5))
    else:
        kernel = motion_kernel(9)
    rows, columns = ((size - side) // 2 for side in kernel.shape)
    kernel = F.pad(kernel, (columns, columns, rows, rows))
    return kernel / kernel.sum()


def slightly_wrong(kernel: Tensor) -> Tensor:
    """As it might be measured or estimated: of another size, rough, and without its faint parts."""
    amount, steps = uniform(0, 1), torch.eye(2, 3)
    steps[:, :2] *= 1 + 0.1 * amount * uniform(-1, 1) * 3 / max(3, spread(kernel))
    grid = F.affine_grid(steps[None], [1, 1, *kernel.shape], align_corners=False)
    wrong = F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)[0, 0]
    wrong = wrong * (1 + 0.2 * amount * uniform(0, 1) * torch.randn(kernel.shape))
    wrong = wrong * (wrong > 0.06 * amount * uniform(0, 1) * wrong.max())
    return wrong / wrong.sum()


def random_sigma(low: float, high: float) -> float:
    """A level with a uniform square root: low ones come often, but crowd out no others."""
    return uniform(math.sqrt(low), math.sqrt(high)) ** 2
