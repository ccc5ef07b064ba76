"""Where the solver works: in an opponent colour space or plane by plane, on a periodic frame."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Parameters
from .boundary import Frame
from .color import from_opponent, to_opponent

_FIRST_GROUP = slice(None), slice(None), 0


class Domain(NamedTuple):
    """The way from an image ``(samples, channels, ...)`` to the solver's planes, and back."""

    shape: torch.Size  # of the image
    frame: Frame
    color: bool

    def fold(self, x: Tensor, axis: int = 0, groups: int = 1) -> Tensor:
        """Regroup the axes (samples, channels) at ``axis``: each plane alone, unless in colour."""
        before, after, group = x.shape[:axis], x.shape[axis + 2 :], max(groups, 3 * self.color, 1)
        samples, channels = x.shape[axis : axis + 2]
        if group > 1 or (samples == 1 and channels == 1):
            return x.expand(*before, samples, group, *after)
        return x.expand(*before, *self.shape[:2], *after).reshape(*before, -1, 1, *after)

    def extend(self, image: Tensor) -> Tensor:
        """The image's planes, mirrored out to the frame."""
        return self.frame.mirror(self.fold(to_opponent(image) if self.color else image))

    def embed(self, image: Tensor) -> Tensor:
        """The adjoint of `image`."""
        return self.frame.pad(self.fold(to_opponent(image) if self.color else image))

    def extend_map(self, x: Tensor) -> Tensor:
        """What broadcasts over the image, so that it does over the frame. It stays in RGB."""
        return self.fold(x if all(n == 1 for n in x.shape[2:]) else self.frame.mirror(x))

    def image(self, u: Tensor) -> Tensor:
        """The inverse of `extend`."""
        u = self.frame.crop(u).reshape(self.shape)
        return from_opponent(u) if self.color else u

    def arrange(self, schedule: Parameters) -> Parameters:
        """Fold a schedule as the image is folded, and extend its maps as the image is extended."""
        groups, inner = max(schedule.bank.shape[1], 3 * self.color), self.frame.inner

        def fold(x: Any, index: Any = ..., axis: int = 1, groups: int = groups) -> Any:
            return None if x is None else self.fold(x, axis, groups)[index]

        def mirror(x: Any) -> Any:
            return x if x is None else self.frame.mirror(x.expand(*x.shape[: -len(inner)], *inner))

        threshold, at_each_pixel = schedule.threshold, (..., *[None] * len(inner))
        return schedule.replace(
            bank=schedule.bank.expand(-1, groups, -1, -1, -1),
            threshold=fold(threshold if threshold.shape[4:] == (1, 1) else mirror(threshold)),
            gamma=fold(schedule.gamma),
            gate_hidden=fold(schedule.gate_hidden, _FIRST_GROUP),
            gate_output=fold(schedule.gate_output, _FIRST_GROUP),
            threshold_map=fold(mirror(schedule.threshold_map), axis=0),
            learned=schedule.bank.shape[0] > 1 or schedule.bank.requires_grad,
            mu=fold(schedule.mu, at_each_pixel),
            correction_weight=fold(schedule.correction_weight, at_each_pixel, groups=1),
        )
