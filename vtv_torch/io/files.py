"""Read and write pictures in any supported format. Every error names its file."""

import contextlib
import gzip
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.atomic import atomic_file
from ..common.defaults import MAX_MEGAPIXELS
from ..solver.color import LUMA
from . import nifti, npy, pillow_formats, png, tiff, webp
from .convert import as_shown, in_true_values, left_behind, opaque
from .picture import Picture, Request

SUFFIXES = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".npy": "NPY",
    ".nii": "NIfTI",
    ".nii.gz": "NIfTI",
}
STORE_MARKS = "zarr.json", ".zarray", ".zgroup"
_SIGNATURES = {
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
    "WEBP": (b"RIFF",),
    "BMP": (b"BM",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "NPY": (b"\x93NUMPY",),
    "NIfTI": nifti.SIGNATURES,
}
_CODECS = {"TIFF": tiff, "NPY": npy, "NIfTI": nifti}  # they hold stacks; the others are Pillow's
_READERS = {**_CODECS, "PNG": png, "WEBP": webp}
_LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn whatever a codec raises into one line that begins with the file's name."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        cause = cause.removeprefix(f"{path}: ") or type(error).__name__
        raise (OSError if isinstance(error, OSError) else ValueError)(f"{path}: {cause}") from error


def suffix_of(path: Path) -> str:
    """In lower case, and with both parts of ``.nii.gz``."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_store(path: Path) -> bool:
    """Whether it is named as a Zarr store, or is one."""
    return path.suffix.lower() == ".zarr" or any((path / name).is_file() for name in STORE_MARKS)


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def format_of(path: Path) -> str:
    """The format that the suffix names."""
    if suffix_of(path) not in SUFFIXES:
        raise ValueError(f"{path}: the suffix must be one of {' '.join(SUFFIXES)}")
    return SUFFIXES[suffix_of(path)]


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """The pictures in a folder, sorted. Hidden and other files are passed over."""
    folder = Path(folder)
    with naming(folder):
        named = (p for p in folder.iterdir() if suffix_of(p) in SUFFIXES and p.name[0] != ".")
        paths = sorted(path for path in named if not path.is_dir())
        if not paths:
            raise ValueError(f"no pictures in this folder (looked for {' '.join(SUFFIXES)})")
    return paths


def read_picture(
    path: str | os.PathLike[str], max_megapixels: float = MAX_MEGAPIXELS
) -> list[Picture]:
    """The pages of a file. One over ``max_megapixels`` is refused from its header."""
    return read_pages(Path(path), max_megapixels, decode=True)


def read_pages(path: Path, max_megapixels: float, decode: bool) -> list[Picture]:
    with naming(path):
        with path.open("rb") as file:
            head = file.read(8)
        kind = format_of(path)
        found = next((name for name, marks in _SIGNATURES.items() if head.startswith(marks)), None)
        if found != kind:
            content = f"{found} data" if found else "no picture" if head else "nothing"
            raise ValueError(f"named as {kind}, but holds {content}")
        try:
            request = Request(kind, max_megapixels, decode)
            pages = _READERS.get(kind, pillow_formats).read(path, request)
        except (SyntaxError, RuntimeError, IndexError, EOFError, struct.error, zlib.error) as error:
            raise ValueError(f"truncated or damaged {kind}: {error}") from error
        for page in pages:
            if page.pixels.dtype.kind not in "uif":
                raise ValueError(f"samples of type {page.pixels.dtype} are not supported")
    return pages


def check_fits(path: Path, pages: list[Picture]) -> None:
    """Refuse a format that would lose whole pages, or cannot be as large."""
    kind, planes = format_of(path), sum(len(page.pixels) for page in pages)
    if kind == "NIfTI":
        with naming(path):
            nifti.library()
        if kind not in pages[0].native and pages[0].pixels.shape[-1] > 1:
            raise ValueError(f"{path}: NIfTI is written for grey pictures only; write a .tif")
    if kind != "TIFF" and (len(pages) if kind in _CODECS else planes) > 1:
        raise ValueError(f"{path}: {kind} cannot hold {planes} pages; write a .tif")
    if max(pages[0].pixels.shape[1:3]) > _LONGEST_SIDE.get(kind, np.inf):
        raise ValueError(f"{path}: {kind} cannot hold a side over {_LONGEST_SIDE[kind]} pixels")


def write_picture(
    path: str | os.PathLike[str], pages: list[Picture], overwrite: bool = False
) -> list[str]:
    """Write atomically, in the format that the suffix names. Returns what could not be kept."""
    with staged_picture(Path(path), pages, overwrite) as losses:
        return losses


@contextlib.contextmanager
def staged_picture(path: Path, pages: list[Picture], overwrite: bool) -> Iterator[list[str]]:
    """`write_picture`, whose file takes its place only once the block has succeeded too."""
    check_fits(path, pages)
    kind, losses = format_of(path), list[str]()
    pages = [page if kind in page.native else in_true_values(page, losses) for page in pages]
    lost = [loss for page in pages for loss in (*page.losses, *left_behind(page, kind))]
    with atomic_file(path, overwrite) as file:
        with naming(path):
            packed = suffix_of(path).endswith(".gz")
            stream: Any = (
                gzip.GzipFile("", "wb", 4, file, 0) if packed else contextlib.nullcontext(file)
            )
            with stream as target:
                losses += _CODECS.get(kind, pillow_formats).write(target, kind, pages)
            file.flush()
        yield list(dict.fromkeys(lost + losses))


def read_image(path: str | os.PathLike[str], channels: int | None = None) -> Tensor:
    """A single picture as float32 ``(channels, H, W)`` on [0, 1], upright and without alpha.

    Integers are divided by the largest value of their depth, and floats are taken as they are.

    Args:
        path: The file.
        channels: Convert to 1 (grey) or 3 (RGB). By default, whichever the picture is.
    """
    picture, *others = read_picture(path)
    banded = picture.space == "gray" and len(picture.samples.bands) > 1
    if others or len(picture.pixels) > 1 or picture.space == "cmyk" or banded:
        raise ValueError(f"{path}: expected a single grey or RGB picture")
    picture = as_shown(picture, [])
    white = opaque(picture)
    colors = picture.upright(picture.colors)[0, ..., : 1 if picture.is_gray() else 3]
    image = torch.from_numpy(np.ascontiguousarray(np.moveaxis(colors, -1, 0), np.float32)) / white
    if not image.isfinite().all():
        raise ValueError(f"{path}: holds values that are not finite")
    if channels == 1 and len(image) == 3:
        image = (image * torch.tensor(LUMA)[:, None, None]).sum(0, keepdim=True)
    return image.expand(channels or -1, -1, -1)
