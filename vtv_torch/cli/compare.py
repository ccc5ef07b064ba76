"""The picture that ``--compare`` writes."""

import numpy as np
from torch import Tensor

from ..arrays.axes import depth_axis
from ..arrays.rounding import cast
from ..io import Picture
from ..io.convert import as_shown, display_range

_SIDE = 2048  # a larger picture is compared on a crop, where its pixels can be seen
_GAP = 4


def _cuts(picture: Picture) -> list[np.ndarray]:
    """The first plane, or three cuts through the middle of the first volume."""
    planes, stack = picture.upright(picture.colors), picture.stored_layout.stack()
    if (depth := depth_axis(stack.axes, stack.shape)) is None:
        return [planes[0]]
    index = [np.s_[:] if axis == depth else 0 for axis in range(len(stack.shape))]
    volume = planes.reshape(*stack.shape, *planes.shape[1:])[*index]
    return [volume.take(volume.shape[axis] // 2, axis) for axis in range(3)]


def side_by_side(before: Picture, after: Picture, kernel: Tensor | None = None) -> Picture:
    """Upright, and in 8 bits on one scale. A ``kernel`` is shown in the corner of the second."""
    before, after = as_shown(before, []), as_shown(after, [])
    (black, span), halves = display_range(before), []
    for picture in (before, after):
        cuts = []
        for cut in _cuts(picture):
            top, left = (max(0, side - _SIDE) // 2 for side in cut.shape[:2])
            crop = cut[top : top + _SIDE, left : left + _SIDE].astype(np.float64)
            cuts.append(cast((crop - black) * (255 / span), np.dtype(np.uint8)))
        width = max(cut.shape[1] for cut in cuts)
        padded = [np.pad(x, ((_GAP, 0), (0, width - x.shape[1]), (0, 0))) for x in cuts]
        halves.append(np.vstack(padded)[_GAP:])
    if kernel is not None and len(kernel) > 1:
        zoom = max(1, min(halves[1].shape[:2]) // (4 * len(kernel)))
        shown = np.pad(np.kron(kernel.numpy() / kernel.max().item(), np.ones((zoom, zoom))), 2)
        shown = np.pad(shown, (0, 1), constant_values=1)
        halves[1][: len(shown), : len(shown)] = cast(255 * shown[..., None], np.dtype(np.uint8))
    return Picture(np.hstack(halves)[None], before.space, icc=before.icc)
