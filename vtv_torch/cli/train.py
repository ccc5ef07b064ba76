"""``vtv train``."""

from argparse import Namespace

from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..training.cli import main


def run(args: Namespace) -> int:
    try:
        main(args.rest)
    except MisconfigurationException as error:
        raise ValueError(error) from error
    return 0
