"""The ``vtv`` command. A failure is one line and a non-zero status, never a traceback."""

import contextlib
import importlib
import signal
import sys
import threading
from argparse import ArgumentError
from collections.abc import Iterator, Sequence

from .console import complain, plain_console
from .parser import build_parser

# The module of each command, and the extra that installs what it needs.
_COMMANDS: dict[str, tuple[str, str | None]] = {
    **dict.fromkeys(("denoise", "deblur", "inpaint"), ("restore", None)),
    **{name: (name, "reproduce") for name in ("demo", "evaluate", "reproduce")},
    "compile": ("compile", None),
    "train": ("train", "train"),
}
INTERRUPTED = 130


@contextlib.contextmanager
def _unwinding_on_sigterm(wanted: bool) -> Iterator[None]:
    """Treat it as an interrupt, so that scratch files are removed."""
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)


@plain_console()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    # LightningCLI parses the arguments of `train`, --help included.
    args = build_parser().parse_args(argv[:1] if argv[:1] == ["train"] else argv)
    args.rest = argv[1:]
    module, extra = _COMMANDS[args.command]
    try:
        from ..backends import buffers
        from .first_call import watching_the_compiler

        # Lightning handles SIGTERM itself.
        with (
            _unwinding_on_sigterm(args.command != "train"),
            buffers.reuse_buffers(),
            watching_the_compiler(),
        ):
            return importlib.import_module(f".{module}", __name__).run(args)
    except ModuleNotFoundError as error:
        target = "vtv-torch" if extra is None else f"vtv-torch[{extra}]"
        local = "." if extra is None else f".[{extra}]"
        complain(
            f"'{args.command}' needs {error.name or error}, which comes with {target}:"
            f" run pip install '{local}' in the project's folder"
        )
    except (OSError, ValueError, FloatingPointError, MemoryError, ArgumentError) as error:
        complain(error)
    except KeyboardInterrupt:
        complain("interrupted")
        return INTERRUPTED
    return 1
