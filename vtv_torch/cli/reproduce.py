"""``vtv reproduce``: the paper's tables beside ours, and its figures."""

import functools
from argparse import Namespace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..common.atomic import atomic_file, write_bytes
from ..io import list_images, read_image
from ..paper import figures
from ..paper.experiments import OTHER_COPY, TASKS, Outcome, load_images, run_experiment
from ..paper.tables import by_image, summary
from .terminal import check_free, progress_bar, show_table

_TITLES = {"denoise": "Table 1: denoising", "deblur": "Table 2: deblurring"}
_FILES = ("denoise.png", "deblur.png", "features.png", "convergence.png", "tables.md")
_SHOWN = 4  # images in the figures
_LEAST_SIDE = 32


def _read(path: Path) -> Tensor:
    image = read_image(path, channels=1)
    if image.ndim != 3 or min(image.shape[1:]) < _LEAST_SIDE:
        raise ValueError(f"{path}: is no single picture of at least {_LEAST_SIDE} pixels a side")
    return image


def _markdown(title: str, table: list[list[str]]) -> str:
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    return f"**{title}**\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def run(args: Namespace) -> int:
    paths = [args.output / name for name in _FILES]
    check_free(paths, args.overwrite)
    folder = None if args.images is None else list_images(args.images)
    draws = args.draws or (3 if folder is None else 1)
    images: dict[str, Any] = (
        load_images(args.data) if folder is None else {path.name: path for path in folder}
    )
    for path in folder or ():  # so that a bad file ends the run before it has taken long
        _read(path)
    tasks: dict[str, dict[str, Outcome]] = {task: {} for task in TASKS}
    with progress_bar() as bar:
        for task, outcomes in tasks.items():
            for name, image in bar.track(images.items(), description=task):
                clean = _read(image) if isinstance(image, Path) else image
                outcome = run_experiment(clean, task, draws, learned=folder is not None)
                is_shown = len(outcomes) < _SHOWN
                outcomes[name] = (
                    outcome if is_shown else outcome._replace(clean=clean.new_empty(0), images={})
                )

    notes = [f"PSNR in dB, the mean of {draws} noise draw{'s' * (draws > 1)}. SB is isotropic ROF."]
    if folder is not None:
        tables = {_TITLES[task]: summary(task, [*x.values()]) for task, x in tasks.items()}
        notes.append("Seconds are for one picture, on the plain torch path unless stated.")
        notes.append("The last column is a learned model, and its share is against all the others.")
    else:
        tables = {_TITLES[task]: by_image(task, x) for task, x in tasks.items()}
        notes.append("Seconds are for six images, on the plain torch path unless stated.")
        if args.data is None:
            notes.append(
                "These are not the paper's images, so its figures do not apply: see --data."
            )
        else:
            notes.append("Each pair is ours / the paper's, whose times are MATLAB's.")
            notes.append(f"{OTHER_COPY} is another copy than the paper's, so its figures differ.")
    for title, (header, *rows) in tables.items():
        show_table(title, header, rows)
    print("\n".join(notes))

    tasks = {task: dict([*outcomes.items()][:_SHOWN]) for task, outcomes in tasks.items()}
    drawings = [
        *(functools.partial(figures.comparison, outcomes) for outcomes in tasks.values()),
        functools.partial(figures.features, next(iter(tasks["denoise"].values()))),
        functools.partial(figures.convergence, tasks),
    ]
    for path, draw in zip(paths[:-1], drawings, strict=True):
        with atomic_file(path, args.overwrite) as file:
            draw().savefig(file, format="png")
    text = [*(_markdown(title, table) for title, table in tables.items()), " ".join(notes), ""]
    write_bytes(paths[-1], "\n".join(text).encode(), args.overwrite)
    print(f"wrote {', '.join(_FILES)} in {args.output}")
    return 0
