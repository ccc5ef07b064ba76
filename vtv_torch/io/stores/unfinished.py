"""A store while it is written: a folder under another name, with a mark for each finished block."""

import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..common.atomic import write_bytes


def identity(path: Path) -> list[Any]:
    """It changes when a file, or any file in a folder, does."""
    count = size = latest = 0
    for folder, _, names in (
        os.walk(path) if path.is_dir() else [(str(path.parent), [], [path.name])]
    ):
        for state in (Path(folder, name).stat() for name in names):
            count, size, latest = count + 1, size + state.st_size, max(latest, state.st_mtime_ns)
    return [str(path.resolve()), count, size, latest]


class Unfinished:
    """``NAME.unfinished`` holds the store, the marks, and the job that they belong to."""

    def __init__(self, target: Path) -> None:
        self.target = Path(os.path.realpath(target))
        self.folder = self.target.with_name(f"{self.target.name}.unfinished")
        self.store, self.marks = self.folder / "store", self.folder / "done"

    def begin(self, job: Any, create: Callable[[Path], None], overwrite: bool) -> set[str]:
        """Returns the marks of what an earlier run of the same job has done."""
        record, text = self.folder / "job.json", json.dumps(job, default=str, indent=1)
        if record.is_file() and self.store.is_dir() and record.read_text("utf-8") == text:
            return {mark.name for mark in self.marks.iterdir()}
        is_ours = self.marks.is_dir() and not record.exists()  # it was killed as it began
        if self.folder.exists() and any(self.folder.iterdir()):
            if not (overwrite or is_ours) or not self.marks.is_dir():
                raise FileExistsError(
                    f"{self.folder}: is left from other options or another input;"
                    " remove it, or start again with --overwrite"
                )
            shutil.rmtree(self.folder)
        self.marks.mkdir(parents=True)
        create(self.store)
        write_bytes(record, text.encode(), overwrite=False)
        return set()

    def finish(self, overwrite: bool) -> None:
        if self.target.exists():
            if not overwrite:
                raise FileExistsError(f"{self.target}: exists already; --overwrite replaces it")
            self.target.rename(self.folder / "replaced")
        self.store.rename(self.target)
        shutil.rmtree(self.folder)
