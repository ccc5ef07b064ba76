"""What a folder holds, with its links followed, and getting that onto the disk."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path


def entries(folder: str | Path, above: tuple[str, ...] = ()) -> Iterator[os.DirEntry[str]]:
    """Every file and folder below this one, in a fixed order. A link to a parent is not entered."""
    if not Path(folder).is_dir() or (real := os.path.realpath(folder)) in above:
        return
    with os.scandir(folder) as found:
        listed = sorted(found, key=lambda entry: entry.name)
    for entry in listed:
        yield entry
        if entry.is_dir():
            yield from entries(entry.path, (*above, real))


def links_in(folder: Path) -> list[Path]:
    return [Path(entry.path) for entry in entries(folder) if entry.is_symlink()]


def identity(path: Path) -> list[str]:
    """It changes when a file, or any file in a folder, is written, replaced, added or removed.

    A copy can bring its old time of modification along, but not that of its last status change.
    """
    real, digest = path.resolve(), hashlib.sha256()
    for name in (x.path for x in entries(real) if not x.is_dir()) if real.is_dir() else [str(real)]:
        try:
            state = Path(name).stat()
        except FileNotFoundError:  # which Zarr would read as a chunk that was never written
            raise FileNotFoundError(f"{name} is a link that leads nowhere") from None
        digest.update(repr((name, state.st_size, state.st_mtime_ns, state.st_ctime_ns)).encode())
    return [str(real), digest.hexdigest()]


def flush(files: Iterable[Path], top: Path) -> None:
    """Wait until those of the files that exist are on the disk, with their names up to ``top``."""
    found = [path for path in files if path.exists()]
    folders = {x for path in found for x in path.parents if x.is_relative_to(top)}
    for path in (*found, *folders):
        if os.name == "nt" and path.is_dir():  # which Windows cannot open
            continue
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
