"""``vtv denoise``, ``vtv deblur`` and ``vtv inpaint``: which file goes where."""

import functools
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..io import SUFFIXES, Picture, list_images, read_picture, write_picture
from ..io.files import check_fits, format_of, naming
from ..io.picture import cast
from .options import load_kernel, load_mask, load_model
from .pipeline import Job, restore_picture
from .terminal import check_free, complain, progress_bar, say

_COMPARED_SIDE = 2048  # a larger picture is compared on a crop, where its pixels can be seen


def run(args: Namespace) -> int:
    plan = _plan(args)
    model = None if args.model is None else load_model(args.model)
    job = Job(model, args.sigma, load_kernel(args), load_mask(args), args.tile)
    status = 0
    with progress_bar() as bar:
        task = bar.add_task(args.command, total=len(plan))
        for done, (source, outputs) in enumerate(plan, 1):
            try:
                _restore_file(source, outputs, job, args, functools.partial(bar.advance, task))
            except (OSError, ValueError) as error:
                complain(error)
                status = 1
            bar.update(task, completed=done)
    return status


def _plan(args: Namespace) -> list[tuple[Path, list[Path]]]:
    """Each input with its outputs, once it is sure that no two files collide."""
    sources = [
        p for given in args.inputs for p in (list_images(given) if given.is_dir() else [given])
    ]
    output, several = Path(args.output), len(sources) > 1 or args.inputs[0].is_dir()
    is_folder = output.is_dir() or args.output.endswith(("/", os.sep))
    if several and not is_folder and (output.exists() or output.suffix.lower() in SUFFIXES):
        raise ValueError(f"{output}: several inputs need a folder as the output")
    if several or is_folder:
        targets = [output / source.name for source in sources]
    else:
        format_of(output)
        targets = [output]

    plan = []
    inputs = [*sources, args.mask, getattr(args, "kernel", None)]
    read = {path.resolve() for path in inputs if path is not None}
    written: dict[Path, Path] = {}
    for source, target in zip(sources, targets, strict=True):
        outputs = [target, *[target.with_name(f"{target.stem}.compare.png")] * args.compare]
        for path in outputs:
            place = path.resolve()
            if place in written:
                raise ValueError(
                    f"{path}: would be the output of both {written[place]} and {source}"
                )
            if place in read and (place != source.resolve() or path != target):
                raise ValueError(f"{path}: the output of {source} would replace another input")
            written[place] = source
        plan.append((source, outputs))
    return plan


def _restore_file(
    source: Path, outputs: list[Path], job: Job, args: Namespace, advance: Callable[[float], None]
) -> None:
    check_free(outputs, args.overwrite)
    pages = read_picture(source, args.max_megapixels)
    check_fits(outputs[0], pages)
    results, levels = [], []
    with naming(source):
        for page in pages:
            result, found = restore_picture(page, job, lambda share: advance(share / len(pages)))
            results.append(result)
            levels += found
    for loss in write_picture(outputs[0], results, args.overwrite):
        complain(f"{outputs[0]}: {loss}", "note")
    if args.compare:
        write_picture(outputs[1], [_side_by_side(pages[0], results[0])], args.overwrite)
    shown = " to ".join(dict.fromkeys(f"{level:.4g}" for level in (min(levels), max(levels))))
    say(f"{source} -> {outputs[0]}: sigma {shown}{' (estimated)' * (job.sigma is None)}")


def _side_by_side(before: Picture, after: Picture) -> Picture:
    """The first plane of each, upright and in 8 bits on one scale."""
    black, span = before.value_range()
    halves = []
    for picture in (before, after):
        plane = picture.upright(picture.colors)[0]
        top, left = (max(0, side - _COMPARED_SIDE) // 2 for side in plane.shape[:2])
        crop = plane[top : top + _COMPARED_SIDE, left : left + _COMPARED_SIDE].astype(np.float64)
        halves.append(cast((crop - black) * (255 / span), np.dtype(np.uint8)))
    return Picture(np.hstack(halves)[None], before.space, icc=before.icc)
