"""With an empty cache: say so, and have a second process compile the FFT meanwhile."""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from ..backends.loading import announcing
from .console import complain

_FFT = "convolve"
_HELPER = (
    "import gc, sys; gc.disable(); sys.path.insert(0, sys.argv[1]); import os, torch;"
    " from vtv_torch.backends.filtering import fused;"
    " fused(torch.zeros(1, 1, 32, 32), torch.ones(1, 1, 32, 17)); os._exit(0)"
)


def _has_a_second_core() -> bool:
    return (
        len(os.sched_getaffinity(0)) > 1 if sys.platform == "linux" else (os.cpu_count() or 1) > 1
    )


@contextlib.contextmanager
def watching_the_compiler() -> Iterator[None]:
    helpers: list[subprocess.Popen[bytes] | None] = []

    def start(name: str) -> "subprocess.Popen[bytes] | None":
        complain("compiling the CPU kernels, which takes some seconds and is done once", "note")
        if not gc.get_freeze_count():  # each collection would visit all that torch has imported
            gc.freeze()
            undo.callback(gc.unfreeze)
        if name.startswith(_FFT) or not _has_a_second_core():
            return None
        line = [sys.executable, "-P", "-c", _HELPER, str(Path(__file__).parents[2])]
        try:
            helper = undo.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL))
        except OSError:
            return None
        undo.callback(helper.kill)
        return helper

    def listen(name: str) -> None:
        if not helpers:
            helpers.append(start(name))
        elif helpers[0] is not None and name.startswith(_FFT):
            helpers[0].wait()

    with contextlib.ExitStack() as undo, announcing(listen):
        yield
