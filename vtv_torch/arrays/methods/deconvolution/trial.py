"""Judge solvers on a crop, by how well they predict pixels that they were not given."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F

from ....backends.filtering import convolved
from ....estimation.smoothing import dilated
from ....solver.boundary import Frame
from ....solver.fourier import transfer
from ... import report
from ...image import Image, Pixels, either
from .base import Deconvolution
from .observation import Observation, observe

_SIDES = {2: (160, 160), 3: (32, 64, 64)}  # of the crop, unless the kernel needs more
_READ = {2: (1024, 1024), 3: (48, 192, 192)}  # the middle, in which it is chosen
_CLEARLY = 0.993  # nearly all of either error is the noise itself
_OF_PHOTONS = 4.0  # times the variance at black, from which that at white shows photons
_HELD, _CELL = 0.15, 2  # the share that is held out, in squares of this side


def _busiest(image: Pixels, sides: Sequence[int]) -> Pixels:
    """The crop whose rows and columns vary most. The roots keep a few lights from deciding."""
    values = np.nan_to_num(image.source.astype(np.float32), posinf=0, neginf=0).mean(-1)
    means = F.avg_pool2d(
        torch.from_numpy(values).reshape(-1, *values.shape[-2:]), 4, ceil_mode=True
    )
    detail = means.diff(dim=1)[:, :, 1:].hypot(means.diff(dim=2)[:, 1:]).sqrt()
    window = [
        min(n, have)
        for n, have in zip((1, *sides)[-3:], (len(means), *values.shape[-2:]), strict=True)
    ]
    if not detail.numel():
        return image
    cells = [window[0], *(max(1, n // 4 - 1) for n in window[1:])]
    steps = [max(1, n // 4) for n in cells]
    scores = F.avg_pool3d(detail[None], cells, steps)[0]
    starts = np.array(np.unravel_index(int(scores.argmax()), scores.shape)) * steps * (1, 4, 4)
    return image.cut(
        tuple(slice(at, at + n) for at, n in zip(starts, window, strict=True))[-len(sides) :]
    )


def _counts_photons(seen: Observation) -> bool:
    """The solvers for volumes differ in this, so such a stack needs no trial."""
    black, white = seen.noise.variance(torch.tensor([0.0, 1.0])).tolist()
    return white > _OF_PHOTONS * black


@torch.no_grad()
def predicts_better(image: Image, rival: Deconvolution, usual: Deconvolution) -> bool:
    """Whether the rival's result, blurred again, is clearly nearer to what was held out."""
    kernel, methods, found = usual.kernel, (rival, usual), []
    sides = [max(n, 2 * m) for n, m in zip(_SIDES[usual.dims], kernel.shape[1:], strict=True)]
    part, most = (
        image.central(usual.dims),
        (max(x) for x in zip(_READ[usual.dims], sides, strict=True)),
    )
    middle = (slice(at := max(0, n - m) // 2, at + m) for n, m in zip(part.size, most, strict=True))
    pixels = part.cut(tuple(middle)).read()
    if pixels.is_all(either(pixels.missing(), pixels.not_finite())):
        return False
    with report.Report().collecting():  # the restoration itself gives the notes
        observed = observe(pixels, kernel, usual.layer)
        assert observed is not None
        if usual.dims == 3 and _counts_photons(observed[1]):
            return False
        setups = [method.prepare(*observed) for method in methods]
    seen = observed[1]
    f = seen.read(_busiest(observed[0], sides))
    cells = np.random.default_rng(0).random([-(-n // _CELL) for n in f.shape[1:]]) < _HELD
    held = torch.from_numpy(cells[np.ix_(*(np.arange(n) // _CELL for n in f.shape[1:]))])
    # Light from outside of the crop is unknown, and so is how bright a clipped pixel was.
    frame = Frame.around(f[None], "open", kernel[None])
    blur = transfer(kernel[None], frame.outer)
    inside = frame.crop(convolved(frame.pad(torch.ones_like(f[None])), blur, frame.outer))[0]
    counted = held & f.isfinite() & (inside > 0.98 * inside.max())
    if seen.clipping is not None:
        counted &= dilated((f >= seen.clipping).float(), max(kernel.shape) // 2) == 0
    if not counted.any():
        return False
    for method, setup in zip(methods, setups, strict=True):
        u = method.solve(setup, f.masked_fill(held, torch.nan))
        found.append(frame.crop(convolved(frame.mirror(u[None]), blur, frame.outer))[0])
    variance = seen.noise.variance(torch.stack(found).mean(0)) + 0.1 * seen.level**2 + 1e-12
    own, other = (((x - f).square() / variance)[counted].mean().item() for x in found)
    return own < _CLEARLY * other
