"""Errors and notes, on a console of any encoding. It is loaded before torch is."""

import contextlib
import io
import logging
import re
import sys
from collections.abc import Iterator

from ..common.text import printable

_RAISING = ("strict", "surrogateescape")
# The library's messages name a keyword argument with its equals sign, or else this function.
_ARGUMENT = re.compile(
    r"\b(?:axes|kernel|kernel_as_is|max_megapixels|overwrite|spacing|tile)=(?![\w'\"(])"
    r"|kernels\.microscope_psf"
)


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


def flag(argument: str) -> str:
    """How the command spells an argument of the functions."""
    return "--" + argument.replace("kernels.microscope_psf", "na").replace("_", "-")


def complain(error: object, kind: str = "error") -> None:
    line = printable(" ".join(str(error).split())) or type(error).__name__
    line = _ARGUMENT.sub(lambda found: flag(found[0].rstrip("=")), line)
    print(f"vtv: {kind}: {line}", file=sys.stderr)
