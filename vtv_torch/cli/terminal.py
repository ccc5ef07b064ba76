"""What the commands print."""

import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from torch import Tensor

from ..arrays.job import Note, Notes
from ..common.text import printable
from .console import complain

_SEVERAL_FLAGS = {
    "kernel": "--kernel, --motion or --gaussian",
    "optics": "--confocal, --immersion or --spacing",
}


class Narrator(Notes):
    """Keeps what is decided about one file until that is done, and moves a progress bar."""

    def __init__(self, on_share: Callable[[float], None] = lambda share: None) -> None:
        self.on_share, self.total = on_share, 1
        super().__init__()
        self.levels: list[float] = []
        self.removals: list[float] = []
        self.kernels: list[Tensor] = []

    def found_kernel(self, kernel: Tensor) -> None:
        self.kernels.append(kernel)

    def measured(self, sigma: float) -> None:
        self.levels.append(sigma)

    def removed(self, level: float) -> None:
        self.removals.append(level)

    def advance(self, pixels: float) -> None:
        self.on_share(pixels / self.total)

    def outcome(self, unit: float, estimated: bool) -> str:
        """The level of white noise; or, where there is no such level, what was removed."""
        if not (values := self.levels or self.removals):
            return "unchanged"
        shown = " to ".join(dict.fromkeys(f"{x / unit:.4g}" for x in (min(values), max(values))))
        return f"sigma {shown}" + " (estimated)" * estimated if self.levels else f"removed {shown}"

    def tell(self, path: Path | None) -> None:
        for note in self.notes:
            override = f" ({_flag(note)} overrides this)" if note.argument else ""
            complain(f"{path}: {note.text}{override}", "note")


def _flag(note: Note) -> str:
    """How the command spells the argument that overrides a decision."""
    if note.argument in _SEVERAL_FLAGS:
        return _SEVERAL_FLAGS[note.argument]
    flag = ("--no-" if note.value is False else "--") + note.argument.replace("_", "-")
    return f"{flag} {note.value}" if isinstance(note.value, str) else flag


def progress_bar() -> Progress:
    """A bar on a terminal, and nothing in a pipe."""
    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # or rich before 14.3 ends with an empty line
    return Progress(
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    )


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*header, title=printable(title), box=SIMPLE_HEAD, title_justify="left")
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*map(printable, row))
    Console(width=None if sys.stdout.isatty() else 200, markup=False, emoji=False).print(table)


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work, to replace a file unasked."""
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path}: exists already; --overwrite replaces it")
