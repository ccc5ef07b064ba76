"""What the commands print."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from ..arrays.report import Note, Report
from ..common.text import printable
from .console import complain, flag

_SEVERAL_FLAGS = {
    "kernel": "--kernel, --motion, --gaussian or --defocus",
    "optics": "--confocal, --immersion or --spacing",
}


def outcome(report: Report, unit: float, estimated: bool) -> str:
    """The level of white noise; or, where there is no such level, what was removed."""
    if not (values := report.levels or report.removals):
        return "unchanged"
    shown = " to ".join(dict.fromkeys(f"{x / unit:.4g}" for x in (min(values), max(values))))
    return f"sigma {shown}" + " (estimated)" * estimated if report.levels else f"removed {shown}"


@contextlib.contextmanager
def telling(path: Path | None) -> Iterator[Report]:
    """Print what was decided about a file, once that is done."""
    with Report().collecting() as report:
        yield report
    for note in report.notes:
        override = f" ({_override(note)} overrides this)" if note.argument else ""
        complain(f"{path}: {note.text}{override}", "note")


def _override(note: Note) -> str:
    if note.argument in _SEVERAL_FLAGS:
        return _SEVERAL_FLAGS[note.argument]
    name = flag("no_" * (note.value is False) + note.argument)
    return f"{name} {note.value}" if isinstance(note.value, str) else name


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
