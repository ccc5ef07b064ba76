"""Measure quality, time and memory in one run, and write the manual's page of benchmarks."""

import argparse
import shlex
import sys
from pathlib import Path

import torch

from vtv_torch.cli.terminal import check_free

from . import denoising, inverse, memory, report, speed
from .common import Data

SECTIONS = {
    section.__name__: section
    for section in (
        denoising.gray, denoising.color, denoising.levels, denoising.elsewhere,
        inverse.deblurring, inverse.inpainting, inverse.tiling,
        speed.iteration, speed.gradients, speed.threads, speed.importing,
        memory.memory, memory.large_files,
    )
}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="the folder of research sets (default: example pictures)")
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="sections to run")
    add("--limit", type=int, help="at most this many images and rounds, for a quick look")
    add("-o", "--output", type=Path, help="a folder for the page and the chart")
    add("--overwrite", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    tables = []
    try:
        if args.output:
            check_free([args.output / report.PAGE, args.output / report.CHART], args.overwrite)
        for name in args.only:
            for table in SECTIONS[name](Data(args.data, args.limit)):
                print(report.markdown(table), flush=True)
                tables.append(table)
        if args.output:
            report.write(
                tables, f"{parser.prog} {shlex.join(sys.argv[1:])}", args.output, args.overwrite
            )
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
