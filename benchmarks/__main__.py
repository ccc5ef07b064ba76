"""Measure quality, time and memory in one run, and write the manual's page of benchmarks."""

import argparse
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from vtv_torch.cli.terminal import check_free

from . import report, sections
from .common import Data


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="the folder of research sets (default: example pictures)")
    add(
        "--only",
        nargs="+",
        choices=sections.ALL,
        default=list(sections.ALL),
        help="sections to run",
    )
    add("--limit", type=int, help="at most this many images and rounds, for a quick look")
    add("--baseline", type=Path, help="a checkout of an earlier version, to time beside this one")
    add("-o", "--output", type=Path, help="a folder for the page and the chart")
    add("--overwrite", action="store_true")
    args = parser.parse_args()
    try:
        if args.output:
            check_free([args.output / report.PAGE, args.output / report.CHART], args.overwrite)
        measure = functools.partial(sections.measure, Data(args.data, args.limit, args.baseline))
        untimed = [name for name in args.only if name in sections.UNTIMED]
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            results = dict(zip(untimed, pool.map(measure, untimed), strict=True))
        tables = [table for name in args.only for table in results.get(name) or measure(name)]
        if args.output:
            report.write(tables, args.output, args.overwrite)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
