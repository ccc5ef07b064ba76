"""Blur kernels as people have them: an array, a picture, or a table of numbers in text."""

import codecs
import os
import re
from pathlib import Path

import numpy as np
from torch import Tensor

from ..arrays.deconvolution.psf import check_kernel, is_deep, normalised
from .convert import as_shown
from .files import SUFFIXES, naming, read_picture, suffix_of

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)


def _decode(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding)
    if b"\0" in data[:2]:  # UTF-16 with no mark
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # the numbers are the same in every legacy code page
        return data.decode("latin-1")


def _cells(line: str) -> list[str]:
    """Split a row. Commas are decimal ones where something else separates the numbers."""
    line = line.strip(" \t,;|")
    if '"' in line:
        line = re.sub(r'"([^"]*)"', lambda cell: cell[1].replace(",", ".").strip(), line)
    if re.search(r"[;|]|[^,\s]\s+[^,\s]", line):
        return [cell.strip().replace(",", ".") for cell in re.split(r"\s*[;|]\s*|\s+", line)]
    return [cell.strip() for cell in line.split(",")]


def _parse(text: str) -> np.ndarray:
    """Comments and headings are passed over, but not a spreadsheet's errors such as ``#REF!``."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").replace("\x1a", "")
    text = re.sub(r"(#(?![A-Z/0]+[!?]|N/A)|(?<!\d)%|//).*", "", "\n".join(text.splitlines()))
    if "[" in text:  # a Python or MATLAB matrix
        text = re.sub(r"\][ \t]*,?|;", "\n", text[text.index("[") : text.rfind("]") + 1]).replace(
            "[", ""
        )
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        cells = _cells(line.strip())
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        heading = not rows and not any(numeric) and not re.search(r"^\W*\d|[,;]\s*[\d.]+$", line)
        if heading or not any(cells):
            continue
        if not all(numeric):
            raise ValueError(f"line {number}: {cells[numeric.index(False)]!r:.40} is not a number")
        if rows and len(cells) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(cells)} numbers, not {len(rows[0])} as before"
            )
        rows.append([float(cell) for cell in cells])
    if not rows:
        raise ValueError("holds no numbers")
    return np.array(rows)


def _values(path: Path) -> tuple[np.ndarray, tuple[float, ...] | None]:
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False), None
    if suffix_of(path) not in SUFFIXES:
        return _parse(_decode(path.read_bytes())), None
    picture, *others = read_picture(path)
    if others:
        raise ValueError("a kernel is one picture, and this file has several")
    picture = as_shown(picture, [])
    three_bands = picture.space == "gray" and picture.samples.bands == (1, 2)
    values = picture.upright(picture.pixels if three_bands else picture.colors)
    return values[..., 0] if values.shape[-1] == 1 else values, picture.voxel_in_microns()


def read_with_voxel(path: Path) -> tuple[np.ndarray, tuple[float, ...] | None]:
    """The values, unchecked, with planes first and any colours fourth; and their size in µm."""
    with naming(path):
        return _values(path)


def read_kernel_values(path: str | os.PathLike[str]) -> np.ndarray:
    """The values in a kernel's file as they are: ``(h, w)``, ``(d, h, w)``, or with R, G and B."""
    values, _ = read_with_voxel(Path(path))
    with naming(Path(path)):
        planes = check_kernel(values)
    if is_deep(values.shape, stack=True):
        return values.astype(np.float64)
    return planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1)


def read_kernel(path: str | os.PathLike[str]) -> Tensor:
    """A kernel ``(h, w)`` or ``(d, h, w)`` from ``.npy``, a picture or text, scaled to sum to 1.

    Colours are averaged, and nothing else is changed. `vtv_torch.deblur` does more for the array
    that `read_kernel_values` gives.
    """
    values, _ = read_with_voxel(Path(path))
    with naming(Path(path)):
        kernel = normalised(check_kernel(values).mean(0)[None])
    return kernel[0] if kernel.ndim == 4 else kernel
