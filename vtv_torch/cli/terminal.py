"""What the commands print."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import Progress
from rich.table import Table


def say(text: str) -> None:
    """Print, whatever the terminal's encoding makes of a file's name."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def complain(error: object, kind: str = "error") -> None:
    print(f"vtv: {kind}: {' '.join(str(error).split()) or type(error).__name__}", file=sys.stderr)


def progress_bar() -> Progress:
    """A bar on a terminal, and nothing in a pipe."""
    console = Console(stderr=True)
    return Progress(
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    )


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*header, title=title, box=SIMPLE_HEAD, title_justify="left")
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*row)
    Console(width=None if sys.stdout.isatty() else 200, markup=False).print(table)


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work, to replace a file unasked."""
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path}: exists already; --overwrite replaces it")
