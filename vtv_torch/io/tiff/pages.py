"""What the reader hands to the writer: how a series of pages was stored."""

from typing import Any, NamedTuple

import numpy as np
from tifffile import PHOTOMETRIC

from .tags import Tag

LOSSLESS = {"NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD"}


class Pages(NamedTuple):
    shape: tuple[int, ...]  # of the series: the pages, and then the axes of one
    options: dict[str, Any]  # for `tifffile.TiffWriter.write`
    tags: list[list[Tag]]  # of each page, or one list for all
    byteorder: str = "="
    bigtiff: bool = False
    replaced: str = ""  # the compression that was read, if it is not the one to write


def turned(pixels: np.ndarray, photometric: Any, bits: int | None) -> np.ndarray:
    """Between a file in which an unsigned zero is white and a `Picture`, in which it is black."""
    if photometric != PHOTOMETRIC.MINISWHITE or pixels.dtype.kind != "u":
        return pixels
    white = 2**bits - 1 if bits and bits > 8 else np.iinfo(pixels.dtype).max
    return np.concatenate([white - pixels[..., :1].clip(None, white), pixels[..., 1:]], axis=-1)
