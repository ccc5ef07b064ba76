"""A store while it is written: a folder under another name, with a mark for each finished block."""

import contextlib
import hashlib
import json
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...common.atomic import write_bytes
from ..folders import entries, flush


class Unfinished:
    """``NAME.unfinished`` holds a lock, the store, the marks, and the job that they belong to."""

    def __init__(self, target: Path, job: Any = None) -> None:
        self.target, self.job = Path(os.path.realpath(target)), json.dumps(job, default=str)
        self.folder = self.target.with_name(f"{self.target.name}.unfinished")
        self.marks, self.record = self.folder / "done", self.folder / "job.json"
        # The tasks of a killed job may still run on a cluster, and must not find the next's store.
        self.store = self.folder / f"store-{hashlib.sha256(self.job.encode()).hexdigest()[:16]}"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system releases the lock when this process ends, however it does."""
        from filelock import FileLock, Timeout

        if not self.marks.is_dir() and self.folder.exists() and self._contents():
            raise FileExistsError(f"{self.folder.name} is in the way, and is not this command's")
        self.marks.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / "lock").acquire(timeout=0)
        except Timeout:
            raise BlockingIOError("another job is writing it, which may be suspended") from None
        with lock:
            yield
        with contextlib.suppress(OSError):  # where the lock could not be removed while it was held
            self.folder.rmdir()

    def _contents(self) -> list[Path]:
        return [path for path in self.folder.iterdir() if path.name != "lock"]

    def begin(self, create: Callable[[Path], None], overwrite: bool) -> set[str]:
        """Returns the marks of what an earlier run of the same job has done."""
        if self.record.exists():
            if self.store.is_dir() and self.record.read_text("utf-8") == self.job:
                return {mark.name for mark in self.marks.iterdir()}
            if not overwrite:
                raise FileExistsError(
                    f"{self.folder.name} is left from other options or another input;"
                    " remove it, or start again with overwrite="
                )
            self.record.unlink()
        for path in (*self.marks.iterdir(), *self._contents()):
            if path != self.marks:
                (shutil.rmtree if path.is_dir() else Path.unlink)(path)
        if self.target.exists():  # the result is as private as what it replaces
            self.folder.chmod(self.target.stat().st_mode | stat.S_IRWXU)
        create(self.store)
        flush([self.marks, *(Path(x.path) for x in entries(self.store))], self.folder)
        write_bytes(self.record, self.job.encode(), overwrite=False)
        return set()

    def finish(self) -> None:
        """Put the store in the place of the target, which must be replaceable."""
        if self.target.exists():
            _copy_permissions(self.target, self.store)
            self.target.rename(self.folder / "replaced")
        self.store.rename(self.target)
        flush([self.target], self.target.parent)
        self.record.unlink()
        shutil.rmtree(self.folder, ignore_errors=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Folders get the group and mode of the old root, and files those of its metadata."""
    models = {True: old.stat(), False: next(x for x in old.iterdir() if x.is_file()).stat()}
    for path in (*(Path(x.path) for x in entries(new)), new):
        state = path.stat()
        model = models[stat.S_ISDIR(state.st_mode)]
        if state.st_gid != model.st_gid:
            with contextlib.suppress(PermissionError):  # of a user who is not in that group
                os.chown(path, -1, model.st_gid)
        if state.st_mode != model.st_mode:
            path.chmod(model.st_mode)
