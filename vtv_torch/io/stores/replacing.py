"""Whether a result may take the place of a store: only if nothing else would be lost with it."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..folders import entries
from .reading import Image, open_store

_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
_CHUNK = re.compile(r"(c[./])?\d+([./]\d+)*")
_BY_FILE_MANAGERS = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_replaceable(target: Path, source: Path, images: Sequence[Image]) -> None:
    """It must be one array or one image, or hold only what restoring ``source`` writes."""
    try:
        found = open_store(target)
    except ValueError:
        cause = "is neither one array nor an image"
    else:
        if (other := next(_others(target, found, source, images), None)) is None:
            return
        cause = f"holds {other} too"
    raise FileExistsError(
        f"exists already and {cause}, so it is never replaced; name another output"
    )


def _others(
    target: Path, found: Sequence[Image], source: Path, images: Sequence[Image]
) -> Iterator[Path]:
    """The files in ``target`` that no result would take the place of."""
    is_single = len(found) == 1 and not found[0].group
    arrays = {Path(x.path) for image in (found if is_single else images) for x in image.levels}
    is_copied = source.is_dir() and images[0].group is not None
    for entry in entries(target):
        if entry.is_dir() or entry.name in _BY_FILE_MANAGERS:
            continue
        name = Path(entry.path).relative_to(target)
        if (array := next((x for x in name.parents if x in arrays), None)) is not None:
            key = name.relative_to(array).as_posix()
            is_ours = key in _METADATA or bool(_CHUNK.fullmatch(key))
        else:
            is_ours = is_single and str(name) in _METADATA
        if not (is_ours or (is_copied and array is None and (source / name).exists())):
            yield name
