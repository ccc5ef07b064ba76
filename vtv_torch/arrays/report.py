"""What a restoration decided and found, collected for whoever started it.

A report belongs to the context in which it was opened, so threads do not share one.
"""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from torch import Tensor


class Note(NamedTuple):
    """Something that was decided unasked, and the argument that overrides it, with its value."""

    text: str
    argument: str = ""
    value: str | bool | None = None
    doubtful: bool = False  # whether the caller should check it

    @property
    def message(self) -> str:
        """For a caller of the functions."""
        given = self.argument if self.value is None else f"{self.argument}={self.value!r}"
        return f"{self.text}. Pass {given} to override this." if given else self.text


@dataclasses.dataclass
class Report:
    """Levels are in the image's units."""

    advance: Callable[[float], None] = lambda pixels: None  # is called for each finished tile
    notes: dict[Note, None] = dataclasses.field(default_factory=dict)  # each once, in order
    plans: list[str] = dataclasses.field(default_factory=list)  # each channel's, in words
    levels: list[float] = dataclasses.field(default_factory=list)  # of each plane's white noise
    removals: list[float] = dataclasses.field(default_factory=list)  # each channel's RMS change
    kernels: list[Tensor] = dataclasses.field(default_factory=list)  # that were estimated

    @contextlib.contextmanager
    def collecting(self) -> Iterator["Report"]:
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)


_current: ContextVar[Report] = ContextVar("vtv_torch.report")


def current() -> Report:
    """The report that is collecting, or else one that nobody reads."""
    return _current.get(None) or Report()


def note(
    text: str, argument: str = "", value: str | bool | None = None, doubtful: bool = False
) -> None:
    current().notes[Note(text, argument, value, doubtful)] = None


def weighted(share: float) -> contextlib.AbstractContextManager[Report]:
    """For one of several passes over the same pixels, which does this share of the work."""
    outer = current()
    return dataclasses.replace(outer, advance=lambda n: outer.advance(share * n)).collecting()


@contextlib.contextmanager
def to_caller() -> Iterator[None]:
    """For a public function: a doubtful note is a warning, and any other is logged."""
    with Report().collecting() as report:
        yield
    for found in report.notes:
        if found.doubtful:
            warnings.warn(found.message, stacklevel=4)
        else:
            logging.getLogger("vtv_torch").info(found.message)
