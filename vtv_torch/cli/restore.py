"""``vtv denoise``, ``vtv deblur`` and ``vtv inpaint``: which file goes where."""

import contextlib
import dataclasses
import io
import os
import tempfile
import unicodedata
from argparse import Namespace
from pathlib import Path

import numpy as np
from torch import Tensor

from ..arrays.job import Job, load_model
from ..common.atomic import atomic_file
from ..common.text import printable
from ..io import SUFFIXES, list_images, read_picture
from ..io.files import check_fits, format_of, naming, staged_picture, stem_of, suffix_of
from .blur import Blur
from .compare import side_by_side
from .mask import load_holes
from .pipeline import count_pixels, note_alike_pages, process_page, unit, with_axes
from .terminal import Narrator, check_free, complain, progress_bar


def run(args: Namespace) -> int:
    plan, about_kernel = _plan(args), Narrator()
    blur, spacing = Blur(args, about_kernel), getattr(args, "spacing", None)
    job = Job(
        operation=args.command,
        sigma=args.sigma,
        strength=args.strength,
        model=load_model(args.model),
        kernel=blur.kernel,
        outliers=args.outliers,
        bayer=args.bayer,
        tile=args.tile,
        kernel_size=args.kernel_size,
        spacing=spacing if spacing and len(spacing) == 3 else None,
    )
    holes, status = load_holes(args), 0
    about_kernel.tell(getattr(args, "kernel", None))
    with progress_bar() as bar:
        task = bar.add_task(args.command, total=len(plan))
        for done, files in enumerate(plan, 1):
            try:
                narrator = Narrator(lambda x: bar.advance(task, x))
                _process_file(files, job, blur, holes, args, narrator)
            except (OSError, ValueError) as error:
                complain(error)
                status = 1
            bar.update(task, completed=done)
    return status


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


def _plan(args: Namespace) -> list[tuple[Path, list[Path]]]:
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
    inputs = [*sources, args.mask, getattr(args, "kernel", None)]
    read: dict[str, list[tuple[Path, Path]]] = {}
    for place in (_real(path) for path in inputs if path is not None):
        read.setdefault(_folded(place), []).append((place, place))
    written: dict[str, list[tuple[Path, Path]]] = {}
    for source, target in zip(sources, targets, strict=True):
        endings = ["compare.png"] * args.compare + ["kernel.npy"] * args.save_kernel
        outputs = [target, *(target.with_name(f"{stem_of(target)}.{x}") for x in endings)]
        for path in outputs:
            place = _real(path)
            for other in _same_file(place, written):
                raise ValueError(f"{path}: would be the output of both {other} and {source}")
            if any(x != _real(source) or path != target for x in _same_file(place, read)):
                raise ValueError(f"{path}: the output of {source} would replace another input")
            written.setdefault(_folded(place), []).append((place, source))
        plan.append((source, outputs))
    return plan


def _kernel_file(kernels: list[Tensor], source: Path) -> bytes:
    if not kernels or not all(kernels[0].equal(kernel) for kernel in kernels):
        raise ValueError(f"{source}: --save-kernel needs one kernel, and this has none or several")
    np.save(file := io.BytesIO(), (kernels[0][0] if kernels[0].ndim == 4 else kernels[0]).numpy())
    return file.getvalue()


def _process_file(
    files: tuple[Path, list[Path]],
    job: Job,
    blur: Blur,
    holes: np.ndarray | None,
    args: Namespace,
    narrator: Narrator,
) -> None:
    source, outputs = files
    missing = [path for path in outputs if not (args.skip_existing and path.is_file())]
    if not missing:
        print(printable(f"{source}: skipped, since {outputs[0]} exists"))
        return
    check_free(missing, args.overwrite)
    pages = read_picture(source, args.max_megapixels)
    with naming(source):
        pages = [with_axes(page, args.axes, narrator) for page in pages]
    check_fits(outputs[0], pages)
    narrator.total = sum(map(count_pixels, pages))
    results, kernels = [], []
    with naming(source):
        for page in pages:
            job = dataclasses.replace(job, kernel=blur.for_page(page, narrator))
            kernels += [] if job.kernel is None else [job.kernel]
            if args.axes is None:
                note_alike_pages(page, job, narrator)
            results.append(process_page(page, job, holes, narrator))
    losses = []
    with contextlib.ExitStack() as staged:  # no file is replaced until all are written
        if outputs[0] in missing:
            losses = staged.enter_context(staged_picture(outputs[0], results, args.overwrite))
        if args.compare and outputs[1] in missing:
            both = [side_by_side(pages[0], results[0], *narrator.kernels[:1])]
            staged.enter_context(staged_picture(outputs[1], both, args.overwrite))
        if args.save_kernel and outputs[-1] in missing:
            file = staged.enter_context(atomic_file(outputs[-1], args.overwrite))
            file.write(_kernel_file([*narrator.kernels, *kernels], source))
    narrator.tell(source)
    for loss in losses:
        complain(f"{outputs[0]}: {loss}", "note")
    levels = [level / unit(pages[0]) for level in narrator.levels or [0.0]]
    shown = " to ".join(dict.fromkeys(f"{level:.4g}" for level in (min(levels), max(levels))))
    estimated = " (estimated)" * (not isinstance(job.sigma, float))
    outcome = (
        f"sigma {shown}{estimated}" if narrator.levels or not narrator.kernels else "unchanged"
    )
    print(printable(f"{source} -> {outputs[0]}: {outcome}"))
