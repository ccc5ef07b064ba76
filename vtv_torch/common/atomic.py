"""Write a file whole or not at all."""

import contextlib
import io
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast


def _check_target(path: Path, overwrite: bool) -> None:
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return
    if not overwrite:
        raise FileExistsError("exists already, and overwriting was not asked for")
    if not stat.S_ISREG(mode):
        raise OSError("is not a regular file, so it cannot be replaced")


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """The system's errors name the scratch file, or no file."""
    try:
        yield
    except OSError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise type(error)(f"{path}: {error.strerror or error}") from error


@contextlib.contextmanager
def atomic_path(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which takes its place if the block succeeds.

    The caller must notice a failed write. Give an encoder an `atomic_file` instead.
    """
    target = Path(os.path.realpath(path))  # replace what a link points to, not the link
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    with _naming(path):
        _check_target(target, overwrite)
        target.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield scratch
        with _naming(path):
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            _check_target(target, overwrite)  # another process may have made it meanwhile
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


class _CheckedFile(io.FileIO):
    """It remembers a failed write, and hides its descriptor so that none can bypass it.

    Given a descriptor, Pillow and NumPy write to it from C and overlook a short last write.
    """

    failure: OSError | None = None

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise


@contextlib.contextmanager
def atomic_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` if all its bytes reach the disk.

    A failed write raises an `OSError` that names ``path``, even if the encoder swallows it.
    """
    with atomic_path(path, overwrite) as scratch:
        with _naming(path):
            raw = _CheckedFile(os.fspath(scratch), "x+")
        file = io.BufferedRandom(raw)
        try:
            yield cast(BinaryIO, file)
        finally:
            with _naming(path):
                file.close()
                if raw.failure is not None:
                    raise raw.failure


def write_bytes(path: Path, data: bytes, overwrite: bool) -> None:
    with atomic_file(path, overwrite) as file:
        file.write(data)
