"""The command's arguments."""

import math
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..common.defaults import MAX_MEGAPIXELS, TILE, shipped_files
from ..common.text import printable


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see --help)\n")


def _number(text: str, accepted: str, least: float, most: float = math.inf) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and least <= value <= most):
        raise ArgumentTypeError(f"must be {accepted}; got {text!r}")
    return value


def _level(text: str) -> float:
    return _number(text, "a finite number of at least 0", 0)


def _sigma(text: str) -> float | str:
    return text if text == "auto" else _level(text)


def _length(text: str) -> float:
    return _number(text, "a number of pixels above 0 and up to 1000", 1e-6, 1000)


def _count(text: str) -> int:
    return int(_number(text, "at least 1", 1))


def _motion(text: str) -> tuple[float, float]:
    length, _, angle = text.partition(",")
    return _length(length), _number(angle or "0", "LENGTH or LENGTH,ANGLE", -math.inf)


def _widths(text: str) -> float | list[float]:
    widths = [_length(part) for part in text.split(",")]
    if len(widths) > 3 or (len(widths) == 3 and max(widths) > 50):
        raise ArgumentTypeError(f"must be S, SY,SX or SZ,SY,SX of at most 50; got {text!r}")
    return widths if len(widths) > 1 else widths[0]


def _positive(text: str) -> float:
    return _number(text, "a finite number above 0", 1e-12)


def _sides(text: str) -> tuple[float, ...]:
    if text.count(",") not in (1, 2):
        raise ArgumentTypeError(f"must be Z,Y,X or Y,X in µm; got {text!r}")
    return tuple(map(_positive, text.split(",")))


def _add_blur(parser: ArgumentParser, deblurs: bool = False) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--kernel", type=Path, metavar="FILE", help="the blur: .npy, a picture or text")
    add("--motion", type=_motion, metavar="LENGTH[,ANGLE]", help="pixels, degrees anticlockwise")
    add("--gaussian", type=_widths, metavar="S", help="a standard deviation in pixels, or SZ,SY,SX")
    add("--defocus", type=_positive, metavar="RADIUS", help="that of a disc, in pixels")
    if deblurs:
        add("--kernel-size", type=_count, metavar="N", help="with no kernel: the most to look for")
        add("--na", type=_positive, metavar="X", help="a microscope's numerical aperture")
        add = parser.add_argument
        add("--save-kernel", action="store_true", help="also write NAME.kernel.npy")
        add("--wavelength", type=_positive, metavar="NM", help="of the emission, for --na")
        medium = "its refractive index (default: air under an NA of 1, oil from 1.33)"
        add("--immersion", type=_positive, metavar="N", help=medium)
        add("--confocal", action="store_true", help="otherwise the microscope is wide-field")
        add("--spacing", type=_sides, metavar="Z,Y,X", help="the voxel in µm (default: the file's)")
    unchanged = "do not centre or resample a kernel, or remove its background"
    parser.add_argument("--kernel-as-is", action="store_true", help=unchanged)


def _add_model(parser: ArgumentParser) -> None:
    names = ", ".join(["fixed", *sorted(shipped_files())])
    parser.add_argument("--model", metavar="NAME|PATH", help=f"{names}, or a weights file")


def _add_restoring(parser: ArgumentParser, command: str) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="pictures, folders of them, or stores")
    add("-o", "--output", required=True, metavar="OUT", help="a file, a folder or a .zarr")
    level = "white noise in the file's units, or auto (default: find the noise)"
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--sigma", type=_sigma, metavar="S", help=level)
    parser.set_defaults(stripes=False, rician=False, residual=False, noise_from=None)
    parser.set_defaults(strength=1.0, outliers=False, bayer=False)
    parser.set_defaults(save_kernel=False, kernel_size=None)
    if command != "inpaint":
        add("--strength", type=_level, metavar="X", help="a factor on the noise level (1)")
    if command == "denoise":
        add("--outliers", action="store_true", help="fill hot, dead and salt-and-pepper pixels")
        noise("--noise-from", type=Path, metavar="FILE", help="measure it there, for all inputs")
        add("--stripes", action="store_true", help="remove offsets of whole rows or columns")
        add("--rician", action="store_true", help="a magnitude, as in MRI: remove its bias too")
        add("--residual", action="store_true", help="also write what was removed, NAME.residual.*")
        mosaic = "whether it is a raw colour mosaic (default: detected)"
        add("--bayer", action=BooleanOptionalAction, default=None, help=mosaic)
    if command != "denoise":
        _add_blur(parser, deblurs=command == "deblur")
    add("--mask", type=Path, required=command == "inpaint", metavar="FILE", help="what to fill")
    _add_model(parser)
    add("--compare", action="store_true", help="also write NAME.compare.png, before and after")
    add("--dry-run", action="store_true", help="say what would be done and why, and write nothing")
    add("--dtype", choices=["float32"], help="keep the fractions (default: the input's type)")
    add("--tile", type=_count, metavar="N", help=f"a tile's side ({TILE}, or what fits a GPU)")
    add("--device", default="cpu", help="where to restore, such as cuda (%(default)s)")
    add("--axes", metavar="LETTERS", help="a letter for each axis: Y, X, S, C, Z, T or N")
    limit = "refuse larger files (%(default)g)"
    add("--max-megapixels", type=_level, default=MAX_MEGAPIXELS, metavar="N", help=limit)
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=_count, metavar="N", help="for Zarr: processes, in place of threads")
    where("--scheduler", metavar="ADDRESS", help="for Zarr: a Dask cluster, as tls://HOST:PORT")
    add("--dashboard", type=_count, metavar="PORT", help="serve Dask's on loopback, for --workers")


def build_parser() -> ArgumentParser:
    parser = _Parser(prog="vtv", description="Restore pictures by vector total variation.")
    parser.add_argument("--version", action="version", version=f"vtv-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, resumes: bool = False) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        add = sub.add_mutually_exclusive_group().add_argument
        add("--overwrite", action="store_true", help="replace existing files")
        if resumes:
            add("--skip-existing", action="store_true", help="pass over what is done already")
        return sub

    for name, summary in (
        ("denoise", "remove noise"),
        ("deblur", "remove blur and noise; with no kernel, it finds one"),
        ("inpaint", "fill missing pixels, and remove noise and blur"),
    ):
        _add_restoring(command(name, summary, resumes=True), name)

    demo = command("demo", "add noise to an example picture and remove it")
    demo.add_argument("-o", "--output", type=Path, default=Path("demo"), metavar="DIR")

    reproduce = command("reproduce", "run the paper's experiments")
    add = reproduce.add_mutually_exclusive_group().add_argument
    add("--data", type=Path, metavar="DIR", help="Set12, or a folder that holds it")
    add("--images", type=Path, metavar="DIR", help="compare the methods on these clean pictures")
    add = reproduce.add_argument
    add("-o", "--output", type=Path, default=Path("reproduction"), metavar="DIR")
    add("--draws", type=_count, metavar="N", help="noise draws: 3, or with --images 1")

    evaluate = command("evaluate", "measure a model on clean pictures, or on pairs")
    _add_model(evaluate)
    add = evaluate.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the clean pictures")
    add("--degraded", type=Path, metavar="DIR", help="their noisy partners, of the same names")
    level = "noise to add, on 0-255; with --degraded, as for denoise"
    add("--sigma", type=_sigma, metavar="S", help=level)
    _add_blur(evaluate)
    add("--blind", action="store_true", help="let the model estimate the noise level")
    add("--seed", type=int, default=0, help="of the noise (%(default)s)")
    add("--csv", type=Path, metavar="FILE", help="also write the table there")

    summary = "compile the CPU kernels into the cache, for a container or a cluster"
    add = commands.add_parser("compile", help=summary, description=summary).add_argument
    add("--training", action="store_true", help="those of the backward pass too")

    commands.add_parser("train", help="train a model from a config file")
    return parser
