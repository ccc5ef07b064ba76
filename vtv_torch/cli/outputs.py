"""Which file goes where."""

import os
import tempfile
import unicodedata
from argparse import Namespace
from pathlib import Path

from ..io import SUFFIXES, list_images
from ..io.files import format_of, stem_of, suffix_of

Outputs = dict[str, Path]  # by kind: the "result", and "compare", "kernel" or "residual"


def _outputs(target: Path, args: Namespace) -> Outputs:
    floats = suffix_of(target) if SUFFIXES.get(suffix_of(target)) in ("NIfTI", "NPY") else ".tif"
    wanted = {
        "compare": ".png" * args.compare,
        "kernel": ".npy" * args.save_kernel,
        "residual": floats * args.residual,
    }
    others = {
        x: target.with_name(f"{stem_of(target)}.{x}{end}") for x, end in wanted.items() if end
    }
    return {"result": target} | others


def _folds_case(path: Path) -> bool:
    """Whether the file system that ``path`` would be on takes ``A`` for ``a``."""
    folder = next(parent for parent in path.parents if parent.is_dir())
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".vtv") as probe:
        return Path(probe.name).with_name(Path(probe.name).name.swapcase()).exists()


def _same_file(path: Path, known: dict[str, list[tuple[Path, Path]]]) -> list[Path]:
    """The owners of the ``known`` places that are ``path``, as its file system sees names."""
    alike = known.get(_folded(path), [])
    folds = any(place != path for place, _ in alike) and _folds_case(path)
    return [owner for place, owner in alike if place == path or folds]


def _real(path: Path) -> Path:
    """`Path.resolve` raises on a loop of links, which is the fault of that one file."""
    return Path(os.path.realpath(path))


def _folded(path: Path) -> str:
    return unicodedata.normalize("NFC", str(path)).casefold()


def plan_outputs(args: Namespace) -> list[tuple[Path, Outputs]]:
    """Each input with its outputs, once it is sure that no two files collide."""
    sources = [
        p for given in args.inputs for p in (list_images(given) if given.is_dir() else [given])
    ]
    output, several = Path(args.output), len(sources) > 1 or args.inputs[0].is_dir()
    is_folder = output.is_dir() or args.output.endswith(("/", os.sep))
    if several and not is_folder and (output.exists() or suffix_of(output) in SUFFIXES):
        raise ValueError(f"{output}: several inputs need a folder as the output")
    if several or is_folder:
        targets = [output / source.name for source in sources]
    else:
        format_of(output)
        targets = [output]

    plan = []
    inputs = [*sources, args.mask, args.noise_from, getattr(args, "kernel", None)]
    read: dict[str, list[tuple[Path, Path]]] = {}
    for place in (_real(path) for path in inputs if path is not None):
        read.setdefault(_folded(place), []).append((place, place))
    written: dict[str, list[tuple[Path, Path]]] = {}
    for source, target in zip(sources, targets, strict=True):
        outputs = _outputs(target, args)
        for path in outputs.values():
            place = _real(path)
            for other in _same_file(place, written):
                raise ValueError(f"{path}: would be the output of both {other} and {source}")
            if any(x != _real(source) or path != target for x in _same_file(place, read)):
                raise ValueError(f"{path}: the output of {source} would replace another input")
            written.setdefault(_folded(place), []).append((place, source))
        plan.append((source, outputs))
    return plan
