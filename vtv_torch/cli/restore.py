"""``vtv denoise``, ``vtv deblur`` and ``vtv inpaint`` on files."""

import contextlib
import importlib
import io
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np
from torch import Tensor

from ..arrays.planning import measure_profile
from ..arrays.profile import NoiseProfile
from ..arrays.report import current
from ..arrays.request import Request
from ..arrays.tiles import Tiler
from ..arrays.wrapping import Wrapped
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
from .terminal import check_free, outcome, progress_bar, telling

_ASKED = "sigma", "strength", "model", "kernel_size", "outliers", "stripes", "rician", "bayer"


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
    files, spacing = plan_outputs(args), getattr(args, "spacing", None)
    with telling(getattr(args, "kernel", None)):
        blur = Blur(args)
    request = Request(
        args.command if blur.kernel is None else "deblur",
        kernel=blur.kernel,
        spacing=spacing if spacing and len(spacing) == 3 else None,
        **{name: getattr(args, name) for name in _ASKED},
    )
    tiler, status = Tiler(args.tile, check_device(args.device)), 0
    given = load_holes(args), _profiles(args, request)
    shared = Shared(request, blur, tiler, *given, args.dtype, args.dry_run)
    with progress_bar() as bar:
        task = bar.add_task(args.command, total=len(files))
        for done, (source, outputs) in enumerate(files, 1):
            try:
                _process_file(source, outputs, shared, args, lambda x: bar.advance(task, x))
            except (OSError, ValueError) as error:
                complain(error)
                status = 1
            bar.update(task, completed=done)
    return status


def _profiles(args: Namespace, request: Request) -> list[NoiseProfile] | None:
    if (path := args.noise_from) is None:
        return None
    with telling(path), naming(path):
        store = _stores().open_store(path)[0] if is_store(path) else None
        page = store.header if store else read_picture(path, args.max_megapixels)[0]
        # The axes are those of the inputs, of which this may be one frame.
        fits = args.axes is not None and len(args.axes) == len(page.stored_layout.shape)
        page = with_axes(page, args.axes if fits else None)
        if store is None:
            return measure_page(page, request)
        return [
            measure_profile(*Wrapped.of(None, store.array, page.stored_layout.axes)[:2], request)
        ]


def _kernel_file(kernels: list[Tensor], source: Path) -> bytes:
    if not kernels or not all(kernels[0].equal(kernel) for kernel in kernels):
        raise ValueError(f"{source}: --save-kernel needs one kernel, and this has none or several")
    np.save(file := io.BytesIO(), kernels[0].squeeze(0).numpy())
    return file.getvalue()


def _process_file(
    source: Path,
    outputs: Outputs,
    shared: Shared,
    args: Namespace,
    advance: Callable[[float], None],
) -> None:
    """``advance`` is called with each share of the file that is done."""
    target = outputs["result"]
    exists = Path.is_dir if is_store(target) else Path.is_file
    missing = {x: path for x, path in outputs.items() if not (args.skip_existing and exists(path))}
    if not missing:
        print(printable(f"{source}: skipped, since {target} exists"))
        return
    losses: list[str] = []
    with telling(source) as report:
        if is_store(target):
            scale = _stores().process_store(source, target, shared, args, advance)
        else:
            check_free(missing.values(), args.overwrite or shared.dry)
            scale, losses = _process_picture(source, target, missing, shared, args, advance)
    for loss in losses:
        complain(f"{target}: {loss}", "note")
    text = outcome(report, scale, estimated=not isinstance(shared.request.sigma, float))
    text = f"would be {'; or '.join(dict.fromkeys(report.plans))}" if shared.dry else text
    print(printable(f"{source} -> {target}: {text}"))


def _process_picture(
    source: Path,
    target: Path,
    missing: Outputs,
    shared: Shared,
    args: Namespace,
    advance: Callable[[float], None],
) -> tuple[float, list[str]]:
    """Returns the unit of the levels that were reported, and what could not be kept."""
    pages, report = read_picture(source, args.max_megapixels), current()
    with naming(source):
        pages = [with_axes(page, args.axes) for page in pages]
    check_fits(target, pages)
    total, results, given = sum(map(count_pixels, pages)), [], []
    report.advance = lambda pixels: advance(pixels / total)
    with naming(source):
        for page in pages:
            request = shared.request_for(page)
            given += [] if request.kernel is None else [request.kernel]
            if args.axes is None:
                note_alike_pages(page, request)
            results.append(process_page(page, request, shared))
    missing = {} if shared.dry else missing
    losses = []
    with contextlib.ExitStack() as staged:  # no file is replaced until all are written

        def stage(kind: str, pictures: list[Picture]) -> list[str]:
            return staged.enter_context(staged_picture(missing[kind], pictures, args.overwrite))

        if "result" in missing:
            losses = stage("result", results)
        if "compare" in missing:
            stage("compare", [side_by_side(pages[0], results[0], *report.kernels[:1])])
        if "residual" in missing:
            stage("residual", [residual(*pair) for pair in zip(pages, results, strict=True)])
        if "kernel" in missing:
            file = staged.enter_context(atomic_file(missing["kernel"], args.overwrite))
            file.write(_kernel_file([*report.kernels, *given], source))
    return unit(pages[0]), losses
