"""Which file goes where."""

import os
import tempfile
import unicodedata
from argparse import Namespace
from pathlib import Path

from ..io import SUFFIXES, list_images
from ..io.files import STORE_MARKS, format_of, is_store, stem_of, suffix_of
from ..io.floats import FLOAT_FORMATS
from ..io.folders import links_in
from ..io.stores.unfinished import Unfinished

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


def _check_apart(target: Path, places: list[tuple[Path, Path]]) -> None:
    """A store is a folder, so an output must neither lie in an input nor hold a part of one."""
    real = _real(target)
    written = (real, Unfinished(real).folder) if is_store(target) else ()
    for given, place in places:
        if is_store(given) and real.is_relative_to(place):
            raise ValueError(f"{target}: lies inside the input {given}, which is never written to")
        if any(map(place.is_relative_to, written)):
            part = "" if place == _real(given) else "what a link leads to in "
            raise ValueError(f"{target}: holds {part}the input {given}")


def _places(inputs: list[Path]) -> list[tuple[Path, Path]]:
    """Each input with where it really lies, and with where each link in a store leads."""
    return [
        (given, _real(path))
        for given in inputs
        for path in (given, *(links_in(given) if is_store(given) else ()))
    ]


def _check_options(source: Path, target: Path, args: Namespace) -> None:
    if not is_store(target):
        if is_store(source):
            raise ValueError(f"{target}: the result of a store is a store; end its name in .zarr")
        if args.dtype is not None and SUFFIXES.get(suffix_of(target)) not in FLOAT_FORMATS:
            raise ValueError(f"{target}: cannot hold {args.dtype}; write a .tif, .npy or .nii")
        flags = [x for x in ("workers", "scheduler") if getattr(args, x) is not None]
    else:
        flags = [x for x in ("compare", "residual", "save_kernel") if getattr(args, x)]
        if target.exists() and not any((target / x).is_file() for x in STORE_MARKS):
            raise FileExistsError(f"{target}: exists already, and is no Zarr store to replace")
    if flags:
        kind = "not available with" if is_store(target) else "only for"
        raise ValueError(f"--{flags[0].replace('_', '-')} is {kind} a .zarr output")
    if args.dashboard is not None and args.workers is None:
        raise ValueError("--dashboard needs --workers")


def plan_outputs(args: Namespace) -> list[tuple[Path, Outputs]]:
    """Each input with its outputs, once it is sure that no two files collide."""
    is_batch = [given.is_dir() and not is_store(given) for given in args.inputs]
    sources = [
        path
        for given, batch in zip(args.inputs, is_batch, strict=True)
        for path in (list_images(given) if batch else [given])
    ]
    output, several = Path(args.output), len(sources) > 1 or is_batch[0]
    has_slash = args.output.endswith(("/", os.sep))
    if has_slash and output.suffix.lower() == ".zarr":
        raise ValueError(
            f"{args.output}: a trailing slash means a folder, and .zarr a store; leave one out"
        )
    is_folder = has_slash or (output.is_dir() and not is_store(output))
    is_named = suffix_of(output) in SUFFIXES or is_store(output)
    if several and not is_folder and (output.exists() or is_named):
        raise ValueError(f"{output}: several inputs need a folder as the output")
    if several or is_folder:
        targets = [output / source.name for source in sources]
    else:
        targets = [output]
        if not is_store(output):
            format_of(output)
    others = args.mask, args.noise_from, getattr(args, "kernel", None)
    inputs = [path for path in (*sources, *others) if path is not None]
    has_stores = any(map(is_store, (*inputs, *targets)))
    places = _places(inputs) if has_stores else []
    for source, target in zip(sources, targets, strict=True):
        _check_apart(target, places)
        _check_options(source, target, args)

    plan = []
    read: dict[str, list[tuple[Path, Path]]] = {}
    for place in map(_real, inputs):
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
