"""``vtv train``."""

from argparse import Namespace

from ..training.cli import main


def run(args: Namespace) -> int:
    main(args.rest)
    return 0
