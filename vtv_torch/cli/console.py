"""Errors and notes, on a console of any encoding. It is loaded before torch is."""

import contextlib
import io
import logging
import sys
from collections.abc import Iterator

from ..common.text import printable

_RAISING = ("strict", "surrogateescape")


@contextlib.contextmanager
def plain_console() -> Iterator[None]:
    """Show what the console's encoding lacks as escapes, and keep the codecs' logs off it."""
    with contextlib.ExitStack() as undo:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors in _RAISING:
                undo.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        for logger in map(logging.getLogger, ("tifffile", "imagecodecs")):
            logger.addHandler(quiet := logging.NullHandler())
            undo.callback(logger.removeHandler, quiet)
        yield


def complain(error: object, kind: str = "error") -> None:
    line = printable(" ".join(str(error).split())) or type(error).__name__
    print(f"vtv: {kind}: {line}", file=sys.stderr)
