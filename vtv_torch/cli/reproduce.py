"""``vtv reproduce``: the paper's tables beside ours, and its figures."""

from argparse import Namespace

from ..common.atomic import atomic_file, write_bytes
from ..paper import figures
from ..paper.experiments import OTHER_COPY, TASKS, Outcome, load_images, printed, run_experiment
from .terminal import check_free, progress_bar, show_table

_TITLES = {"denoise": "Table 1: denoising", "deblur": "Table 2: deblurring"}
_FILES = ("denoise.png", "deblur.png", "features.png", "convergence.png", "tables.md")


def _table(task: str, outcomes: dict[str, Outcome]) -> list[list[str]]:
    """The header and the rows."""
    rows, header = [], []
    for name, outcome in outcomes.items():
        paper = printed(task, name)
        cells = {
            method: f"{score:.2f}" + (f" / {paper[method]:.2f}" if paper else "")
            for method, score in outcome.psnr.items()
        }
        cells |= {f"{k} (quoted)": f"{score:.2f}" for k, score in paper.items() if k not in cells}
        header = ["image", *cells]
        rows.append([name, *cells.values()])
    return [header, *rows]


def _markdown(title: str, table: list[list[str]]) -> str:
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    return f"**{title}**\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def run(args: Namespace) -> int:
    paths = [args.output / name for name in _FILES]
    check_free(paths, args.overwrite)
    images = load_images(args.data)
    with progress_bar() as bar:
        tasks = {
            task: {
                name: run_experiment(image, task, args.draws)
                for name, image in bar.track(images.items(), description=task)
            }
            for task in TASKS
        }

    notes = [f"PSNR in dB, the mean of {args.draws} noise draws. SB is isotropic ROF."]
    if args.data is None:
        notes.append("These are not the paper's images, so its figures do not apply: see --data.")
    else:
        notes.append("Each pair is ours / the paper's.")
        notes.append("Quoted columns are the paper's, not run here.")
        notes.append(f"{OTHER_COPY} is another copy than the paper's, so its figures differ.")
    tables = {_TITLES[task]: _table(task, outcomes) for task, outcomes in tasks.items()}
    for title, (header, *rows) in tables.items():
        show_table(title, header, rows)
    print("\n".join(notes))

    drawn = [figures.comparison(outcomes) for outcomes in tasks.values()]
    drawn += [figures.features(next(iter(tasks["denoise"].values()))), figures.convergence(tasks)]
    for path, figure in zip(paths[:-1], drawn, strict=True):
        with atomic_file(path, args.overwrite) as file:
            figure.savefig(file, format="png")
    text = [*(_markdown(title, table) for title, table in tables.items()), " ".join(notes), ""]
    write_bytes(paths[-1], "\n".join(text).encode(), args.overwrite)
    print(f"wrote {', '.join(_FILES)} in {args.output}")
    return 0
