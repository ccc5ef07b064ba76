"""``vtv denoise``, ``vtv deblur`` and ``vtv inpaint`` on files."""

import contextlib
import dataclasses
import importlib
import io
from argparse import Namespace
from pathlib import Path
from types import ModuleType

import numpy as np
from torch import Tensor

from ..arrays.job import Job, load_model
from ..arrays.profile import NoiseProfile
from ..common.atomic import atomic_file
from ..common.devices import check_device
from ..common.text import printable
from ..io import Picture, read_picture
from ..io.files import check_fits, is_store, naming, staged_picture
from .blur import Blur
from .compare import side_by_side
from .console import complain
from .mask import load_holes
from .outputs import Outputs, plan_outputs
from .pipeline import (
    Shared,
    count_pixels,
    measure_page,
    note_alike_pages,
    process_page,
    residual,
    unit,
    with_axes,
)
from .terminal import Narrator, check_free, progress_bar


def _stores() -> ModuleType:
    try:
        importlib.import_module("distributed")
        return importlib.import_module(".stores", __package__)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"Zarr needs {error.name}, which comes with vtv-torch[zarr]:"
            " run pip install '.[zarr]' in the project's folder"
        ) from None


def run(args: Namespace) -> int:
    plan, about_kernel = plan_outputs(args), Narrator()
    blur, spacing = Blur(args, about_kernel), getattr(args, "spacing", None)
    job = Job(
        operation=args.command,
        sigma=args.sigma,
        strength=args.strength,
        model=load_model(args.model),
        kernel=blur.kernel,
        outliers=args.outliers,
        bayer=args.bayer,
        stripes=args.stripes,
        rician=args.rician,
        tile=args.tile,
        kernel_size=args.kernel_size,
        dtype=args.dtype,
        device=check_device(args.device),
        spacing=spacing if spacing and len(spacing) == 3 else None,
    )
    work, status = Shared(job, blur, load_holes(args), _profiles(args, job)), 0
    about_kernel.tell(getattr(args, "kernel", None))
    with progress_bar() as bar:
        task = bar.add_task(args.command, total=len(plan))
        for done, files in enumerate(plan, 1):
            try:
                narrator = Narrator(lambda x: bar.advance(task, x))
                _process_file(files, work, args, narrator)
            except (OSError, ValueError) as error:
                complain(error)
                status = 1
            bar.update(task, completed=done)
    return status


def _profiles(args: Namespace, job: Job) -> list[NoiseProfile] | None:
    if args.noise_from is None:
        return None
    narrator = Narrator()
    with naming(args.noise_from):
        if is_store(args.noise_from):
            profiles = _stores().measure_store(args.noise_from, job, args, narrator)
        else:
            page = read_picture(args.noise_from, args.max_megapixels)[0]
            # The axes are those of the inputs, of which this may be one frame.
            fits = args.axes is not None and len(args.axes) == len(page.stored_layout.shape)
            page = with_axes(page, args.axes if fits else None, narrator)
            profiles = measure_page(page, job, narrator)
    narrator.tell(args.noise_from)
    return profiles


def _kernel_file(kernels: list[Tensor], source: Path) -> bytes:
    if not kernels or not all(kernels[0].equal(kernel) for kernel in kernels):
        raise ValueError(f"{source}: --save-kernel needs one kernel, and this has none or several")
    np.save(file := io.BytesIO(), (kernels[0][0] if kernels[0].ndim == 4 else kernels[0]).numpy())
    return file.getvalue()


def _process_file(
    files: tuple[Path, Outputs], task: Shared, args: Namespace, narrator: Narrator
) -> None:
    source, outputs = files
    target = outputs["result"]
    exists = Path.is_dir if is_store(target) else Path.is_file
    missing = {x: path for x, path in outputs.items() if not (args.skip_existing and exists(path))}
    if not missing:
        print(printable(f"{source}: skipped, since {target} exists"))
        return
    if is_store(target):
        scale, losses = _stores().process_store(source, target, task, args, narrator), list[str]()
    else:
        check_free(missing.values(), args.overwrite)
        scale, losses = _process_picture(source, target, missing, task, args, narrator)
    narrator.tell(source)
    for loss in losses:
        complain(f"{target}: {loss}", "note")
    outcome = narrator.outcome(scale, estimated=not isinstance(task.job.sigma, float))
    print(printable(f"{source} -> {target}: {outcome}"))


def _process_picture(
    source: Path, target: Path, missing: Outputs, task: Shared, args: Namespace, narrator: Narrator
) -> tuple[float, list[str]]:
    """Returns the unit of the levels that the narrator was told, and what could not be kept."""
    (job, blur, holes, profiles), pages = task, read_picture(source, args.max_megapixels)
    with naming(source):
        pages = [with_axes(page, args.axes, narrator) for page in pages]
    check_fits(target, pages)
    narrator.total = sum(map(count_pixels, pages))
    results, kernels = [], []
    with naming(source):
        for page in pages:
            job = dataclasses.replace(job, kernel=blur.for_page(page, narrator))
            kernels += [] if job.kernel is None else [job.kernel]
            if args.axes is None:
                note_alike_pages(page, job, narrator)
            results.append(process_page(page, job, holes, narrator, profiles))
    losses = []
    with contextlib.ExitStack() as staged:  # no file is replaced until all are written

        def stage(kind: str, pictures: list[Picture]) -> list[str]:
            return staged.enter_context(staged_picture(missing[kind], pictures, args.overwrite))

        if "result" in missing:
            losses = stage("result", results)
        if "compare" in missing:
            stage("compare", [side_by_side(pages[0], results[0], *narrator.kernels[:1])])
        if "residual" in missing:
            stage("residual", [residual(*pair) for pair in zip(pages, results, strict=True)])
        if "kernel" in missing:
            file = staged.enter_context(atomic_file(missing["kernel"], args.overwrite))
            file.write(_kernel_file([*narrator.kernels, *kernels], source))
    return unit(pages[0]), losses
