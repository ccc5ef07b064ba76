"""``vtv demo``: a before-and-after picture, with nothing to download."""

from argparse import Namespace

import numpy as np

from ..io import Picture, example_path, read_picture, write_picture
from ..io.picture import cast
from . import restore
from .parser import build_parser
from .terminal import check_free


def run(args: Namespace) -> int:
    noisy, restored = args.output / "noisy.png", args.output / "restored.png"
    comparison = args.output / "restored.compare.png"
    check_free([noisy, restored, comparison], args.overwrite)
    pixels = read_picture(example_path("astronaut"))[0].pixels
    noise = np.random.default_rng(0).normal(0, 25, pixels.shape)
    write_picture(noisy, [Picture(cast(pixels + noise, pixels.dtype), "rgb")], args.overwrite)
    command = ["denoise", str(noisy), "-o", str(restored), "--compare"]
    print(f"vtv {' '.join(command)}")
    status = restore.run(build_parser().parse_args([*command, "--overwrite"]))
    if status == 0:
        print(f"before and after: {comparison}")
    return status
